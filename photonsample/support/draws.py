"""Random numbers that PyTorch does not draw safely on every device."""

import torch
from torch import Tensor

STRIDE = 4096  # far more random numbers than one value ever takes


def poisson(rate: Tensor, generator: torch.Generator) -> Tensor:
    """`torch.poisson`, which on CUDA uses more random numbers than the 20 that it reserves.

    The next call would use them again (PyTorch's report 136750), so the generator skips past them.
    """
    counts = torch.poisson(rate, generator)
    if generator.device.type == "cuda":
        generator.set_offset(generator.get_offset() + STRIDE)
    return counts
