"""What the network is shown of the current image and of the data.

Any data is first put as photon counts: those that each pixel would have sent, by one step of
expectation maximisation. With no blur they are the counts themselves.
"""

import torch
from torch import Tensor

from ...numerics.scaling import root, squashed, squashed_root
from ...numerics.smoothing import SCALES, noise_gain, smooth
from ...priors.learned.network import View
from .problem import TINY, Problem


def features_of_counts(copies: list[Tensor], hidden: Tensor | float) -> list[Tensor]:
    """Differences between scales in units of their noise, and a few measures of brightness."""
    axes = copies[0].ndim - 1
    gains = [noise_gain(axes, scale) for scale in SCALES[axes]]
    roots = [root((copy + hidden).add_(0.1 * g)) for copy, g in zip(copies, gains, strict=True)]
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
    typical = problem.mean(seen) + TINY
    hidden = problem.back(trials * problem.shift)
    weight = problem.back(trials * problem.reach)
    hidden /= weight + (1e-6 * problem.mean(weight) + TINY)
    counts = torch.addcmul(x * seen, x + hidden, pull)

    pooled = [smooth(seen, scale, axes) for scale in scales]
    exposure = pooled[3].maximum(0.05 * typical)
    smoothed, copies = [smooth(counts, scale, axes) for scale in scales], []
    for sums, there in zip(smoothed, pooled, strict=True):
        lack = (0.2 * exposure - there).clamp_min_(0)  # where there is no data, x stands in
        copies.append(torch.addcmul(sums, lack, x).mul_(exposure).div_(lack.add_(there)))
    hidden = hidden.mul_(exposure)
    x, belief = x * exposure, belief * exposure

    near, wide = (smooth(x, scale, axes) for scale in scales[1:3])
    ground = hidden + 0.02
    own = x + ground
    precision = problem.back(information * problem.reach).mul_(problem.grain)
    relative = (x + 0.02).div_(wide + 0.02)
    features = [
        *features_of_counts(copies, hidden),
        squashed(pull * precision.add_(1e-6 * exposure.square() / own).rsqrt_()) / 2,
        squashed_root(own, near + ground, 4),
        squashed_root(copies[2] + ground, own, 8),
        squashed_root(belief + ground, own, 4),
        squashed_root(problem.projected * exposure + ground, own, 2) / 2,
        relative.log(),
        hidden / (wide + ground),
        squashed(seen / exposure - 1),
        ((wide + 0.02) * (wide + ground).rsqrt_()).log_() / 2,
        squashed((x - wide) * (wide + ground).rsqrt_()) / 2,
        *(problem.passed or [x.new_zeros(()).expand_as(x)] * 3),
    ]
    contrast = smooth(relative.sub_(1).abs_().clamp_max_(1), scales[1], axes)
    return View(features, [*copies, x, belief], exposure, hidden, contrast)
