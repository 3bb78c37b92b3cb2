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

TINY = 1e-30
Linearise = Callable[[Tensor], tuple[Tensor, Tensor]]


def total(x: Tensor, like: Tensor) -> Tensor:
    """The sum of each item of a batch, shaped to multiply `like`."""
    return x.flatten(1).sum(1).view(-1, *[1] * (like.ndim - 1))


class Problem:
    """A batch of data, of images shaped like `flat`, which holds each one's rough mean.

    `linearise(signal)` gives the score and the information of each data pixel, where the signal
    is operator(x). `shift` is the background that would be as noisy as all but the image's own
    photons. `correlation`, shaped (batch, axes), is that of the noise in neighbouring pixels.
    If it is `timed`, the batch is the frames of one movie.
    """

    iterations = 8  # of each update, as in the training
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
    ) -> None:
        self.timed, self.pixels = timed, flat.numel() if timed else flat[0].numel()
        self.operator, self.linearise, self.shift = operator, linearise, shift
        self.flat, self.correlation = flat, correlation
        self.axes, self.blurred = flat.ndim - 1, blurred and not operator.pixelwise
        self.reach = self.signal(torch.ones_like(flat))
        self.start, self.projected, trials = self._first_guess(flat)
        self.exposure = (trials * self.reach).mean()
        self.grain = self._grain(trials, flat)
        self.traits = torch.cat([self._passband(trials, flat), correlation[..., None]], -1)

    @classmethod
    def of(cls, likelihood: Likelihood, timed: bool = False) -> Self:
        """One image or movie. The noise's correlation is that of a camera that shares its grid."""
        offset, least = likelihood.offset, 0.01 * likelihood.least + TINY

        def linearise(signal: Tensor) -> tuple[Tensor, Tensor]:
            return likelihood.linearised((signal + offset).clamp_min_(least))

        flat = offset.new_full((1, *likelihood.shape)[timed:], likelihood.level)
        camera = getattr(likelihood, "calibration", None)
        same = camera and likelihood.counts.shape == likelihood.shape
        linked = [0, 0, 0, *(camera.correlation if camera and same else ())][1 - flat.ndim :]
        shift = likelihood.clutter() + least
        rest = flat, flat.new_tensor([linked]), timed, likelihood.blurred
        return cls(likelihood.operator, linearise, shift, *rest)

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

    def _first_guess(self, flat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A smooth image, the back-projected data, and each data pixel's exposure."""
        signal = self.signal(flat)
        score, information = self.linearise(signal)
        trials = information * (signal + self.shift)
        weight = self.back(trials * self.reach)
        change = self.operator.adjoint(score * (signal + self.shift))
        least = 1e-3 * self.mean(weight) + TINY
        pooled = smooth(change, 2.0, self.axes) / (smooth(weight, 2.0, self.axes) + least)
        return (flat + pooled).maximum(0.05 * flat), flat + change / (weight + least), trials

    def _grain(self, trials: Tensor, flat: Tensor) -> Tensor:
        """The share of white noise's variance that survives being back-projected."""
        if not self.blurred:
            return flat.new_ones(())
        signs = torch.empty(trials.shape[not self.timed :], device="cpu")
        signs = signs.normal_(generator=torch.Generator().manual_seed(0)).sign_().to(trials)
        noise = self.operator.adjoint(trials.sqrt() * signs)
        return self.total(noise.square()) / self.total(self.back(trials * self.reach))

    def _passband(self, trials: Tensor, flat: Tensor) -> Tensor:
        """How much of a wave along each axis reaches the data: (batch, axes, waves)."""
        shares = flat.new_ones(1 if self.timed else len(flat), self.axes, len(WAVES))
        whole = self.total(trials * self.reach.square()).flatten()
        for axis, size in enumerate(flat.shape[1:] if self.blurred else ()):
            places = (torch.arange(size, device=flat.device) + 0.5).to(flat)
            for index, frequency in enumerate(WAVES):
                # A whole number of periods suits a mirrored border and a periodic one.
                periods = max(round(frequency * size / 2), 1)
                wave = (places * (2 * math.pi * periods / size)).cos() * 2**0.5
                wave = wave.view(-1, *[1] * (self.axes - 1 - axis)).expand_as(flat)
                power = trials * self.operator.forward(wave.contiguous()).square()
                shares[:, axis, index] = self.total(power).flatten() / whole
        return shares.sqrt_().clamp_max_(1)
