"""Cheap noise for samplers that add up many small kicks.

Gaussian noise costs about as much as the rest of a compiled step. One random byte, mapped to
match the Gaussian's first five moments, costs a quarter of that and keeps weak order two.
"""

import torch
from torch import Tensor


def _coefficients() -> tuple[float, float]:
    """a and b for which a k + b k³ has variance 1 and kurtosis 3, over odd k in ±127."""
    levels = range(1, 128, 2)
    low, high = 0.0, 1.0
    for _ in range(60):
        ratio = (low + high) / 2
        second, fourth = (sum((k + ratio * k**3) ** p for k in levels) / 64 for p in (2, 4))
        low, high = (ratio, high) if fourth < 3 * second**2 else (low, ratio)
    return second**-0.5, ratio * second**-0.5


LINEAR, CUBIC = _coefficients()
# SplitMix64 (Steele, Lea and Flood 2014), with its constants as signed numbers.
GOLDEN = 0x9E3779B97F4A7C15 - 2**64
MIXING = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1))


def words_for(noise: Tensor) -> Tensor:
    """Room for a byte for each value."""
    return noise.new_empty(-(-noise.numel() // 8), dtype=torch.int64)


def randomise(words: Tensor, generator: torch.Generator) -> Tensor:
    """Draw every bit."""
    if not words.is_cpu:
        return words.random_(-(2**63), None, generator=generator)
    # PyTorch's own generator would take a quarter of a step, so it only seeds SplitMix64.
    torch.arange(len(words), out=words).mul_(GOLDEN).add_(key(words.new_empty(1), generator))
    for shift, factor in MIXING:
        words.bitwise_xor_((words >> shift).bitwise_and_(2 ** (64 - shift) - 1)).mul_(factor)
    return words


def key(room: Tensor, generator: torch.Generator) -> Tensor:
    """Draw the seed of one step's noise."""
    return room.random_(-(2**63), None, generator=generator)


def fill_cheaply(noise: Tensor, generator: torch.Generator) -> Tensor:
    """Fill a contiguous tensor with independent values of mean 0 and variance 1."""
    return fill_from(noise, randomise(words_for(noise), generator).view(torch.int8))


def fill_from(noise: Tensor, random_bytes: Tensor) -> Tensor:
    """The same, from a random byte for each value."""
    noise.view(-1).copy_(random_bytes[: noise.numel()] | 1)
    return noise.mul_(torch.addcmul(noise.new_full((), LINEAR), noise, noise, value=CUBIC))
