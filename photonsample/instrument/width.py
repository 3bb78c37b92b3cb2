"""The width of a Gaussian PSF, from the data alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..likelihoods import Likelihood, cutting, rough
from ..likelihoods.pooling import box_sum
from ..methods.chain.driver import sampled
from ..methods.chain.plan import Plan
from ..methods.recorder import Extras
from ..operators import Blur
from ..posterior import Posterior, placed
from ..run.ranks import Ranks
from ..run.runner import Runner
from ..samplers import Kinetic
from ..support import modes, threads
from ..support.copies import clone
from . import points
from .optics import gaussian
from .psf import Prepared
from .setup import note

SIDES = {1: [8192], 2: [192, 192], 3: [32, 64, 64]}  # of the part of the data that is used
NARROWEST, WIDEST = 0.35, 12.0
# A profile's points also differ by Monte Carlo noise, so its deviance counts for less than a χ².
TEMPERATURE = 16.0
FOLDS = 2
SHARE = 0.5  # of the photons, for fitting; more would favour the freedom that a narrow PSF gives
SYSTEMATIC = 0.1  # how far from the truth lines and edges put a width, relative to it


class Width(NamedTuple):
    """An estimate, and the largest width that fits about as well."""

    sigma: float
    error: float
    most: float


class _Profile:
    """How well the image that is fitted under each width predicts held-out photons."""

    def __init__(self, likelihood: Likelihood, boundary: str, runner: Runner) -> None:
        self.boundary, self.runner = boundary, runner
        self.image = rough.rough_image(likelihood)  # of the latest fit
        self.folds = [likelihood.split(SHARE, runner.generator(f"split {k}")) for k in range(FOLDS)]

    def _blurred(self, likelihood: Likelihood, sigmas: Sequence[float]) -> Likelihood:
        twin = clone(likelihood)
        twin.operator = (twin.operator @ Blur(gaussian(sigmas), self.boundary)).to(twin.counts)
        return twin

    def along(self, path: Sequence[Sequence[float]], folds: int) -> np.ndarray:
        """The deviance at each set of widths. Each run goes on from the one before."""
        totals = []
        for fold, (fitted, held) in enumerate(self.folds[:folds]):
            last, row = None, []
            for sigmas in path:
                posterior = Posterior(self._blurred(fitted, sigmas), "log-tv")
                if last:
                    posterior.prior.weight.fill_(last.weight[0])
                # A budget of this size is enough for the compiled step to be used.
                plan = Plan(800, "score", True, Extras(samples=held.scoring_samples))
                chain = Kinetic().start(posterior, 1, last.u if last else None)
                try:
                    last = sampled(f"width {fold}", chain, plan, self.runner)
                    deviance = self._blurred(held, sigmas).held_out_deviance(
                        last.mean, last.samples
                    )
                    self.image = last.mean
                except FloatingPointError:
                    last, deviance = None, torch.full_like(held.counts, 1e9)
                row.append(float(deviance.double().sum()))
            totals.append(row)
        return np.asarray(np.mean(totals, 0))

    def search(self, sigmas: np.ndarray, axes: list[int], widest: float) -> Width:
        """The width along `axes`, with the other widths held."""
        logs, folds = np.arange(math.log(widest), math.log(NARROWEST), -0.3), 1
        while True:
            path = np.tile(sigmas, (len(logs), 1))
            path[:, axes] = np.exp(logs)[:, None]
            scores = self.along(path.tolist(), folds)
            weights = np.exp((scores.min() - scores) / TEMPERATURE)
            mean, step = np.average(logs, weights=weights), logs[0] - logs[1]
            spread = math.sqrt(np.average((logs - mean) ** 2, weights=weights) + step**2 / 12)
            if folds > 1 and (spread > step / 2 or step < 0.03):
                most = logs[scores < scores.min() + 2 * TEMPERATURE].max()
                return Width(math.exp(mean), math.exp(mean) * spread, math.exp(max(most, mean)))
            reach = max(2.5 * spread, step)
            low, high = max(mean - reach, math.log(NARROWEST)), min(mean + reach, math.log(widest))
            logs, folds = np.linspace(high, low, 9), FOLDS


def _brightest_part(likelihood: Likelihood) -> Likelihood:
    shape = likelihood.shape
    sides = [min(n, most) for n, most in zip(shape, SIDES[len(shape)], strict=True)]
    light = box_sum(rough.rough_image(likelihood).square(), min(SIDES[len(shape)]) // 2)
    centre = np.unravel_index(int(light.argmax()), shape)
    starts = [
        min(max(int(c) - s // 2, 0), n - s) for c, s, n in zip(centre, sides, shape, strict=True)
    ]
    return (
        cutting.crop(
            likelihood, tuple([slice(a, a + s)] for a, s in zip(starts, sides, strict=True))
        )
        or likelihood
    )


def fit_blur(likelihood: Likelihood, boundary: str = "reflect", *, seed: int = 0) -> Blur:
    """A Gaussian `Blur` whose width is found from data that has no blur in its operator yet.

    The sharpest features of the scene are taken to be points, lines or edges. `blur.record` has
    `sigma`, its `error` and `at_most`, in pixels. Its `upper_bound` is true if there are no
    point sources, because a narrower PSF and a softer scene then fit as well. A volume gets one
    width along z and one across. A result copies the record to `details["psf"]`.
    """
    return fit_width(likelihood, boundary, seed).blur(boundary)


@modes.plain()
def fit_width(likelihood: Likelihood, boundary: str, seed: int = 0) -> Prepared:
    """The same, as a PSF."""
    likelihood = placed(likelihood)
    if likelihood.space.image != likelihood.shape or likelihood.space.timed:
        raise ValueError("A PSF's width is fitted to one channel of one image or volume.")
    if not likelihood.operator.pixelwise:
        raise ValueError("A PSF's width is fitted to one observation that has no blur yet.")
    if min(float(likelihood.counts.sum()), likelihood.counts.numel()) < 50:
        raise ValueError("There are too few photons or pixels to find a PSF's width. Give it.")
    part = _brightest_part(likelihood)
    runner = Runner(seed, part.counts.device, Ranks(), False, None)
    axes = len(part.shape)
    groups = [list(range(axes))] if axes < 3 else [[1, 2], [0], [1, 2]]
    sigmas, errors, most = np.ones((3, axes))
    with runner.running(), threads.held_back():
        profile = _Profile(part, boundary, runner)
        for group in groups:
            widest = min(max(max(part.shape[axis] for axis in group) / 6, 1), WIDEST)
            sigmas[group], errors[group], most[group] = profile.search(sigmas, group, widest)
        profile.along([most.tolist()], 1)  # the width at which points look like points
    sharper = points.refine(part, profile.image, most, groups[:2], boundary)
    sigmas, errors = sharper or (sigmas, np.hypot(errors, SYSTEMATIC * sigmas))
    values = {"sigma": sigmas, "error": errors, "at_most": np.maximum(most, sigmas + 2 * errors)}
    record = {name: x.tolist() if axes == 3 else float(x[0]) for name, x in values.items()}
    shown = slice(2 if axes == 3 else 1)
    widths = " and ".join(f"{s:.3g} ± {e:.2g}" for s, e in zip(sigmas[shown], errors, strict=False))
    text = f"The PSF's sigma is {widths} pixels{', along z and across' * (axes == 3)}."
    if not sharper:
        text += (
            " No point sources stand out, so this takes lines and edges to be perfectly sharp. "
            f"The data itself gives only an upper bound, of {values['at_most'][-1]:.2g}."
        )
    note(text)
    return Prepared(
        gaussian(sigmas.tolist()),
        {"formula": "gaussian:auto", **record, "upper_bound": not sharper},
    )
