"""Does the data look like data that the model would make? If not, where, and why?"""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..likelihoods import Camera, Geometric, Likelihood, cutting
from ..likelihoods.pooling import Windows
from ..space import means
from ..support import memory
from .agreement import disagreement
from .misfit import refitted

# Among many pixels even a harmless misfit is significant, so a warning also needs a size.
SIGNIFICANT = 5.0  # stds of the replicates
DISPERSION = (0.65, 1.25)  # a prior that is rougher than the truth brings it down to 0.75
SHAPE = 0.1
FALSE_ALARM = 0.002  # the chance that any window of an exact model passes the threshold
LOCAL = 0.05  # the least relative error of a window's photons that is worth a warning
HAZE = 0.3  # of the image's mean: how much light a prior may put on a dark ground
PIXELS = 2**15  # that replicates are drawn at, and above which windows overlap less
OPTICS = ("psf", "boundary")
VAGUE = ("prior", "unclear")  # causes that a run which has not converged can mimic
REPLICATES = 12
FEW = 30  # photons; so few cannot outvote a prior, or show the shape of a PSF


@dataclass(frozen=True)
class Spot:
    """The window whose photons differ most from those expected.

    `stds` is the size of that difference, with its sign, and `limit` the size that chance allows.
    """

    centre: list[int]
    width: int
    seen: float
    expected: float
    stds: float
    limit: float


@dataclass(frozen=True)
class Fit:
    """`cause` is the likeliest one, or None if the data fits. docs/error-bars.md has the rest."""

    ok: bool
    dispersion: float
    shape: float
    spot: Spot
    cause: str | None
    observation: int | None = None  # which of several it is about, counting from 1


class Scatter(NamedTuple):
    """The dispersion and the shape of `_against_replicates`, and whether each is amiss."""

    dispersion: float
    shape: float
    noisy: bool
    gapped: bool


def check(data: Likelihood, mean: Tensor, sample: Tensor, generator: torch.Generator) -> list[Fit]:
    """Look for misfit across each of its `images` with one sample, and locally with the mean."""
    if data.apart and data.counts[(0,) * data.apart].numel() > PIXELS:
        images = data.images()
        pair = (x.reshape(len(images), *images[0].shape) for x in (mean, sample))
        return [check(one, x, y, generator)[0] for one, x, y in zip(images, *pair, strict=True)]
    parts = [_check(part, mean, sample, generator) for part in data.parts()]
    found = []
    for at, *fits in zip(np.ndindex(data.shape[: data.apart]), *parts, strict=True):
        worst = max(range(len(fits)), key=lambda i: (not fits[i].ok, abs(fits[i].spot.stds)))
        fit = replace(fits[worst], observation=worst + 1 if len(fits) > 1 else None)
        unexplained = len(fits) > 1 and fit.cause in (None, "gain", *VAGUE, *OPTICS)
        if unexplained and (cause := disagreement(data.cut(at) if at else data, mean[at])):
            fit = replace(fit, ok=False, cause=cause)
        found.append(fit)
    return found


def _check(data: Likelihood, mean: Tensor, sample: Tensor, generator: torch.Generator) -> list[Fit]:
    rate, bare, count = data.bare_rate(mean), data.bare_rate(sample), data.counts.numel()
    some, places = data, None
    if count > PIXELS and not data.apart:
        places = torch.randint(count, (PIXELS,), generator=generator, device=rate.device)
        some, bare = cutting.sample_of(data, places), bare.take(places)
    scatters = [Scatter(1.0, 0.0, False, False)] * math.prod(data.shape[: data.apart])
    scatters = _against_replicates(some, bare, generator) if data.replicable else scatters
    if any(one.noisy and one.dispersion > 1 for one in scatters):
        # An approximate sample can miss bright data by itself, so the mean has to agree. With
        # no blur the mean may follow the noise, and then only counts if the sample adds more.
        trusted = data.familiar and not data.blurred
        owns = _against_replicates(some, rate if places is None else rate.take(places), generator)
        scatters = [
            one._replace(
                dispersion=max(own.dispersion, 1.0), noisy=own.noisy and own.dispersion > 1
            )
            if one.noisy
            and one.dispersion > 1 + own.dispersion * (trusted and own.dispersion < DISPERSION[0])
            else one
            for one, own in zip(scatters, owns, strict=True)
        ]
    memory.release(mean.numel())
    fits = []
    images = zip(
        np.ndindex(data.shape[: data.apart]), scatters, worst_windows(data, rate), strict=True
    )
    for at, scatter, spot in images:
        cause = None
        if scatter.noisy or scatter.gapped or abs(spot.stds) > spot.limit:
            cause = _cause(data.cut(at) if at else data, mean[at], rate[at], scatter, spot)
        fits.append(Fit(cause is None, scatter.dispersion, scatter.shape, spot, cause))
    return fits


def _cause(
    data: Likelihood, mean: Tensor, rate: Tensor, scatter: Scatter, spot: Spot
) -> str | None:
    dispersion, _, noisy, gapped = scatter
    cause = None
    # Extra noise everywhere makes the worst window worse too.
    if abs(spot.stds) > spot.limit * (max(dispersion, 1) ** 0.5 if noisy else 1):
        cause = _local_cause(data, rate, spot)
    elif noisy:
        blame = "prior" if data.operator.pixelwise else "psf"
        cause = "gain" if _is_white(data, rate) else blame
    if cause in OPTICS and _fits_with_no_prior(data, mean):
        cause = "unclear"
    if gapped and cause != "exposure":
        cause = "gain"
    if cause == "gain" and isinstance(data, Camera):
        cause = "calibration"
    return cause


def _fits_with_no_prior(data: Likelihood, x: Tensor) -> bool:
    """If some image explains the data, nothing tells a fault of the optics from the prior's."""
    (spot,) = worst_windows(data, data.bare_rate(refitted(data, x)))
    return abs(spot.stds) < spot.limit - 1


def _value_shares(data: Likelihood, count: int, top: int = 1000) -> Tensor:
    """How often each whole number occurs in each of so many images."""
    values = data.trials if isinstance(data, Geometric) else data.counts
    bins = values.clamp(0, top).round_().int().masked_fill_(data.trials == 0, top + 1)
    bins = bins.reshape(count, -1) + (top + 2) * torch.arange(count, device=bins.device)[:, None]
    seen = bins.flatten().bincount(minlength=count * (top + 2)).view(count, -1)[:, :-1]
    return seen.float() / seen.sum(1, keepdim=True)


def _against_replicates(
    data: Likelihood, bare: Tensor, generator: torch.Generator
) -> list[Scatter]:
    """The dispersion is the data's deviance over that of replicates.

    The shape is the total variation between the histograms of values, less what the replicates
    show among themselves. A gain leaves gaps in that histogram, even where the image has absorbed
    the extra noise.
    """
    bare, count = bare.clamp_min(1e-30), math.prod(data.shape[: data.apart])
    rate, deviances, histograms = bare.clamp_min(data.least), [], []
    # A camera's calibration can be wrong in the dark parts or in the bright ones alone.
    camera = data.calibration if isinstance(data, Camera) else None
    groups = rate.reshape(count, -1).argsort().tensor_split(3, 1) if camera else None

    def sums(one: Likelihood) -> Tensor:
        values = one.deviance(rate).reshape(count, -1)
        parts = [values] if groups is None else [values.gather(1, group) for group in groups]
        return torch.stack([part.sum(1) for part in parts], 1)

    for _ in range(REPLICATES):
        replicate = data.replicate(bare, generator)
        deviances.append(sums(replicate))
        histograms.append(_value_shares(replicate, count))
    expected, observed = torch.stack(deviances, 2), sums(data) / (camera.share if camera else 1)
    worst = ((observed + 1) / (expected.mean(2) + 1)).log().abs().argmax(1, keepdim=True)
    expected, observed = (
        expected.take_along_dim(worst[..., None], 1)[:, 0],
        observed.gather(1, worst)[:, 0],
    )
    shares, own, due = torch.stack(histograms), _value_shares(data, count), expected.mean(1)
    usual = shares.mean(0)
    # A replicate is part of the mean that it is compared with, and the data is not.
    chance = (shares - usual).abs().sum(2).mean(0) * ((REPLICATES + 1) / (REPLICATES - 1)) ** 0.5
    shape = ((own - usual).abs().sum(1) - chance).clamp_min(0) / 2 * (not camera)
    dispersion = observed / due.clamp_min(1e-30)
    # A few replicates can understate the spread, which is never below that of a χ².
    spread = expected.std(1).maximum((2 * due).sqrt()).clamp_min(2)
    noisy = (observed - due).abs() > SIGNIFICANT * spread
    noisy &= ~((dispersion > DISPERSION[0]) & (dispersion < DISPERSION[1]))
    unused, by_chance = ((usual * (one == 0)).sum(-1) for one in (own, shares))
    gapped = (shape > SHAPE) & (unused > SHAPE / 2 + 2 * by_chance.amax(0))
    return list(map(Scatter, *(one.tolist() for one in (dispersion, shape, noisy, gapped))))


def worst_windows(data: Likelihood, rate: Tensor, lenient: bool = True) -> list[Spot]:
    """Scan each image's windows of 1, 3, 7, 15 ... pixels a side with a likelihood-ratio test.

    If `lenient`, a misfit that is small, or that a prior's haze explains, does not count. If not, a
    single pixel under a blur does not, as no scene could cause it.
    """
    expected, lead = data.expected(rate), data.apart
    image, count = expected.shape[lead:], math.prod(expected.shape[:lead])
    widths = [2**k - 1 for k in range(1, max(image).bit_length() + 1)]
    widths = widths[data.blurred and not lenient :] or widths
    limit = -NormalDist().inv_cdf(min(FALSE_ALARM / (4 * math.prod(image)), 0.01))
    # A tile's prior is that of the whole image, whose level it has.
    flat = data.operator(data.levels().expand(data.shape).contiguous())
    haze = HAZE * means(flat[None], lead).maximum(means((rate - data.offset)[None], lead))
    haze = haze.view(haze.shape + (1,) * len(image))
    darkest, rows = data.expected((rate - haze).clamp_min_(data.offset)), []
    surprise = data.window_test(rate)
    for width in widths:
        memory.release(rate.numel())
        stride = max((width + 1) // 4, 1) if math.prod(image) > PIXELS else 1
        sums = Windows(expected.shape, width, stride, lead)
        seen, due = sums(data.counts), sums(expected)
        score = surprise(seen, due, sums)
        if lenient:
            harmless = (seen < (1 + LOCAL) * due) & (seen >= (1 - LOCAL) * sums(darkest))
            score.masked_fill_(harmless, 0)
        best = score.reshape(count, -1).argmax(1, keepdim=True)
        found = torch.cat([x.reshape(count, -1).gather(1, best) for x in (score, seen, due)], 1)
        places = np.transpose(np.unravel_index(best[:, 0].tolist(), score.shape[lead:])) * stride
        rows.append(
            [
                Spot(centre, width, own, rest, math.copysign(math.sqrt(2 * top), own - rest), limit)
                for centre, (top, own, rest) in zip(places.tolist(), found.tolist(), strict=True)
            ]
        )
    return [max(spots, key=lambda spot: abs(spot.stds)) for spots in zip(*rows, strict=True)]


def _is_white(data: Likelihood, rate: Tensor) -> bool:
    """Whether neighbouring residuals are unrelated, as noise is and a wrong model is not."""
    residual = data.residual(rate.clamp_min(data.least or 1e-30))
    residual, seen = (residual - residual.mean()).flatten(), (data.trials > 0).expand_as(rate)
    if 4 * (seen.flatten()[1:] & seen.flatten()[:-1]).sum() < seen.sum():  # too few neighbours
        return False
    linked = data.calibration.correlation[-1:] if isinstance(data, Camera) else ()
    return float(residual[1:] @ residual[:-1]) < (0.15 + sum(linked)) * float(residual @ residual)


def _local_cause(data: Likelihood, rate: Tensor, spot: Spot) -> str:
    half, place = spot.width // 2, tuple(spot.centre)
    window = tuple(slice(max(at - half, 0), at + half + 1) for at in place)
    flat = data.operator(rate.new_ones(data.shape))
    given = float(data.expected(data.offset.expand_as(rate))[window].sum())
    if spot.stds > 0 and not float(flat[window].max()) > 1e-6 * float(flat.max()):
        return "exposure"
    if spot.stds < 0 and spot.width > 1 and given > (spot.seen + spot.expected) / 2:
        return "floor" if data.floor - data.least > float(data.background.mean()) else "background"
    if spot.width == 1 and not _has_company(data, spot):
        return "hot pixel" if spot.stds > 0 else "dead pixel"
    if data.operator.pixelwise or max(spot.seen, spot.expected) < FEW:
        return "prior"
    # Light that wraps around, or is lost, at the border makes a slope look unlike itself there.
    if tuple(rate.shape) == data.shape and any(
        min(at, size - 1 - at) <= half + 1 < size // 4
        for at, size in zip(place, rate.shape, strict=True)
    ):
        return "boundary" if data.operator.boundaries - {"reflect"} else "psf"
    return "psf"


def _has_company(data: Likelihood, spot: Spot) -> bool:
    """Whether a pixel's neighbours share its fault, as they do when the PSF is to blame."""
    around = tuple(slice(max(at - 1, 0), at + 2) for at in spot.centre)
    counts = data.counts[around].flatten()
    if len(counts) == 1:
        return False
    others = counts.sort().values
    if spot.stds > 0:
        return float(others[-2]) > 0.25 * spot.seen + 1
    return float(others[1]) < 4 * spot.seen + 1


CAUSES = {
    "gain": "the data is not in photons. Check the gain and offset, or use ps.Camera or "
    "--model camera",
    "calibration": "the camera's gain, read noise or excess noise is wrong",
    "psf": "the PSF is wrong there. Check its width and its wings",
    "boundary": 'the scene goes on past the border. Use the boundary "reflect"',
    "background": "the background is too high. Check its level and its units",
    "floor": "the floor outshines the data. Lower it, or leave it out",
    "exposure": "photons arrived where the exposure is zero. Mask them, or give a background",
    "hot pixel": "a hot pixel or a cosmic ray. Mask it",
    "dead pixel": "a dead pixel. Mask it",
    "unclear": "none stands out. The image is smoother there than the data, which the prior can "
    "cause as well as a fault in the model of the instrument. Compare another prior",
    "scenes": "the observations do not show one scene, or differ in exposure or position. For a "
    "result of each, run them apart, as --each does",
    "variable": "a source's brightness differs between the observations, and the image has its "
    "mean. To follow it, run them apart, as --each does",
    "prior": "the prior is too strong for this feature. Try another, or a lower weight",
}


def advice(fit: Fit, misfit: float = 0.0) -> str:
    """What to tell the user when the check fails, and a `misfit` was then counted as noise."""
    assert fit.cause
    spot, signs = fit.spot, []
    if abs(spot.stds) > spot.limit:
        where = f"in the window of {spot.width} pixels around" if spot.width > 1 else "at the pixel"
        digits = 0 if spot.expected >= 100 else 2
        signs.append(
            f"{where} {tuple(spot.centre)} there are {spot.seen:.0f} photons where "
            f"{spot.expected:.{digits}f} are expected, which is {abs(spot.stds):.1f} stds off"
        )
    if not DISPERSION[0] < fit.dispersion < DISPERSION[1]:
        signs.append(f"the data scatters {fit.dispersion:.2f} times as much as expected")
    if fit.shape > SHAPE:
        signs.append(f"its histogram of values is {fit.shape:.0%} off")
    subject = f"Observation {fit.observation}" if fit.observation else "The data"
    return (
        f"{subject} does not fit the model. The likeliest cause: {CAUSES[fit.cause]}. "
        f"The signs: {'; '.join(signs) or 'opposite residuals'}. The residual map shows more."
        + f" The misfit, {misfit:.0%} of the light, is counted as noise, so the image is softer."
        * (misfit > 0)
    )
