"""Putting differences of photons on a scale that suits a network."""

from torch import Tensor


def squashed(x: Tensor) -> Tensor:
    """Linear near zero, and logarithmic far from it."""
    return x.abs().add_(1).log_().copysign_(x).mul_(2)  # log1p is ten times as slow on a CPU


def root(x: Tensor) -> Tensor:
    """With x's sign. Photon noise is even on this scale."""
    return x.abs().sqrt_().copysign_(x)


def squashed_root(x: Tensor, other: Tensor, gain: float) -> Tensor:
    """The difference of the two roots, times `gain`, and squashed."""
    return squashed(root(x).sub_(root(other)).mul_(gain))
