"""The peak that readings with no photon make, where the read noise is well below a photon."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from .line import Line
from .noise import Noise

NARROW = 1 / 3  # of the noise's std at the most; a wider peak may be that of a faint, even light
SHARE = 0.03  # of the readings in the darker half of the image, at least


class Peak(NamedTuple):
    """Its place, its variance, and the std of its place."""

    offset: float
    variance: float
    error: float


def find(noise: Noise, line: Line) -> Peak | None:
    """The lowest clear peak of the histogram, if it is far narrower than the noise."""
    points = noise.points
    dark = points.level <= np.median(points.level)
    values = points.patches.values[dark].ravel()
    values = values[:: len(values) // 2**19 * 2 + 1]
    std = float(np.quantile(noise.share * line.at(points.level[dark]), 0.1)) ** 0.5
    width = max(noise.step, 1e-30) * np.ceil(std / 60 / noise.step) if noise.step else std / 60
    lowest = np.quantile(values, 1e-3, method="lower") - 4.5 * width
    counts = np.histogram(values, lowest + width * np.arange(int(4 * std / width) + 9))[0]
    counts = ndimage.gaussian_filter1d(counts.astype(float), 1.0, mode="constant")
    places, shapes = signal.find_peaks(counts, prominence=0.25 * counts.max())
    if not len(places) or shapes["prominences"][0] < 0.5 * counts[places[0]]:
        return None
    before, top, after = counts[places[0] - 1 : places[0] + 2]
    offset = lowest + width * (
        places[0] + 0.5 + (after - before) / (4 * top - 2 * (before + after))
    )
    below = offset - values[values < offset]
    share, variance = 2 * len(below) / len(values), float(np.mean(below**2)) if len(below) else 0
    # One with no lower flank is a pile at the bottom of the range.
    if share < SHARE or not (width / 2) ** 2 < variance < (NARROW * std) ** 2:
        return None
    # Rounded readings that were filtered make a comb, whose first tooth is no peak.
    if counts[places[0] : places[0] + math.ceil(std / width) + 1].max() > top:
        return None
    return Peak(float(offset), variance / noise.share, variance**0.5 * max(1 - share, 0.2) / 4)
