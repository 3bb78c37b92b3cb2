"""What the network is shown of the current image and of the data.

Any data is first put as photon counts: those that each pixel would have sent, by one step of
expectation maximisation. With no blur they are the counts themselves.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .problem import TINY, Problem, total
from .smoothing import SCALES, noise_gain, smooth

FEATURES = 16


class View(NamedTuple):
    """All but `exposure` are in photons. Each map is shaped (batch, *image)."""

    features: list[Tensor]
    copies: list[Tensor]  # what the network's mean is a blend of
    exposure: Tensor  # photons for each unit of the image
    hidden: Tensor  # the background that would be as noisy as all but the image's photons
    contrast: Tensor  # how much the image varies about each pixel, as a share of itself


def squashed(x: Tensor) -> Tensor:
    """Linear near zero, and logarithmic far from it."""
    return x.abs().log1p_().copysign_(x).mul_(2)


def _root(x: Tensor) -> Tensor:
    return x.abs().sqrt_().copysign_(x)


def features_of_counts(copies: list[Tensor], hidden: Tensor | float) -> list[Tensor]:
    """Differences between scales in units of their noise, and a few measures of brightness."""
    axes = copies[0].ndim - 1
    gains = [noise_gain(axes, scale) for scale in SCALES[axes]]
    roots = [_root((copy + hidden).add_(0.1 * g)) for copy, g in zip(copies, gains, strict=True)]
    steps = zip(roots, roots[1:], gains, strict=False)
    features = [squashed((fine - coarse).mul_(gain**-0.5)) for fine, coarse, gain in steps]
    lows = [roots[k].clamp_min(0.2 * gains[k] ** 0.5) for k in (0, 1, 2, 4)]
    return features + [low.log_().mul_(0.5) for low in lows]


@torch.no_grad()
def view(problem: Problem, x: Tensor, belief: Tensor) -> View:
    """`belief` is the network's last mean, which the data then updated to x."""
    axes, scales = problem.axes, SCALES[problem.axes]
    signal = problem.signal(x)
    score, information = problem.linearise(signal)
    trials = information * (signal + problem.shift)
    pull, seen = problem.operator.adjoint(score), problem.back(trials)
    typical = total(seen, x) / x[0].numel() + TINY
    hidden = problem.back(trials * problem.shift)
    weight = problem.back(trials * problem.reach)
    hidden /= weight + (1e-6 * total(weight, x) / x[0].numel() + TINY)
    counts = torch.addcmul(x * seen, x + hidden, pull)

    pooled = [smooth(seen, scale, axes) for scale in scales]
    exposure = pooled[3].maximum(0.05 * typical)
    copies = []
    for scale, there in zip(scales, pooled, strict=True):
        lack = (0.2 * exposure - there).clamp_min_(0)  # where there is no data, x stands in
        sums = torch.addcmul(smooth(counts, scale, axes), lack, x)
        copies.append(sums.mul_(exposure).div_(lack.add_(there)))
    x, belief, hidden = x * exposure, belief * exposure, hidden.mul_(exposure)

    near, wide = (smooth(x, scale, axes) for scale in scales[1:3])
    ground = hidden + 0.02
    root = (x + ground).sqrt_()
    precision = problem.back(information * problem.reach).mul_(problem.grain)
    relative = (x + 0.02).div_(wide + 0.02)
    features = [
        *features_of_counts(copies, hidden),
        squashed(pull * precision.add_(1e-6 * exposure.square() / root.square()).rsqrt_()) / 2,
        squashed(_root(near + ground).neg_().add_(root).mul_(4)),
        squashed(_root(copies[2] + ground).sub_(root).mul_(8)),
        squashed(_root(belief + ground).sub_(root).mul_(4)),
        squashed(_root(problem.projected * exposure + ground).sub_(root).mul_(2)) / 2,
        relative.log(),
        hidden / (wide + ground),
        squashed(seen / exposure - 1),
    ]
    contrast = smooth(relative.sub_(1).abs_().clamp_max_(1), scales[1], axes)
    return View(features, [*copies, x, belief], exposure, hidden, contrast)
