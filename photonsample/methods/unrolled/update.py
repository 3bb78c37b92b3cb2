"""Updating a belief about the image by the data: x = m + S Aᵀ (A S Aᵀ + R)⁻¹ (y - A m).

The covariance S is a sum of fields, each smooth on one scale and with its own size at each pixel.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...numerics.iteration import chebyshev
from ...numerics.smoothing import noise_gain, smooth, smooth_along
from ...priors.learned.network import positive
from .problem import TINY, Problem

SCALES = {2: (0.0, 1.2, 4.0), 3: (0.0, 1.0, 2.5)}  # of Gaussians, in pixels
CHANCE = 4.0  # stds
BRIGHT = 100.0  # photons a pixel


class Covariance:
    """`sizes` holds the std of each field, and `scales` how smooth it is."""

    def __init__(self, sizes: Sequence[Tensor], scales: Sequence[float]) -> None:
        self.axes = sizes[0].ndim - 1
        self.fields = [
            (size * noise_gain(self.axes, scale) ** -0.5, scale, 0.0)
            for size, scale in zip(sizes, scales, strict=True)
        ]

    def prolong(self, factor: Tensor, span: float) -> None:
        """Make the fields `factor` times as large, and smooth over `span` frames of a movie."""
        factor = factor * noise_gain(1, span) ** -0.5
        self.fields = [(size.mul_(factor), scale, span) for size, scale, _ in self.fields]

    def _smooth(self, x: Tensor, scale: float, span: float) -> Tensor:
        return smooth(smooth_along(x, span, 0) if span else x, scale, self.axes)

    def __call__(self, x: Tensor) -> Tensor:
        """The matrix, applied to x."""
        result = torch.zeros_like(x)
        for size, scale, span in self.fields:
            result = result.addcmul_(size, self._smooth(size * x, scale * 2**0.5, span * 2**0.5))
        return result

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Gaussian fields with this covariance: one for each of a batch, or any for one."""
        like = self.fields[0][0]
        result = like.new_zeros(count, *like.shape[1:])
        for size, scale, span in self.fields:
            noise = torch.empty_like(result).normal_(generator=generator)
            result = result.addcmul_(size, self._smooth(noise, scale, span))
        return result


def solve(
    problem: Problem, covariance: Covariance, weight: Tensor, misfit: Tensor
) -> tuple[Tensor, Tensor]:
    """z = (1 + W A S Aᵀ W)⁻¹ misfit, and S Aᵀ W z. W is `weight`, one over the noise's std.

    No entry of that matrix is negative, so dividing by the sums of its rows puts its eigenvalues
    between 0 and 1. Chebyshev's iteration of the fourth kind (Lottes 2023) then needs no inner
    product, and what happens at a pixel does not depend on the rest of a large image.
    """
    operator = problem.operator

    def moved(values: Tensor) -> Tensor:
        return covariance(operator.adjoint(weight * values))

    rows = operator.forward(moved(torch.ones_like(weight))).clamp_min(0)
    inverse = 1 / (1 + weight * rows)
    z = step = misfit * inverse * (4 / 3)
    result = change = moved(step)
    for k in range(1, problem.iterations):
        misfit = torch.addcmul(misfit - step, weight, operator.forward(change), value=-1)
        kept, gain = chebyshev(k)
        step = torch.addcmul(step * kept, inverse, misfit, value=gain)
        if problem.brief is not None and k >= Problem.iterations:
            step = step.masked_fill(problem.brief, 0)
        change = moved(step)
        z, result = z + step, result + change
    return z, result


def updated(
    problem: Problem, mean: Tensor, covariance: Covariance, near: Tensor | None = None
) -> Tensor:
    """The image that a belief and the data give together. The noise is that of the image `near`."""
    signal = problem.signal(mean)
    known = signal.detach() if near is None else problem.signal(near)
    score, information = problem.linearise(known)
    weight = information.sqrt()
    misfit = score / weight.clamp_min(1e-15) - weight * (signal - known)
    change = solve(problem, covariance, weight, misfit)[1]
    return positive(mean + change, 0.1 * mean)


def bounded(problem: Problem, x: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """With no blur: x and its std, where a bright pixel's own data knows better than the network.

    Far above the training's range, the network's least error is many times the photon noise.
    """
    score, information = problem.linearise(problem.signal(x))
    precision = problem.back(information * problem.reach).clamp_min_(TINY)
    step = problem.operator.adjoint(score) / precision
    excess = (std.square() + step.square() / CHANCE**2).mul_(precision).clamp_min_(1)
    excess = excess.where(x.square() * precision > BRIGHT, 1)
    moved = (x + step * (1 - 1 / excess)).maximum(x / 2)
    return moved, std.where(excess == 1, precision.rsqrt())


def errors(
    problem: Problem,
    x: Tensor,
    covariance: Covariance,
    count: int,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Random errors of x: a draw from the covariance, updated by data that is pure noise.

    That is exact if all is Gaussian (Papandreou and Yuille 2010). It is what keeps the error of a
    large sum down to its photon noise, however uncertain each of its pixels is.
    """
    weight = problem.linearise(problem.signal(x))[1].sqrt()
    field = covariance.draw(count, generator)
    seen = weight * problem.operator.forward(field)
    noise = torch.empty_like(seen).normal_(generator=generator)
    return field + solve(problem, covariance, weight, noise - seen)[1]


def covariance_of(problem: Problem, x: Tensor, covariance: Covariance, weights: Tensor) -> Tensor:
    """That of each pixel of `errors` with their sum by these weights."""
    operator, weight = problem.operator, problem.linearise(problem.signal(x))[1].sqrt()
    spread = covariance(weights)
    z, change = solve(problem, covariance, weight, weight * operator.forward(spread))
    left = spread - change
    return left + solve(problem, covariance, weight, z - weight * operator.forward(left))[1]


def restored(problem: Problem, x: Tensor, wanted: Tensor, covariance: Covariance) -> Tensor:
    """x, changed so that the data can hardly tell it from `wanted`, which may be negative."""
    weight = problem.linearise(problem.signal(x))[1].sqrt()
    change = solve(problem, covariance, weight, weight * problem.operator.forward(wanted - x))[1]
    return positive(x + change, 0.1 * x)


def skewed(x: Tensor, error: Tensor, std: Tensor) -> Tensor:
    """x + error, bent into Wilson and Hilferty's form of a Gamma variable, which is positive."""
    ratio = (std / x).square()
    # A rare, bright source can give a dark pixel more variance than any Gaussian root has.
    shrink = ((ratio / 4).square() + 1).rsqrt()
    root = (error * shrink.sqrt() / (3 * x) + (1 - ratio * shrink / 9)).clamp_min_(0)
    return root.square().mul_(root).mul_(x)
