"""Letting an image's channels borrow the structure that they share.

The channels are reconstructed as one grey image, and then each as a multiple of that, which is
smooth where they agree. Held-out photons decide, place by place, how much of that answer to take.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...likelihoods import Likelihood
from ...numerics.smoothing import window_sum
from ...operators import Operator
from .problem import TINY, Linearise, Problem
from .solution import Solution

SHARE = 0.8  # of the photons; the rest are held out
WINDOW = 4.0  # the std, in pixels, of the window in which held-out photons are compared
VARIETY = 0.3  # how far the share that a place borrows may differ from its channel's, as a std


class Tinted(Operator):
    """`inner` after a `factor`. Each image is sent to so many `channels`, whose data it gets."""

    def __init__(self, inner: Operator, factor: Tensor, channels: int = 1) -> None:
        super().__init__()
        self.inner, self.factor = inner, factor.unflatten(0, (-1, channels))
        self.channels, self.pixelwise = channels, inner.pixelwise

    def forward(self, x: Tensor) -> Tensor:
        data = self.inner.forward((x[:, None] * self.factor).flatten(0, 1))
        return data.view(len(x), -1, *data.shape[2:])

    def adjoint(self, y: Tensor) -> Tensor:
        image = self.inner.adjoint(y.view(len(y) * self.channels, -1, *y.shape[2:]))
        return (image.view_as(self.factor) * self.factor).sum(1)


@dataclass
class Lender:
    """`problem` has a row for each channel of each image."""

    problem: Problem
    channels: int

    def restated(self, operator: Operator, linearise: Linearise, flat: Tensor) -> Problem:
        """With other data, or another image behind it."""
        old = self.problem

        def rows(values: Tensor) -> Tensor:
            return values.expand_as(old.reach).reshape(len(flat), -1, *old.reach.shape[2:])

        def folded(signal: Tensor) -> tuple[Tensor, Tensor]:
            score, information = linearise(signal.view_as(old.reach))
            return rows(score), rows(information)

        return Problem(operator, folded, rows(old.shift), flat, old.correlation, False, old.blurred)

    def lent(
        self, linearise: Linearise, run: Callable[[Problem], Solution]
    ) -> tuple[Tensor, Tensor]:
        """The mean and the std of channels that take their structure from their sum."""
        operator, flat = self.problem.operator, self.problem.flat
        ones = torch.ones_like(flat[:: self.channels])
        grey = run(self.restated(Tinted(operator, flat, self.channels), linearise, ones))
        guide, doubt = (x.repeat_interleave(self.channels, 0) for x in (grey.mean, grey.std))
        ratio = run(self.restated(Tinted(operator, guide), linearise, flat))
        return ratio.mean * guide, (ratio.std * guide).hypot(ratio.mean * doubt)


def guided(problem: Problem, guide: Tensor, run: Callable[[Problem], Solution]) -> Solution:
    """The image as a smooth multiple of the `guide`."""
    operator, ones = Tinted(problem.operator, guide), torch.ones_like(guide)
    found = run(Lender(problem, 1).restated(operator, problem.linearise, ones))
    found.covariance.prolong(guide, 0.0)
    found.problem, found.bend = problem, found.bend * guide
    found.revise(found.mean * guide, found.std * guide)
    return found


def _halves(likelihood: Likelihood) -> list[Linearise]:
    """For most of the photons, and for the rest. An image is split alike in any batch."""
    count, device = likelihood.space.size("b"), likelihood.counts.device
    images = [likelihood.cut((k,)) for k in range(count)] or [likelihood]
    halves = [one.split(SHARE, torch.Generator(device).manual_seed(0)) for one in images]

    def of(parts: tuple[Likelihood, ...]) -> Linearise:
        def linearise(signal: Tensor) -> tuple[Tensor, Tensor]:
            each = [
                part.linearised((own + part.offset).clamp_min_(0.01 * part.least + TINY))
                for part, own in zip(parts, signal.chunk(len(parts)), strict=True)
            ]
            return torch.cat([one[0] for one in each]), torch.cat([one[1] for one in each])

        return linearise

    return [of(parts) for parts in zip(*halves, strict=True)]


def borrow(likelihood: Likelihood, found: Solution, run: Callable[..., Solution]) -> None:
    """Revise `found`, in which the channels were reconstructed apart."""
    problem, (most, rest) = found.problem, _halves(likelihood)
    lender, axes = Lender(problem, likelihood.space.size("c")), problem.axes

    def briefly(one: Problem) -> Solution:
        return run(one, most=max(found.rounds // 2, 1))

    alone = briefly(lender.restated(problem.operator, most, problem.flat)).mean
    change = problem.operator.forward(lender.lent(most, briefly)[0] - alone)
    # The share is a regression of the held-out photons on the change.
    score, information = rest(problem.signal(alone) + change / 2)
    weight = information * change.square()
    vote, reach = score * change + weight / 2, problem.reach + TINY
    overall = ((problem.total(vote) + 2) / (problem.total(weight) + 4)).clamp(0, 1)
    vote, weight = (
        window_sum(problem.operator.adjoint(x / reach), WINDOW, axes) for x in (vote, weight)
    )
    share = ((vote + overall / VARIETY**2) / (weight.clamp_min(0) + 1 / VARIETY**2)).clamp(0, 1)
    mean, std = lender.lent(problem.linearise, run)
    found.blend(mean, std, share)
