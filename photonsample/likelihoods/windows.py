"""Comparing the photons in every window of the data with those that a rate would give."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Likelihood
from .pooling import box_sum


class Windows(NamedTuple):
    """For the window around each pixel. `score` is the log likelihood ratio, or stds² / 2."""

    seen: Tensor
    due: Tensor
    score: Tensor


def compare(data: Likelihood, expected: Tensor, width: int) -> Windows:
    """The windows of one odd width. `expected` is what `data.expected` gives."""
    seen, due = box_sum(data.counts, width), box_sum(expected, width)
    return Windows(seen, due, data.surprise(seen, due, width))


def limit(pixels: int, false_alarms: float) -> float:
    """The stds that chance passes this often, in one direction, in windows of all sizes."""
    return -NormalDist().inv_cdf(min(false_alarms / (2 * pixels), 0.01))


def missing_rate(data: Likelihood, rate: Tensor) -> Tensor:
    """The rate that is lacking in small windows whose surplus of photons is beyond chance."""
    return data.join(list(map(_missing_rate, data.parts(), data.separate(rate))))


def _missing_rate(data: Likelihood, rate: Tensor) -> Tensor:
    expected, surplus = data.expected(rate), torch.zeros_like(rate)
    for width in (1, 3, 7):
        seen, due, score = compare(data, expected, width)
        real = score > limit(rate.numel(), 0.3) ** 2 / 2
        surplus = surplus.maximum((seen / due - 1).where(real, 0))
    return surplus.mul_(rate)
