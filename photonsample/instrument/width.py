"""The width of a Gaussian PSF, from the data alone."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..likelihoods import Likelihood, cutting
from ..methods.evidence import narrow, quick_image, telling_part
from ..operators import Blur
from ..posterior import placed
from ..run.ranks import Ranks
from ..run.runner import Runner
from ..support import modes, threads
from ..support.copies import clone
from . import points
from .optics import gaussian
from .psf import Prepared
from .setup import note

GUESS, SPREAD = math.log(3.5), 1.0  # of the logarithm of a width, in pixels
SYSTEMATIC = 0.1  # how far from the truth lines and edges put a width, relative to it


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
    runner, axes = (
        Runner(seed, likelihood.counts.device, Ranks(), False, None),
        len(likelihood.shape),
    )
    sigmas, errors, most = np.ones((3, axes))

    def blurred(data: Likelihood, widths: Sequence[float]) -> Likelihood:
        twin = clone(data)
        twin.operator = (twin.operator @ Blur(gaussian(widths), boundary)).to(twin.counts)
        return twin

    def model(group: list[int], log: float) -> Likelihood:
        if log > math.log(max(max(part.shape[axis] for axis in group) / 4, 4)):
            raise ValueError("The PSF is wider than the image.")
        return blurred(part, [math.exp(log) if k in group else s for k, s in enumerate(sigmas)])

    window = telling_part(likelihood, blurred(likelihood, [2.0] * axes))
    part = (window and cutting.crop(likelihood, window)) or likelihood
    groups = [list(range(axes))] if axes < 3 else [[1, 2], [0]]
    with runner.running(), threads.held_back():
        for group in groups:
            found = narrow(partial(model, group), GUESS, SPREAD, runner, 9)
            sigmas[group], most[group] = np.exp([found.mean, found.most])
            errors[group] = sigmas[group] * math.hypot(found.std, SYSTEMATIC)
        # A narrower PSF predicts stars almost as well, so they are fitted as the points they are.
        image = quick_image(blurred(part, most.tolist()), runner, learned=False)
    sharper = points.refine(part, image, most, groups, boundary)
    sigmas, errors = sharper or (sigmas, errors)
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
