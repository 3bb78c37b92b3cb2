"""What the loop's network minimises, after each round."""

import torch
from torch import Tensor

from ..methods.unrolled import update
from ..methods.unrolled.problem import Problem
from ..numerics.smoothing import SCALES, smooth
from ..priors.learned.network import Belief

STDS = 1.645  # half the width of a 90% interval
# What those are trained to hold. Synthetic scenes are easier than real ones, which then get 90%.
COVERAGE = 0.925


def _each(values: Tensor) -> Tensor:
    return values.flatten(1).mean(1)


def deviance(mean: Tensor, target: Tensor) -> Tensor:
    """The Poisson deviance of each patch, per pixel."""
    return 2 * _each(target * (target.clamp_min(1e-30) / mean).log() - target + mean)


def usual_deviance(level: Tensor) -> Tensor:
    """About what a good estimate of a typical scene has, at so many photons a pixel."""
    return (0.06 * level**0.45).clamp(0.002, 0.7)


def mean_loss(x: Tensor, truth: Tensor, exposure: Tensor, blurred: bool) -> Tensor:
    """The logarithms of each patch's deviance and squared error, so that any decibel counts alike.

    A share of a typical scene's error is added, so that empty patches do not outweigh all others.
    Under a blur, so is a share of the finest detail. Without it, the rare exact hit on a point is
    worth so much that the network takes every small blob for one.
    """
    unit = _each(exposure).view(-1, *[1] * (x.ndim - 1))
    x, truth = x * unit, truth * unit
    level, soft = _each(truth), smooth(truth, 0.8 * blurred, x.ndim - 1)
    typical = 0.3 * usual_deviance(level)
    squared = _each((x - truth).square() + 0.1 * (soft - truth).square()) + typical * level
    return (
        (deviance(x, truth) + 0.05 * deviance(soft, truth) + typical) * squared
    ).log().mean() / 2


def interval_loss(x: Tensor, std: Tensor, truth: Tensor) -> Tensor:
    """Least where the intervals of a Gamma law with this std hold the truth as often as they say.

    It is the quantile loss for the logarithm of the error, in Wilson and Hilferty's variable.
    """
    x = x.detach()
    skew = (std.detach().square() / (3 * x)).minimum(x)
    error = (3 * x * ((truth / x) ** (1 / 3) - 1) + skew).abs() + 1e-6 * x
    excess = (error / (STDS * std)).log()
    return (excess.clamp_min(0) - (1 - COVERAGE) * excess).mean()


def sample_loss(problem: Problem, belief: Belief, x: Tensor, truth: Tensor) -> Tensor:
    """The same for samples, after each amount of smoothing, by the score of their spread."""
    x, scales = x.detach(), SCALES[problem.axes]
    covariance = update.Covariance(belief.spread(x), scales)
    drawn, std = update.errors(problem, x, covariance, len(x)), belief.std(x).detach()
    total = x.new_zeros(())
    for scale in scales[:-1]:
        # One draw stands for many once its square is averaged over the pixels around.
        unit = smooth(std, scale, problem.axes)
        own, true = (smooth(one, scale, problem.axes) / unit for one in (drawn, truth - x))
        variance = smooth(own.square(), 3 + 2 * scale, problem.axes) + 1e-8
        excess = (true.abs() + 1e-6).log() - (STDS**2 * variance).log() / 2
        total = total + (excess.clamp_min(0) - (1 - COVERAGE) * excess).mean()
    return total / 3


def capped(gradient: Tensor) -> Tensor:
    """No patch's gradient is left above twice the median. Bright ones can have 100 times that."""
    norms = torch.linalg.vector_norm(gradient.flatten(1).float(), dim=1) + 1e-20
    factor = (2 * norms.quantile(0.5) / norms).clamp_max(1)
    return gradient * factor.view(-1, *[1] * (gradient.ndim - 1)).to(gradient)
