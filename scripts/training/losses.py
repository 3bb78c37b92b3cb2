"""What the Poisson networks minimise.

Each loss is a Bregman divergence whose weights depend on the counts alone, so that its minimum
is the posterior mean, or the posterior variance.
"""

import torch
from torch import Tensor

from photonsample.priors.learned import Belief, smoothing
from photonsample.priors.learned.belief import SCALES

OUTLIER = 30.0  # a squared error beyond this many variances counts less than in proportion
SPREAD_WEIGHT = 0.08


def deviance(mean: Tensor, target: Tensor) -> Tensor:
    """The Poisson deviance of each patch, per pixel."""
    return 2 * (target * (target.clamp_min(1e-30) / mean).log() - target + mean).flatten(1).mean(1)


def mean_loss(belief: Belief, truth: Tensor) -> Tensor:
    """Each patch's deviance over the one expected, so that a decibel counts alike at any level.

    The expectation is halfway between the patch's own and that of a typical scene as bright, so
    that empty patches do not outweigh all others.
    """
    own = (belief.variance / belief.mean).detach().flatten(1).mean(1)
    typical = (0.06 * belief.mean.detach().flatten(1).mean(1) ** 0.45).clamp(0.005, 0.7)
    return (deviance(belief.mean, truth) / ((own + 0.1 * typical) * typical).sqrt()).mean()


def spread_loss(belief: Belief, truth: Tensor) -> Tensor:
    """How well the variance and its shares predict the error, after each amount of smoothing."""
    axes, error, total = truth.ndim - 1, truth - belief.mean.detach(), 0
    scales = SCALES[axes]
    for scale in scales:
        gains = [
            smoothing.noise_gain(axes, scale, own) / smoothing.noise_gain(axes, own)
            for own in scales
        ]
        kept = torch.einsum("s,bs...->b...", error.new_tensor(gains), belief.shares)
        variance = belief.variance * kept
        variance = smoothing.smooth(variance, scale, axes, squared=True)
        variance = variance / smoothing.noise_gain(axes, scale)
        ratio = smoothing.smooth(error, scale, axes).square() / (variance + 1e-20)
        loss = (variance + 1e-20).log() + OUTLIER * (1 + ratio / OUTLIER).log()
        total = total + loss.mean() * (0.4 if scale else 1)
    return SPREAD_WEIGHT * total


def split_loss(belief: Belief, others: Tensor, ratio: Tensor) -> Tensor:
    """How well a belief predicts further photons, from `ratio` times the exposure that it saw.

    The mean gets their Poisson deviance. The variance gets their negative binomial likelihood,
    which is what a Gamma belief implies.
    """
    mean = belief.mean * ratio
    shape = (belief.mean.detach().square() / belief.variance).clamp(0.05, 1e4).double()
    known, others = mean.detach().double(), others.double()
    surprise = shape.lgamma() - (others + shape).lgamma() + shape * (known / shape).log1p()
    surprise = surprise + others * (known + shape).log()
    weight = ratio.flatten().rsqrt()
    return 20 * (weight * (deviance(mean, others) + 0.5 * surprise.flatten(1).mean(1))).mean()
