"""Calling a network on counts of any size, on any device, at the best precision there."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..foreign import evaluating, on_device, weights_of
from .belief import Belief
from .network import PoissonNetwork

Network = Callable[[Tensor], Any]
MOST_PIXELS = 2**19  # in one call of our own network, which bounds its memory
HALO = {2: 48, 3: 8}  # how far the parts of a larger image overlap


def has_bfloat16(device: torch.device) -> bool:
    """Whether the device has instructions for it. Emulated, it is far slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    supported = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return (
        device.type == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX512" and supported()
    )


class Evaluator:
    """Keeps a copy of the network for each device, and leaves the user's own as it found it."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.copies: dict[torch.device, Network] = {}

    def _on(self, device: torch.device) -> Network:
        if device not in self.copies:
            if isinstance(self.network, PoissonNetwork):
                own: nn.Module = copy.deepcopy(self.network)
                own.to(device, torch.bfloat16 if has_bfloat16(device) else torch.float32)
                self.copies[device] = own
            else:
                self.copies[device] = on_device(self.network, device)
        return self.copies[device]

    @torch.no_grad()
    def __call__(self, counts: Tensor) -> Belief:
        """For counts shaped (batch, *image)."""
        network = self._on(counts.device)
        if isinstance(network, PoissonNetwork):
            return _in_parts(network, counts.contiguous())
        dtype = next((t.dtype for t in weights_of(network) if t.is_floating_point()), counts.dtype)
        with evaluating(network):
            output = network(counts[:, None].to(dtype, copy=True))
        parts = output.split(1, 1) if isinstance(output, Tensor) else tuple(output)
        if len(parts) != 2 or any(part.shape != counts[:, None].shape for part in parts):
            shapes = [tuple(part.shape) for part in parts]
            raise ValueError(
                f"it returned {shapes} for counts of shape {(len(counts), 1, *counts.shape[1:])}"
            )
        mean, variance = (part[:, 0].detach().to(counts) for part in parts)
        return Belief(mean, variance, torch.ones_like(counts[:, None]))


def _in_parts(network: PoissonNetwork, counts: Tensor) -> Belief:
    """Halve the batch, and then the longest axis, until a part is small enough."""
    if counts.numel() <= MOST_PIXELS:
        belief: Belief = network(counts)
        return belief
    if len(counts) > 1:
        halves = [_in_parts(network, half) for half in counts.chunk(2)]
        return Belief(*map(torch.cat, zip(*halves, strict=True)))
    size, axis = max((counts.shape[axis], axis) for axis in range(-network.axes, 0))
    half, halo = math.ceil(size / 2), HALO[network.axes]
    low = _in_parts(network, counts.narrow(axis, 0, half + halo).contiguous())
    high = _in_parts(network, counts.narrow(axis, half - halo, size - half + halo).contiguous())
    return Belief(
        *(
            torch.cat([first.narrow(axis, 0, half), second.narrow(axis, halo, size - half)], axis)
            for first, second in zip(low, high, strict=True)
        )
    )
