"""The processes of a run under `torchrun`. With one process, nothing here communicates."""

import atexit
import os
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from ..support import archive
from ..support.archive import Tree
from ..support.checks import local_device


@dataclass(frozen=True)
class Ranks:
    """This process's number, among `size`."""

    rank: int = 0
    size: int = 1

    @classmethod
    def join(cls) -> "Ranks":
        """Use the process group, and start it if `torchrun` launched this process."""
        if not dist.is_available():
            return cls()
        if not dist.is_initialized():
            if int(os.environ.get("WORLD_SIZE", "1")) < 2 or "MASTER_ADDR" not in os.environ:
                return cls()
            if torch.cuda.is_available():
                torch.cuda.set_device(local_device())
            nccl = torch.cuda.is_available() and dist.is_nccl_available()
            dist.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo")
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        return cls(dist.get_rank(), dist.get_world_size())

    def neighbours(self) -> int:
        """How many of the processes are on this machine."""
        return int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if self.size > 1 else 1

    def total(self, x: Tensor) -> Tensor:
        """The sum of x over all processes."""
        if self.size == 1:
            return x
        shared = _sendable(x.clone())
        dist.all_reduce(shared)
        return shared.to(x.device)

    def mean(self, x: Tensor) -> Tensor:
        """The mean of x over all processes."""
        return x if self.size == 1 else self.total(x) / self.size

    def gather(self, tree: Tree, device: torch.device) -> list[Tree]:
        """Every process's tree, in order."""
        if self.size == 1:
            return [tree]
        own = torch.frombuffer(bytearray(archive.to_bytes(tree)), dtype=torch.uint8)
        sizes = self.total(
            torch.eye(self.size, dtype=torch.int64, device="cpu")[self.rank] * len(own)
        )
        trees = []
        for source, size in enumerate(sizes.tolist()):
            data = _sendable(own if source == self.rank else own.new_empty(size))
            dist.broadcast(data, source)
            trees.append(archive.moved(archive.from_bytes(data.cpu().numpy().tobytes()), device))
        return trees


def _sendable(x: Tensor) -> Tensor:
    """A group that the user started with NCCL alone cannot send CPU tensors."""
    devices = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    return x if x.device.type in devices else x.to("cpu" if "cpu" in devices else local_device())
