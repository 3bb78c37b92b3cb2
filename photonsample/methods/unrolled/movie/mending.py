"""Giving each frame back what is its own: a flash, or a motion that the pooling smeared."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ....numerics.scaling import squashed
from ....numerics.smoothing import SCALES, noise_gain, smooth
from ....numerics.unet import Level
from ....priors.learned.network import WAVES, positive
from ..problem import TINY, Problem
from .motion import binned, enlarged

WIDTHS = (20, 28, 32)
OWN, NEAR = SCALES[2][1:], SCALES[2][2:4]  # on which a frame's data, and its pool of 3, are shown
FEATURES, STEPS = 14, 8


class Evidence(NamedTuple):
    """An image from pooled data, and what the data of a shorter time says against it."""

    x: Tensor
    std: Tensor
    noise: Tensor  # of the frame's own data, once it is smoothed a little
    steps: Tensor  # (frames, STEPS, *image): the changes that may be made
    features: Tensor  # (frames, FEATURES, *image / 2)
    traits: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, x: Tensor, std: Tensor, own: Problem, near: Problem, whole: Problem) -> "Evidence":
        """The problems are of each frame by itself, of pools of 3, and of the whole pools."""
        pooled = _misfit(whole, x)[1]
        unit = smooth(pooled, 4.0, 2) + 0.01 * pooled.mean() + TINY
        steps, features, noises = [], [], []
        for problem, scales in ((own, OWN), (near, NEAR)):
            maps = torch.stack(_misfit(problem, x))
            for scale in scales:
                excess, seen, variance = smooth(maps, scale, 2)
                seen, gain = seen + 1e-3 * unit, noise_gain(2, scale)
                steps.append(excess / seen)
                noises.append((variance / seen + gain / seen).mul_(gain).div_(seen).sqrt_())
                features.append(squashed(binned(steps[-1] / noises[-1], 2)) / 2)
            features.append(binned((pooled + 1e-2 * unit) / (maps[1] + 1e-2 * unit), 2).log() / 2)
        smoothed = [smooth(x, scale, 2) for scale in NEAR]
        most = 4 * noises[0]  # in bright data, any more would plainly contradict it
        steps += [((x - one) / most).tanh_().mul_(most) for one in smoothed]
        ratios = *(x / one for one in smoothed), std / x, x / noises[1], std / noises[1], x * unit
        features += [binned(ratio, 2).clamp(1e-4, 1e6).log() / 2 for ratio in ratios]
        traits = torch.cat([1 - own.traits[..., :-1], own.traits[..., -1:]], -1).mean(1)
        # Where nothing was borrowed, there is nothing to mend.
        borrowed = 1 - (-2 * smooth(features[len(OWN)], 5.0, 2).clamp_min_(0)).exp()
        borrowed = enlarged(borrowed[:, None], 2, x)
        stacks = torch.stack(steps, 1).mul_(borrowed), torch.stack(features, 1)
        return cls(x, std, noises[1], *stacks, traits.expand(len(x), -1))


def _misfit(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Back-projected: the photons that x does not explain, the exposure, and their variance."""
    signal = problem.signal(x)
    (score, information), level = problem.linearise(signal), signal + problem.shift
    trials, reach = information * level, problem.reach + TINY
    excess = problem.operator.adjoint(score * level / reach)
    return excess, problem.back(trials), problem.back(trials * level / reach)


class Mender(nn.Module):
    """A small U-Net that weighs the steps, and says how much they add to the error bars."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(FEATURES, WIDTHS[0], 1)
        self.traits = nn.Linear(len(WAVES) + 1, WIDTHS[0], bias=False)
        self.body = Level(*WIDTHS)
        self.tail = nn.Conv2d(WIDTHS[0], STEPS + 2, 1)

    def forward(self, given: Evidence) -> tuple[Tensor, Tensor, Tensor]:
        """The image, and the stds of two errors: one that lasts, and the frame's own."""
        features, traits = (one.to(self.head.weight) for one in (given.features, given.traits))
        hidden = self.head(features.contiguous(memory_format=torch.channels_last))
        hidden = self.body(hidden + self.traits(traits)[..., None, None])
        outputs = self.tail(hidden).contiguous().to(given.x)
        weights, logs = 3 * (outputs[:, :STEPS] / 3).tanh(), outputs[:, STEPS:].clamp(-6, 4)
        change = (enlarged(weights, 2, given.x) * given.steps).sum(1)
        lasting, own = enlarged(logs.exp(), 2, given.x).unbind(1)
        x = positive(given.x + change, 0.1 * given.x)
        return (
            x,
            (1 + 0.25 * lasting.square()).sqrt() * given.std,
            0.1 * own * given.noise.minimum(10 * x.detach()),
        )
