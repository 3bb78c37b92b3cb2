"""The sampler for a denoiser or a diffusion model. docs/method.md derives it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor

from ..numerics import spectral
from ..numerics.smoothing import smooth
from ..operators.custom import random
from ..priors.denoising import Denoising
from .base import Sampler
from .reverse import reversed_diffusion

STEP, FRICTION = 1.0, 0.5  # in sigmas, and for each step
# Sigma² times the data's precision, at most: for a flat change, and for that of one pixel. Real
# networks grow stripes in what a blur hides unless the first is above 1.
BROAD, FINE = 4.0, 0.7
DARK = {"linear": 1 / 2, "sqrt": 1 / 30}  # of the mean signal: below it, the noise stays the same
TOP, DEGREE = 8.0, 6  # the range of sigma² H that the polynomials cover, and their degree
NUDGE = 0.1  # the size of a probe, in sigmas
LEAN = 20  # after so many probes, a pixel's own variance counts as much as its neighbours'


def _mobility(h: Any) -> Any:
    """The preconditioner, for an eigenvalue h of sigma² H."""
    return 1 / (1 + h)


def _heat(h: Any) -> Any:
    """The std of the noise that goes with it."""
    return ((1 - h).clip(0, None) / (1 + h)) ** 0.5


def _excess(h: Any) -> Any:
    """How far the data narrows the denoiser's spread, with what it knows beyond sigma."""
    return h.clip(1, None) ** -0.5


class Denoised(Sampler):
    """Kinetic Langevin steps on the image plus noise, with the data's force at the denoised image.

    For a Gaussian likelihood with precision H and any prior, that is exact while sigma² H < 1.
    Where the data knows more than that, the chain gets no noise, and the denoiser's spread is
    narrowed to the data's. A step costs one call of the network, and every fourth a second.
    """

    name = "denoised"
    takes = ("denoiser",)
    saved = ("sigmas", "wanted", "probes", "moves")
    batches, noises = True, 2
    binned = traceable = False
    recording, stride, settling, burn_in = 1, 4, 60, None
    noisy: Tensor  # these are on the network's scale; `u` is the last denoised image
    velocity: Tensor
    clean: Tensor
    last: Tensor  # what it was denoised from
    typical: Tensor  # a running mean of the denoised images
    within: Tensor  # the same for the variance of the image given the noisy one
    levels: Tensor  # sigma, for each image
    weight: Tensor  # of each data pixel in H
    stretch: Tensor  # from the network's scale to the image, times sigma and `damping`
    damping: Tensor  # keeps the rows of sigma² H below TOP
    rows: Tensor
    signs: Tensor
    sums: Tensor  # of the images since the last sample, and of their squares, about `centre`
    centre: Tensor
    drawn: Tensor  # the last step's noise
    variance: Tensor  # `within`, with less noise
    reported: Tensor

    def prepare(self) -> None:
        prior, likelihood = self.posterior.prior, self.posterior.likelihood
        assert isinstance(prior, Denoising)
        self.held = (prior,)
        self.probes = self.moves = 0
        # More probes make the std less noisy, and on a small image they cost little.
        self.fewest = min(max(2**19 // math.prod(likelihood.space.image), 16), 120)
        start = self.u / prior.unit
        for name in ("noisy", "clean", "last"):
            self.register_buffer(name, start.clone())
        for name in ("velocity", "signs"):
            self.register_buffer(name, torch.zeros_like(start))
        for name in ("sums", "drawn"):
            self.register_buffer(name, start.new_zeros(2, *start.shape))
        self.register_buffer("centre", self.posterior.image(self.u).clone())
        self.patterns = _patterns(start)
        self.register_buffer("typical", start.mean(0, keepdim=True))
        for name in ("within", "variance", "reported", "stretch", "damping", "rows"):
            self.register_buffer(name, torch.zeros_like(self.typical))
        self.register_buffer("weight", torch.zeros_like(likelihood.counts[None]))
        self.register_buffer("levels", start.new_zeros(len(prior.guess)))
        signal = likelihood.operator(likelihood.levels().expand_as(start[:1]).contiguous())
        self.floor = (
            likelihood.offset + DARK[prior.scale] * signal + 0.01 * likelihood.least + 1e-30
        )
        self.dark = self.posterior.variable(DARK[prior.scale] * likelihood.levels()) / prior.unit
        self.fits = {f: spectral.polynomial(f, TOP, DEGREE) for f in (_mobility, _heat, _excess)}
        self.wanted = self._wanted()
        self._cool(0.0)
        self.noisy += self._sigma() * _white(start)

    def _sigma(self) -> Tensor:
        return self.levels.view(-1, *[1] * (self.u.ndim - 2))

    def _image(self, v: Tensor, variance: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """The mean image for this mean and variance on the network's scale, and its slope."""
        white = self.posterior.image(self.held[0].unit)
        if self.held[0].scale == "linear":
            return v * white, white.expand_as(v)
        # Below zero it goes on in a straight line, as a steeper force would throw the chain about.
        square, below = v.relu().square() + variance, self.dark * (v < 0)
        return (square + 2 * below * v) * white, (square + below.square()).sqrt() * (2 * white)

    def _score(self, x: Tensor) -> Tensor:
        """Of each data pixel. Below the floor, the noise stays that of the floor."""
        likelihood = self.posterior.likelihood
        rate = likelihood.operator.forward(x) + likelihood.offset
        score, information = likelihood.linearised(near := rate.maximum(self.floor))
        return score.addcmul_(information, near - rate)

    def _information(self, x: Tensor) -> Tensor:
        likelihood = self.posterior.likelihood
        rate = likelihood.operator.forward(x) + likelihood.offset
        rate = rate.maximum(self.floor)
        return likelihood.usual_information(rate).maximum(likelihood.linearised(rate)[1])

    def _wanted(self) -> list[float]:
        """Sigma for each image."""
        x, slope = self._image(self.typical.maximum(self.dark))
        information, operator = self._information(x), self.posterior.likelihood.operator
        pixels = x.numel() / len(self.levels)

        def precision(change: Tensor) -> Tensor:
            terms = information * operator.forward(slope * change).square()
            return terms.reshape(len(self.levels), -1).sum(1) / pixels

        most = (precision(torch.ones_like(x)) / BROAD).maximum(precision(_white(x)) / FINE)
        return list(most.clamp_min(1e-12).rsqrt().tolist())

    def _cool(self, done: float) -> None:
        """Set sigma for this share of the way from the largest, and H for the typical image."""
        prior, operator = self.held[0], self.posterior.likelihood.operator
        first = [max(min(prior.most, 4 * s), s) if not prior.blind else s for s in self.wanted]
        pairs = zip(first, self.wanted, strict=True)
        self.sigmas = [prior.nearest(high * (low / high) ** done) for high, low in pairs]
        before = self._sigma().clone()
        self.levels.copy_(self.levels.new_tensor(self.sigmas))
        if done:
            self.noisy.copy_(self.clean + (self.noisy - self.clean) * (self._sigma() / before))
        x, slope = self._image(self.typical.maximum(self.dark), self.variance)
        self.weight.copy_(self._information(x))
        self.stretch.copy_(slope * self._sigma())
        self.rows.copy_(self._precision(torch.ones_like(x)).clamp_min(0))
        self.damping.fill_(1)
        if not operator.pixelwise:
            self.damping.copy_((TOP / self.rows).clamp_max(1).sqrt())
            self.stretch.mul_(self.damping)
            # Neighbours that are damped less can still lift a row above the top.
            over = (0.97 * TOP / self._precision(torch.ones_like(x)).clamp_min(1e-30)).clamp_max(1)
            self.damping.mul_(over)
            self.stretch.mul_(over)

    def _precision(self, v: Tensor) -> Tensor:
        """sigma² H v."""
        operator = self.posterior.likelihood.operator
        return operator.adjoint(self.weight * operator.forward(self.stretch * v)) * self.stretch

    def _through(self, *terms: tuple[Callable, Tensor]) -> Tensor:
        """The sum of each function of sigma² H, times its vector."""
        if self.posterior.likelihood.operator.pixelwise:
            first, *others = (function(self.rows) * vector for function, vector in terms)
            return sum(others, first)
        fitted = [(self.fits[function], vector) for function, vector in terms]
        return spectral.applied(self._precision, TOP, fitted) * self.damping

    def kernel(self, noise: Tensor) -> None:
        prior, sigma = self.held[0], self._sigma()
        self.last.copy_(self.noisy)
        self.clean.copy_(prior.denoise(self.noisy, self.sigmas, self.levels))
        x, slope = self._image(self.clean, self.variance)
        operator = self.posterior.likelihood.operator
        if operator.pixelwise:  # the score's mean over what the denoiser leaves open
            spread = slope * self.variance.sqrt()
            score = (self._score(x + spread) + self._score(x - spread)) / 2
        else:
            score = self._score(x)
        pull = operator.adjoint(score) * slope
        force = ((self.clean - self.noisy) / sigma + pull * sigma) * (STEP * self.damping)
        # BAOAB as Grønbech-Jensen and Farago write it, which needs only one pass through H.
        keep, fresh = math.exp(-FRICTION), math.sqrt(-math.expm1(-2 * FRICTION))
        heat = (noise[0] + self.drawn[0]) * fresh
        change = self._through((_mobility, force * (1 + keep)), (_heat, heat))
        self.noisy.addcmul_(self.velocity.mul_(keep).add_(change, alpha=STEP / 2), sigma)
        self.drawn.copy_(noise)
        self.u.copy_(self.posterior.variable(x.clamp_min(0)))
        self.sums[0].add_(x.sub_(self.centre))
        self.sums[1].addcmul_(x, x)
        self.moves += 1

    def _probe(self, gain: float) -> Tensor:
        """Update `within`, by Hutchinson's estimate of the diagonal of the denoiser's Jacobian.

        In a cycle of 16 probes the signs of near pixels are orthogonal, so their terms cancel.
        Returns the denoiser's response, which is a random error with about the right broad parts.
        """
        if self.probes % 16 == 0:
            self.signs.copy_(self.drawn[1].sign())
        signs, sigma = self.signs * self.patterns[self.probes % 16], self._sigma()
        nudged = self.last + NUDGE * sigma * self._through((_excess, signs))
        response = (
            self.held[0].denoise(nudged, self.sigmas, self.levels, True) - self.clean
        ) / NUDGE
        diagonal = self._through((_excess, response)) * signs * sigma
        self.within.lerp_(diagonal.mean(0, keepdim=True), gain)
        self.probes += 1
        # Few probes leave noise, so each pixel leans on its neighbours.
        around = smooth(self.within, 1.0, len(self.posterior.likelihood.space.spatial)).clamp_min(0)
        own = around.lerp(self.within, 1 / (1 + LEAN * gain))
        self.variance.copy_(own.maximum(0.2 * around + 1e-4 * sigma.square()))
        return response

    def adapt(self, steps: int, total: int) -> int:
        self.typical.lerp_(self.clean.mean(0, keepdim=True), 0.4)
        if late := steps > total / 2:
            self._probe(1 / (self.probes + 1))
        else:
            self.wanted = self._wanted()
        self._cool(min(2 * steps / total, 1))
        self._averages()
        return int(late)

    def freeze(self) -> None:
        self.probes = 0

    def _averages(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the denoised images since the last call."""
        shift, square = self.sums / max(self.moves, 1)
        self.centre += shift
        self.sums.zero_()
        self.moves = 0
        return self.centre.clamp_min(0), square - shift.square()

    def sample(self, generator: torch.Generator, kept: bool) -> Tensor:
        prior, error = self.held[0], self._probe(1 / (self.probes + 1))
        if kept and not (prior.sigma or prior.blind):
            drawn = reversed_diffusion(prior, self.last, self.clean, self.sigmas, generator)
            error = self._through((_excess, drawn - self.clean))
        elif kept:  # it knows one sigma, so white noise makes up the variance
            seen = smooth(error.square(), 2.0, len(self.posterior.likelihood.space.spatial))
            white = torch.empty_like(error).normal_(generator=generator)
            error += self._through((_excess, white * (self.variance - seen).clamp_min(0).sqrt()))
        rest = 0.0 if kept else (self.variance - error.square()).mean()
        return self._image(self.clean + error, rest)[0].clamp_min(0)

    def conditional(self) -> tuple[Tensor, Tensor]:
        self.typical.lerp_(self.clean.mean(0, keepdim=True), 1 / self.probes)
        # The recorder adds these up, and their mean should be the latest and best estimate.
        total = self.probes * self.variance * self._image(self.typical, self.variance)[1].square()
        (mean, spread), share = self._averages(), total - self.reported
        self.reported.copy_(total)
        return mean, spread + share

    def virial(self) -> Tensor:
        return self.u.new_ones(())

    def summary(self) -> dict[str, float]:
        return {"sigma": max(self.sigmas), "peak": self.held[0].peak or 0.0}


def _white(like: Tensor) -> Tensor:
    """Noise with a variance of 1, the same each time."""
    return (random(tuple(like.shape), like.device).to(like) - 0.5) * 12**0.5


def _patterns(like: Tensor) -> Tensor:
    """Hadamard's 16, on blocks of 4 x 4 pixels that each slice and channel shifts."""
    places: list[Any] = [
        np.arange(n).reshape(-1, *[1] * k) for k, n in enumerate(like.shape[:0:-1][:3])
    ]
    column, row, depth = (*places, 0, 0)[:3]
    index = (row + 2 * (depth & 1)) % 4 * 4 + (column + (depth & 2)) % 4
    return like.new_tensor(hadamard(16)[:, index], dtype=torch.int8)
