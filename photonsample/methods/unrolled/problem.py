"""What the loop knows of an observation: how light reaches the data, and how noisy that is."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from ...likelihoods import Likelihood
from ...numerics.smoothing import smooth
from ...operators import Operator
from ...priors.learned.network import WAVES

LONG = 20  # iterations of an update that converges slowly
TINY = 1e-30
Linearise = Callable[[Tensor], tuple[Tensor, Tensor]]


def total(x: Tensor, like: Tensor) -> Tensor:
    """The sum of each item of a batch, shaped to multiply `like`."""
    return x.flatten(1).sum(1).view(-1, *[1] * (like.ndim - 1))


class Folded(Operator):
    """`inner`, for images whose two leading axes, of this shape, have been made one."""

    def __init__(self, inner: Operator, lead: tuple[int, ...]) -> None:
        super().__init__()
        self.inner, self.lead, self.pixelwise = inner, lead, inner.pixelwise

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.forward(x.unflatten(0, self.lead)).flatten(0, 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y.unflatten(0, self.lead)).flatten(0, 1)


class Problem:
    """A batch of data, of images shaped like `flat`, which holds each one's rough mean.

    `linearise(signal)` gives the score and the information of each data pixel, where the signal
    is operator(x). `shift` is the background that would be as noisy as all but the image's own
    photons. `correlation`, shaped (batch, axes), is that of the noise in neighbouring pixels.
    `near` gives the signal to take the first step from, given that of `flat`.
    If it is `timed`, the batch is one whole: the frames of a movie, or channels that are mixed.
    """

    iterations = 8  # of each update, as in the training
    brief: Tensor | None = None  # the images for which that many are enough, if others need more
    deep = False  # whether it is of a movie's frames that have each pooled several others

    def __init__(
        self,
        operator: Operator,
        linearise: Linearise,
        shift: Tensor,
        flat: Tensor,
        correlation: Tensor,
        timed: bool = False,
        blurred: bool = True,
        near: Callable[[Tensor], Tensor] = lambda signal: signal,
    ) -> None:
        self.timed, self.pixels = timed, flat.numel() if timed else flat[0].numel()
        self.operator, self.linearise, self.shift = operator, linearise, shift
        self.flat, self.correlation = flat, correlation
        self.axes, self.blurred = flat.ndim - 1, blurred and not operator.pixelwise
        self.reach = self.signal(torch.ones_like(flat))
        self.start, self.projected, trials = self._first_guess(flat, near)
        self.exposure = (trials * self.reach).mean()
        self.grain = self._grain(trials, flat)
        shares, self.passed = self._passband(trials, flat)
        self.slow = shares[..., 0].mean(1) < 0.4  # even broad features hardly reach the data
        if self.blurred:
            self.lengthen(self.slow)
        self.traits = torch.cat([shares, correlation[..., None].expand(len(shares), -1, -1)], -1)

    @classmethod
    def of(cls, likelihood: Likelihood) -> Self:
        """The noise's correlation is that of a camera that shares the image's grid."""
        space, data = likelihood.space, tuple(likelihood.counts.shape)
        offset, least = likelihood.offset, 0.01 * likelihood.least + TINY
        shift, operator = likelihood.clutter() + least, likelihood.operator
        flat = (
            likelihood.levels().expand(space.shape).reshape(-1, *space.shape[-len(space.spatial) :])
        )
        if likelihood.apart > 1:  # here one axis stands for the batch and the channels
            operator = Folded(operator, space.shape[:2])

        def folded(values: Tensor) -> Tensor:
            return values.expand(data).flatten(0, 1) if likelihood.apart > 1 else values

        def linearise(signal: Tensor) -> tuple[Tensor, Tensor]:
            rate = (signal.view(data) if likelihood.apart > 1 else signal) + offset
            score, information = likelihood.linearised(rate.clamp_min_(least))
            return folded(score), folded(information)

        def near(signal: Tensor) -> Tensor:
            own = likelihood.first_signal(signal.view(data))
            return own.expand(data).reshape(signal.shape)

        camera = getattr(likelihood, "calibration", None)
        same = camera and data == space.shape
        linked = [0, 0, 0, *(camera.correlation if camera and same else ())][1 - flat.ndim :]
        whole = space.timed or likelihood.apart < space.lead
        rest = flat.contiguous(), flat.new_tensor([linked]), whole, likelihood.blurred
        return cls(operator, linearise, folded(shift), *rest, near)

    @property
    def by_frame(self) -> bool:
        """Whether each frame of a movie has data of its own, and so its own total."""
        return self.timed and self.reach.shape[:-2] == self.flat.shape[:1]

    def lengthen(self, images: Tensor) -> None:
        """Give the updates of these images, which converge slowly, more iterations."""
        self.slow = self.slow | images.flatten()
        if self.slow.any():
            self.iterations = LONG
            self.brief = (
                None if self.slow.all() else ~self.slow.view(-1, *[1] * (self.reach.ndim - 1))
            )

    def total(self, values: Tensor) -> Tensor:
        """The sum for each image, or for all of a movie, shaped to multiply the batch."""
        sums = values.sum() if self.timed else values.flatten(1).sum(1)
        return sums.view(-1, *[1] * self.axes)

    def mean(self, x: Tensor) -> Tensor:
        """The same for the mean of an image."""
        return self.total(x) / self.pixels

    def signal(self, x: Tensor) -> Tensor:
        """operator(x), which an FFT's round-off can leave a little below zero."""
        return self.operator.forward(x).clamp_min(0)

    def back(self, values: Tensor) -> Tensor:
        """The adjoint, of values that are not negative."""
        return self.operator.adjoint(values).clamp_min(0)

    def _first_guess(
        self, flat: Tensor, near: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A smooth image, the back-projected data, and each data pixel's exposure."""
        signal = near(even := self.signal(flat))
        score, information = self.linearise(signal)
        trials = information * (signal + self.shift)
        weight = self.back(trials * self.reach)
        change = self.operator.adjoint(score * (signal + self.shift) + trials * (signal - even))
        least = 1e-3 * self.mean(weight) + TINY
        pooled = smooth(change, 2.0, self.axes) / (smooth(weight, 2.0, self.axes) + least)
        return (flat + pooled).maximum(0.05 * flat), flat + change / (weight + least), trials

    def _grain(self, trials: Tensor, flat: Tensor) -> Tensor:
        """The share of white noise's variance that survives being back-projected."""
        if not self.blurred:
            return flat.new_ones(())
        signs = torch.empty(trials.shape[not self.timed :], dtype=torch.float32, device="cpu")
        signs = signs.normal_(generator=torch.Generator("cpu").manual_seed(0)).sign_().to(trials)
        noise = self.operator.adjoint(trials.sqrt() * signs)
        return self.total(noise.square()) / self.total(self.back(trials * self.reach))

    def _passband(self, trials: Tensor, flat: Tensor) -> tuple[Tensor, list[Tensor]]:
        """How much of each of `WAVES` reaches the data.

        The first is its amplitude along each axis, shaped (batch, axes, waves). The second has a
        map for each wave, of the logarithm of its power. With no blur there are no maps.
        """
        shares = flat.new_ones(1 if self.timed else len(flat), self.axes, len(WAVES))
        if not self.blurred:
            return shares, []
        whole, maps = trials * self.reach.square(), []
        local = smooth(self.back(whole), 4.0, self.axes)
        local = local + 1e-3 * self.mean(local) + TINY
        for index, frequency in enumerate(WAVES):
            powers = torch.zeros_like(whole)
            for axis, size in enumerate(flat.shape[1:]):
                places = torch.arange(size, device=flat.device).to(flat) + 0.5
                # A whole number of periods suits a mirrored border and a periodic one.
                periods = max(round(frequency * size / 2), 1)
                wave = (places * (2 * math.pi * periods / size)).cos() * 2**0.5
                wave = wave.view(-1, *[1] * (self.axes - 1 - axis)).expand_as(flat)
                power = trials * self.operator.forward(wave.contiguous()).square()
                shares[:, axis, index] = (self.total(power) / self.total(whole)).flatten()
                powers += power / self.axes
            passed = smooth(self.back(powers), 4.0 if index else 10.0, self.axes) / local
            maps.append(passed.clamp_(1e-5, 2).log_().div_(4))
        return shares.sqrt_().clamp_max_(1), maps
