"""Rough measures of a likelihood's image, which need no prior."""

import math
import statistics

import torch
from torch import Tensor

from .base import Likelihood
from .pooling import box_mean


def rough_rate_and_signal(data: Likelihood, photons: float = 20) -> tuple[Tensor, Tensor]:
    """`Likelihood.rough_rate`, and the image's part of it, which is kept above zero."""
    # Under a background, it takes more photons to show the same signal.
    total = float(data.expected(data.background.expand_as(data.counts)).sum())
    share = max(1 - total / max(float(data.counts.sum()), 1.0), 0.02)
    rate = data.rough_rate(photons / share**2)
    return rate, torch.maximum(rate - data.offset, 0.05 * share * rate)


def rough_image(data: Likelihood, photons: float = 20) -> Tensor:
    """A smooth, positive first guess."""
    if data.apart:
        return torch.stack([rough_image(one, photons) for one in data.images()]).view(data.shape)
    seen, operator = (data.trials > 0).to(data.counts).expand_as(data.counts), data.operator
    guess = operator.adjoint(seen * rough_rate_and_signal(data, photons)[1]).clamp_min(0)
    reach = operator.adjoint(seen * operator(seen.new_ones(data.shape))).clamp_min(0)
    # A pixel that no data sees takes after its neighbours, or else the mean level.
    extra = 1e-6 * reach.max()
    guess = guess + 1e-3 * box_mean(guess, 5) + extra * data.level
    return torch.div(guess, reach + 1e-3 * box_mean(reach, 5) + extra)


def brightness(data: Likelihood) -> float:
    """How many photons a pixel would, with no background, say as much about the total flux."""
    if data.apart:
        return statistics.mean(map(brightness, data.images()))
    rate, signal = rough_rate_and_signal(data)
    return float(data.information(rate).mul_(signal.square_()).sum()) / math.prod(data.shape)


def contrast(data: Likelihood) -> float:
    """The mean square of a rough image over its squared mean: 1 if it is flat."""
    image = rough_image(data)
    return float((image / image.mean()).square().mean())


def squared_norm(data: Likelihood) -> float:
    """An upper bound on ‖A‖², which is exact for a mask and for a periodic blur."""
    return float(data.operator.adjoint(data.operator(data.counts.new_ones(data.shape))).max())


def excess(data: Likelihood, x: Tensor) -> Tensor:
    """About how many more photons x would give than were seen: f's slope as x is scaled."""
    rate = data.bare_rate(x)
    return data._sum(data.slope(rate.clamp_min(data.least)).mul_(rate.sub_(data.offset)))
