"""The skew of the noise. Photon noise has one and read noise has none, which tells them apart."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .line import Line, Points
from .patches import cosines
from .spectrum import GRID, Spectrum


class Skew(NamedTuple):
    """Of the darkest and calmest patches. `third` is the third cumulant, and `error` its own."""

    level: float
    variance: float
    third: float
    error: float

    def slope(self, excess: float, stds: float = 0.0) -> float:
        """What the line's slope would be with no read noise, which makes the true one higher."""
        return (self.third + stds * self.error) / self.variance / (2 - 1 / excess)


def measure(points: Points, line: Line, spectrum: Spectrum) -> Skew:
    """From each pixel's excess over the mean of the square around it."""
    patches, noise = points.patches, line.at(points.level)
    # Far looser than the noise's own scatter, so that patches with a few photons are not lost.
    rough = patches.values.var(1) / noise
    calm = rough < max(4, np.quantile(rough, 0.1))
    weights = (calm + 1e-30) / noise**3
    kernels = _kernels(patches.shape, 1 if spectrum.white else 2)
    excesses = patches.values @ kernels.T
    # The taper that the mean has, which also keeps out the foot of a bright edge at the rim.
    taper = np.kron(*(cosines(n, True)[0] ** 2 for n in patches.shape))[kernels.argmax(1)]
    cubes = (excesses * excesses * excesses) @ (taper / taper.sum())
    # What the filter and the kernel leave of one photon's cube and square.
    kernel = np.fft.fft2(kernels[0].reshape(patches.shape), (GRID, GRID))
    response = np.fft.ifft2(kernel * spectrum.power() ** 0.5).real
    kept, pixels = (response**3).sum(), min(patches.pixels, len(kernels))
    error = (6 * (response**2).sum() ** 3 / weights.sum() / pixels) ** 0.5
    level, third = (float(np.average(x, weights=weights)) for x in (patches.mean, cubes))
    variance = max(line.slope * level + line.intercept, 1e-3 * line.least)
    return Skew(level, variance, third / kept, float(error / kept))


def _kernels(shape: tuple[int, int], reach: int) -> np.ndarray:
    """One row for each pixel whose square lies within the patch."""
    reaches = np.array([0, 4] if shape[0] == 1 else [reach, reach])
    places = np.indices(shape).reshape(2, -1).T
    inner = places[((places >= reaches) & (places < shape - reaches)).all(1)]
    apart = np.abs(inner[:, None] - places)
    square = (apart <= reaches).all(-1)
    return (apart == 0).all(-1) - square / square.sum(1, keepdims=True)


def through_time(frames: np.ndarray, line: Line) -> Skew | None:
    """From every frame's excess over the two beside it, in which a fixed pattern has no part."""
    means = frames.mean(0)
    if not (seen := np.isfinite(means)).any():
        return None
    around = ndimage.median_filter(np.where(seen, means, means[seen].max()), 5)
    dark = frames[:, seen & (around <= np.quantile(around[seen], 0.3))]
    excess, level = dark[1:-1] - (dark[2:] + dark[:-2]) / 2, float(dark.mean())
    variance = max(line.slope * level + line.intercept, 1e-3 * line.least)
    # A flash or a noisy pixel is left out, but not the tail of a few photons.
    excess = excess[np.abs(excess) < 7 * variance**0.5 + 4 * line.slope]
    if excess.size < 2000:
        return None
    error = (8 * excess.var() ** 3 / excess.size) ** 0.5
    return Skew(level, variance, float(np.mean(excess**3)) / 0.75, float(error) / 0.75)
