"""Readings that pile up at the bottom of the range.

Pixels with no photon and no read noise do that, and so does noise that was cut off. The histograms
of the dark patches, at each brightness, tell which it is, and how much is hidden.
"""

from typing import NamedTuple

import numpy as np

from .line import Line, Points

FEWEST = 25  # readings in a pile
GROUPS, BINS, GRID = 8, 24, 256
MATTERS = 0.1  # photons a pixel that the cut adds in the dark; one frame tells the offset no better
STARTS = ((0.7, 0.7), (0.3, 1.1))  # slope and read noise, over variance by mean
SURE = 25.0  # the deviance by which a cut must beat true zeros


class Cut(NamedTuple):
    """The line's slope, the offset and the read noise's variance, in detector units."""

    slope: float
    offset: float
    variance: float


def pile(data: np.ndarray) -> float | None:
    """The lowest reading, if there are far more of it than of the next."""
    lowest = np.fmin.reduce(data, None)
    following = np.fmin.reduce(data, None, where=data > lowest, initial=np.inf)
    count, beside = ((data == value).sum() for value in (lowest, following))
    piled = count >= FEWEST and count > 1.3 * beside + 4 * beside**0.5 > 0
    return float(lowest) if piled else None


def hidden(edge: float, offset: float, noise: float) -> float:
    """What a cut at `edge` adds to the mean reading in the dark."""
    from scipy.special import ndtr

    z = (edge - offset) / max(noise, 1e-30)
    return float((edge - offset) * ndtr(z) + noise * np.exp(-min(z * z, 1e3) / 2) / 2.5066)


def _chances(cut: Cut, excess: float, rates: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Of a reading between each pair of edges, and beyond both ends, at each rate."""
    gain, noise = cut.slope / excess, cut.variance**0.5
    start = -6 * noise - gain
    top = rates[:, None] + 7 * (excess * rates[:, None]) ** 0.5 + 8 * excess
    width = (gain * top - 2 * start) / GRID
    waves = 2j * np.pi * np.fft.rfftfreq(GRID) / width
    photon = (1 + waves * gain * (excess - 1 + 1e-6)) ** (-1 / (excess - 1 + 1e-6))
    logs = rates[:, None] * (photon - 1) + waves**2 * (cut.variance + width**2) / 2 + waves * start
    below = np.fft.irfft(np.exp(logs)).cumsum(1)
    places = cut.offset + start + width * (np.arange(GRID) + 0.5)
    sums = [np.interp(edges, *pair) for pair in zip(places, below, strict=True)]
    return np.diff(sums, prepend=0, append=1).clip(1e-9)


def fit(
    points: Points, line: Line, clear: Line | None, bottom: float, step: float, known: Cut
) -> Cut | None:
    """The noise behind the cut, or None if the pile is of true zeros.

    `clear` is the line through the patches that are not cut. `known` has NaN for what is not.
    """
    from scipy.optimize import least_squares

    patches = points.patches
    dark = (points.level - bottom < 4 * line.at(points.level) ** 0.5) & (line.trust > 0.98)
    chosen = np.flatnonzero(dark)[np.argsort(points.level[dark])]
    if len(chosen) < 3 * GROUPS:
        return None
    # Groups are narrow in brightness, as any spread within one would pass for noise.
    levels = points.level[chosen]
    cuts = levels.searchsorted(np.linspace(levels[0], levels[-1 - len(levels) // 100], GROUPS + 1))
    parts = [part for part in np.split(chosen, cuts[1:-1]) if len(part) >= 3]
    groups = [patches.values[part].ravel()[::3] - bottom for part in parts]
    means = np.array([group.mean() for group in groups])
    if not means.all():
        groups, means = [group for group in groups if group.any()], means[means > 0]
    if not len(groups):
        return None
    unit = float(np.sum([group.var() for group in groups]) / means.sum())
    edges = np.linspace(0, 1, BINS) ** 1.5 * (means[-1] + 3 * (unit * means[-1]) ** 0.5 + 2 * unit)
    edges = np.unique(edges // step + 0.5) * step if step else edges + 0.03 * unit
    counts = np.array([np.bincount(edges.searchsorted(x), None, len(edges) + 1) for x in groups])
    # No model fits a real histogram to better than a few per cent.
    counts = counts * min(3 * patches.pixels / patches.values.shape[1], 18_000 / counts.sum())

    def best(given: Cut, slope: float, noise: float) -> tuple[Cut, float]:
        free = np.isnan(given)

        def cut(x: np.ndarray) -> Cut:
            return Cut(*np.where(free, [unit * x[0], unit * x[1], (unit * x[2]) ** 2], given))

        def misfit(x: np.ndarray) -> np.ndarray:
            due = _chances(cut(x), x[3], np.exp(x[4:]), edges) * counts.sum(1, keepdims=True)
            off = (cut(x).slope / clear.slope - 1) / (clear.error + 0.03) if clear else 0
            return np.r_[2 * (np.sqrt(counts + 0.25) - np.sqrt(due + 0.25)).ravel(), off]

        low, high = [0.05, -20, 0, 1], [5, 5, 10, 2]
        start = np.r_[slope, 0, noise, 1.3, np.log(means / unit / slope**0.5)]
        bounds = np.r_[low, [-12] * len(means)], np.r_[high, [6] * len(means)]
        found = least_squares(misfit, start, bounds=bounds, ftol=3e-3, max_nfev=15)
        return cut(found.x), 2 * found.cost

    known = known._replace(offset=known.offset - bottom)
    fits = [best(known, *start) for start in STARTS[: 1 + np.isnan(known.slope)]]
    cut, deviance = min(fits, key=lambda pair: pair[1])
    if hidden(-step / 2, cut.offset, cut.variance**0.5) < MATTERS * cut.slope:
        return None
    zeros = best(Cut(known.slope, 0.0, 0.0), 1, 0.7)[1]
    sure = zeros - deviance > SURE * max(deviance / counts.size, 1)
    return cut._replace(offset=cut.offset + bottom) if sure else None
