"""What a network knows of an image, and random images that fit that.

An image is mean × root³, where the root is a Gaussian field about 1. That is Wilson and
Hilferty's form of a Gamma variable, so it is positive, and skewed where it is dark.
"""

import functools
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ..loop.smoothing import Smooth, noise_gain, smooth

SCALES = {2: (0.0, 0.8, 1.7, 4.0, 10.0), 3: (0.0, 0.7, 1.3, 2.5, 5.0)}  # of Gaussians, in pixels


class Belief(NamedTuple):
    """The posterior of an image, given counts. Each map is shaped (batch, *image).

    `shares` has a further second axis. It splits the variance among fields of noise that are
    smooth on each of `SCALES`, which says how the errors of nearby pixels go together. With one
    share, pixels are independent.
    """

    mean: Tensor
    variance: Tensor
    shares: Tensor


class Spread:
    """The covariance of the relative error, image / mean - 1, times `widening` on each scale."""

    def __init__(self, belief: Belief, widening: tuple[float, ...] = (1.0,)) -> None:
        self.axes = belief.mean.ndim - 1
        self.scales = SCALES[self.axes][: belief.shares.shape[1]]
        ratio = (belief.variance.sqrt() / belief.mean.clamp_min(1e-30)).clamp_max_(1e4)
        pairs = zip(belief.shares.unbind(1), itertools.cycle(widening))
        shares = [share * factor for share, factor in pairs]
        total = functools.reduce(torch.add, shares)
        ratio.square_().mul_(total)
        # A rare, bright source can give a dark pixel more variance than any Gaussian root has.
        self.variance = ratio.div_((ratio / 4).square_().add_(1).sqrt_())
        self.sizes = [
            (self.variance * share / total).div_(noise_gain(self.axes, scale)).sqrt_()
            for share, scale in zip(shares, self.scales, strict=True)
        ]

    def times(self, x: Tensor, smooth: Smooth = smooth) -> Tensor:
        """The covariance matrix, applied to x."""
        total = torch.zeros_like(x)
        for size, scale in zip(self.sizes, self.scales, strict=True):
            total.addcmul_(size, smooth(size * x, scale * 2**0.5, self.axes))
        return total

    def draw(self, generator: torch.Generator, smooth: Smooth = smooth) -> Tensor:
        """A Gaussian field with this covariance."""
        total, noise = torch.zeros_like(self.variance), torch.empty_like(self.variance)
        for size, scale in zip(self.sizes, self.scales, strict=True):
            total.addcmul_(size, smooth(noise.normal_(generator=generator), scale, self.axes))
        return total

    def factor(self, field: Tensor) -> Tensor:
        """image / mean, for a field from `draw`."""
        return cube((field / 3).add_(1).sub_(self.variance, alpha=1 / 9).clamp_min_(0))


def cube(root: Tensor) -> Tensor:
    """Faster than a power."""
    return root.square().mul_(root)
