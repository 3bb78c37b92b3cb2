"""Raw readings, cut into small patches, each with its mean and its power at every frequency."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

MOST_PATCHES = 2**14
NULL = 0.01  # a filter's power is not known where it is below this
AXIAL = 0.1


def band_for(spectrum: np.ndarray | float) -> float:
    """The share of the frequencies that noise is measured at. A filter empties the highest."""
    return 0.5 if np.ndim(spectrum) else 0.35


@functools.cache
def cosines(size: int, tapered: bool) -> np.ndarray:
    """The rows of a cosine transform. A taper keeps a bright edge out of the high frequencies."""
    places = np.pi * (np.arange(size) + 0.5) / size
    rows = np.cos(np.arange(size)[:, None] * places)
    if tapered and size > 1:
        taper = np.sin(places)
        rows = rows * taper
        rows[1:] -= rows[1:].sum(1, keepdims=True) * taper / taper.sum()
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def planes_of(readings: np.ndarray) -> np.ndarray:
    """Shaped (plane, row, column). Data that is too narrow for a patch is one long row."""
    line = readings.ndim == 1 or min(readings.shape[-2:]) < 8
    return readings.reshape((1, 1, -1) if line else (-1, *readings.shape[-2:]))


def _median(x: np.ndarray) -> np.ndarray:
    """Over about 7 patches a side, one axis at a time."""
    for axis in (1, 2):
        pads = [(3 * (k == axis),) * 2 for k in range(3)]
        x = np.sort(sliding_window_view(np.pad(x, pads, "reflect"), 7, axis))[..., 3]
    return x


@dataclass(frozen=True)
class Patches:
    """One row for each patch, in detector units."""

    mean: np.ndarray
    near: np.ndarray  # the median of the means around
    power: np.ndarray  # (patch, frequency)
    values: np.ndarray  # (patch, pixel), of the first plane of a pair
    shape: tuple[int, int]
    tapered: bool
    pixels: float  # how many each patch stands for
    paired: bool

    @classmethod
    def of(cls, readings: np.ndarray, side: int = 8, tapered: bool = True, lag: int = 1) -> Self:
        """Patches that hold a NaN are left out, so there may be none.

        The power is that of the difference of planes `lag` apart, if there are several. That
        drops what they share, which for repeats is the scene.
        """
        planes = planes_of(readings)
        shape = (1, 4 * side) if planes.shape[1] == 1 else (side, side)
        short = [(0, max(0, n - m)) for n, m in zip((1, *shape), planes.shape, strict=True)]
        paired, most = len(planes) > 1, MOST_PATCHES * 64 // side**2
        firsts = np.arange(0, max(len(planes) - lag, 1), 2)
        firsts = firsts[:: -(-len(firsts) * planes[0].size // (most * side**2 // 2))]
        step = max(3 * side // 8, round((len(firsts) * planes[0].size / most) ** 0.5))
        rows = np.kron(*(cosines(n, tapered) for n in shape))
        weights = rows[0] ** 2

        def windows(chosen: np.ndarray) -> np.ndarray:
            padded = np.pad(chosen, short, constant_values=np.nan)
            cut = sliding_window_view(padded, shape, (1, 2))[:, ::step, ::step]
            return cut.reshape(*cut.shape[:3], -1)

        values = noise = windows(planes[firsts])
        mean = values @ weights
        if paired:
            others = windows(planes[firsts + lag])
            mean, noise = (mean + others @ weights) / 2, (values - others) / 2**0.5
        good = np.isfinite(mean)
        power = np.square(noise.reshape(-1, len(rows)) @ rows.T).reshape(noise.shape)
        near = _median(np.where(good, mean, np.median(mean[good]))) if good.any() else mean
        pixels = min(np.prod(np.minimum(shape, step)), 1 / (weights**2).sum())
        kept = (x[good] for x in (mean, near, power, values))
        return cls(*kept, shape, tapered, float(pixels), paired)  # type: ignore[call-arg]

    @property
    def radius(self) -> np.ndarray:
        """Of each frequency, as a share of the Nyquist frequency."""
        down, across = (np.arange(n) / n for n in self.shape)
        return np.hypot(down[:, None], across).ravel()

    def bands(
        self, spectrum: np.ndarray | float = 1.0, floor: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's variance, and its detail, for noise with this power at each frequency.

        The variance is measured where that noise stands highest over a scene's falling spectrum.
        The detail is measured lower down, where a scene that reaches the band would show first.
        White noise of variance `floor` is left out of both.
        """
        band, spectrum = band_for(spectrum), np.broadcast_to(spectrum, self.radius.shape)
        # An edge along either axis leaks into every frequency that is low along that axis.
        aslant = np.minimum.outer(*(np.arange(n) / n for n in self.shape)).ravel() + AXIAL
        merits = spectrum * self.radius**4
        rank, best = (np.argsort(np.argsort(x)) / len(x) for x in (merits, merits * aslant**2))
        chosen = np.c_[best >= 1 - band, (rank > 0.1) & (rank < 0.36)] / (spectrum[:, None] + NULL)
        variance, detail = ((self.power @ chosen - floor * chosen.sum(0)) / (spectrum @ chosen)).T
        return variance.clip(0), detail.clip(0)

    def level(self, variance: np.ndarray) -> np.ndarray:
        """A copy of `mean` with most of its noise taken out.

        Regressions use it as an instrument, as in dim light the noise of the mean would flatten
        their slope. A bright pixel raises its patch's variance, so only smooth sources stand out.
        """
        chance = np.maximum(variance, np.median(variance)) * self.averaging
        return np.where((self.mean - self.near) ** 2 > 16 * chance, self.mean, self.near)

    @property
    def averaging(self) -> float:
        """The variance of `mean`, for white noise of variance 1."""
        sums = [(cosines(n, self.tapered)[0] ** 4).sum() for n in self.shape]
        return float(np.prod(sums)) / (1 + self.paired)
