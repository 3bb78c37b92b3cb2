"""Updating a belief about the image by the data."""

import copy
from typing import Self

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..priors.learned.belief import Spread, cube
from ..priors.loop.smoothing import Smooth, smooth


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """One value per chain."""
    return (a * b).flatten(1).sum(1)


class Conditioning:
    """Minimises pullᵀ S pull / 2 + f(mean × root³), where root = 1 + S pull / 3.

    S is the belief's covariance. For one pixel the minimum is, to second order, the mean of the
    Gamma posterior. The method is conjugate gradients with S as the preconditioner, so S is never
    inverted, and the convergence does not depend on how bright a pixel is.
    """

    def __init__(
        self, likelihood: Likelihood, mean: Tensor, spread: Spread, smooth: Smooth = smooth
    ) -> None:
        self.smooth = smooth
        self.likelihood, self.mean, self.spread = likelihood, mean, spread
        self.root, self.pull = torch.ones_like(mean), torch.zeros_like(mean)
        self.origin: Tensor | float = 1.0  # the root at no pull
        self.noise: Tensor | None = None

    def image(self) -> Tensor:
        """Where the search stands."""
        return cube(self.root.clamp_min(0)).mul_(self.mean)

    def perturbed(self, field: Tensor, noise: Tensor) -> Self:
        """A copy with the belief shifted by a `Spread.draw`, and the data by standard noise.

        Its minimum is a sample (Papandreou and Yuille 2010), exactly so if all is Gaussian.
        """
        twin, rate = copy.copy(self), self.likelihood.rate(self.image())
        # The noise tilts the loss by the root of the rate. A linear tilt would have no minimum.
        twin.noise = self.likelihood.information(rate).mul_(rate).sqrt_().mul_(noise)
        shift = field / 3 - self.spread.variance / 9  # the second term keeps the mean of root³
        twin.root, twin.origin = self.root + shift, self.origin + shift
        twin.pull = self.pull.clone()
        return twin

    def opposite(self, perturbed: Self) -> Self:
        """The copy with the opposite shifts, which starts at the mirror image of that solution."""
        twin = copy.copy(self)
        assert perturbed.noise is not None
        skew = self.spread.variance * (2 / 9)
        twin.noise, twin.origin = -perturbed.noise, 2 - skew - perturbed.origin
        twin.root, twin.pull = 2 * self.root - skew - perturbed.root, 2 * self.pull - perturbed.pull
        return twin

    def _objective(self, rate: Tensor) -> Tensor:
        loss = self.likelihood.loss(rate)
        loss = loss if self.noise is None else loss.addcmul_(self.noise, rate.sqrt(), value=2)
        prior = 1.5 * _dot(self.pull, self.root - self.origin)
        return loss.flatten(1).sum(1, dtype=torch.float64) + prior

    def solve(self, iterations: int) -> Tensor:
        """Go on for some iterations, and return the image. The objective never rises.

        A step that went uphill is mostly taken back in the next iteration. Each chain decides
        that for itself, with no branch, so nothing is read back from the device.
        """
        likelihood, operator = self.likelihood, self.likelihood.operator
        each = (-1, *[1] * (self.mean.ndim - 1))
        way, pull_way, last = (torch.zeros_like(self.mean) for _ in range(3))
        taken = self.mean.new_zeros(len(self.mean))  # along `way`, from the best point so far
        best, last_size = torch.full_like(taken, torch.inf).double(), taken + torch.inf
        for iteration in range(iterations + 1):
            root = self.root.clamp_min(0)
            stretch = root.square().mul_(self.mean)
            rate = likelihood.rate(root.mul_(stretch))
            objective = self._objective(rate)
            good = objective <= best
            best = objective.where(good, best)
            if iteration == iterations:
                step = (-taken).where(~good, 0)
            else:
                slope = likelihood.slope(rate)
                slope = slope if self.noise is None else slope.addcmul_(self.noise, rate.rsqrt())
                downhill = torch.addcmul(self.pull, stretch, operator.adjoint(slope)).neg_()
                scaled = self.spread.times(downhill, self.smooth)
                size = _dot(downhill, scaled).clamp_min_(1e-30)
                keep = ((size - _dot(last, scaled)) / last_size).clamp_min_(0)  # Polak and Ribière
                keep, fresh = keep.where(good, 1).view(each), good.to(keep).view(each)
                way.mul_(keep).addcmul_(fresh, scaled)
                pull_way.mul_(keep).addcmul_(fresh, downhill)
                last, last_size = downhill, size.where(good, torch.inf)
                change = operator(stretch.mul_(way))
                bend = _dot(pull_way, way) + _dot(likelihood.information(rate) * change, change)
                step = (_dot(downhill, way) / bend.clamp_min_(1e-30)).where(good, -0.7 * taken)
                taken = step.where(good, taken + step)
            self.pull.addcmul_(step.view(each), pull_way)
            self.root.addcmul_(step.view(each) / 3, way)
        return self.image()
