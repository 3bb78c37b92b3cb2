"""The loop that all training shares, and a run of it that is saved and can be resumed."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import load_file
from safetensors.torch import save as serialised
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..support.archive import replacing
from ..support.fastmath import has_bfloat16
from .optimizer import Optimizer

SAVE_EVERY = 250  # steps


def fresh(build: Callable[[], nn.Module], seed: int) -> nn.Module:
    """A network whose blocks and output start close to doing nothing."""
    torch.manual_seed(seed)
    network = build()
    with torch.no_grad():
        for name, value in network.named_parameters():
            if name.endswith(("second.weight", "tail.weight", "tail.bias")):
                value.mul_(0.1)
    return network


def mix_precision(network: Any) -> torch.dtype:
    """Run the convolutions in bfloat16 if the device has it, and return the type in use."""
    device = network.head.weight.device
    if not has_bfloat16(device):
        return torch.float32
    for part in (network.head, network.body, network.tail):
        part.forward = torch.autocast(device.type, torch.bfloat16)(part.forward)
    return torch.bfloat16


def save(tensors: dict[str, Tensor], path: Path, **metadata: str) -> None:
    """As safetensors, atomically."""
    with replacing(path) as partial:
        # The library's own writer makes a private file, and hides a full disk in its own error.
        partial.write_bytes(serialised({n: v.contiguous() for n, v in tensors.items()}, metadata))


def descend(
    optimizer: Optimizer, rate: float, steps: Iterable[tuple[int, float]], warming: int = 100
) -> Iterator[float]:
    """For each step's number and the share of the run that is done, yield that share.

    Then apply the gradients that the caller has made, at a rate that warms up and then decays.
    """
    for step, done in steps:
        yield done
        nn.utils.clip_grad_norm_(optimizer.parameters.values(), 1.0, error_if_nonfinite=True)
        optimizer.step(rate * min(step / warming, 1 - 0.7 * done, 1.15 * (1 - done)))


class Progress:
    """Takes up the run in the folder of `weights`, if there is one with the same `recipe`."""

    def __init__(
        self, network: nn.Module, optimizer: Optimizer, weights: Path, recipe: str
    ) -> None:
        self.network, self.optimizer, self.weights, self.recipe = (
            network,
            optimizer,
            weights,
            recipe,
        )
        self.state = network.state_dict() | optimizer.state
        self.checkpoint, self.step = weights.with_name("state.safetensors"), 0
        if self.checkpoint.exists():
            with safe_open(self.checkpoint, "pt") as file:
                saved = file.metadata()
            if saved["recipe"] != recipe:
                raise ValueError(
                    f"{weights.parent} holds a run with other settings. Choose another --out."
                )
            self.step = int(saved["step"])
            for name, value in load_file(self.checkpoint).items():
                self.state[name].copy_(value)
        elif weights.exists():
            raise ValueError(f"{weights} exists already. Choose another --out.")

    def until(self, steps: int, rate: float, dtype: torch.dtype) -> Iterator[int]:
        """Yield each step's number, and then apply the gradients that the caller has made."""
        self.weights.parent.mkdir(parents=True, exist_ok=True)
        for step in tqdm(range(self.step + 1, steps + 1), initial=self.step, total=steps):
            for _ in descend(self.optimizer, rate, [(step, (step - 1) / steps)]):
                yield step
            if step % SAVE_EVERY == 0 or step == steps:
                save(self.state, self.checkpoint, recipe=self.recipe, step=str(step))
                save({k: v.to(dtype) for k, v in self.network.state_dict().items()}, self.weights)
