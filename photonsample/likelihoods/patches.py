"""The noise in raw readings, measured in small patches, at frequencies that few scenes reach."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

MOST_PIXELS = 2**20
NOISE_BAND = 0.8  # of the Nyquist frequency: noise is measured above this
DETAIL_BAND = (0.35, 0.65)  # a patch with much power here has some in the noise's band too


@dataclass(frozen=True)
class Patches:
    """One value for each patch, in detector units.

    `level` is a copy of `mean` with most of its noise taken out. Regressions use it as an
    instrument, because in dim light the noise of the mean would flatten their slope.
    """

    mean: np.ndarray
    level: np.ndarray
    variance: np.ndarray
    detail: np.ndarray
    around: np.ndarray  # the most detail in it and its neighbours
    third: np.ndarray  # the third cumulant
    spectra: np.ndarray  # the power at each of `frequencies`
    frequencies: np.ndarray  # (axis, frequency), as shares of the Nyquist frequency
    pixels: float  # how many each patch stands for

    @classmethod
    def of(cls, readings: np.ndarray) -> Self:
        """Patches that hold a NaN are left out. There may be none."""
        from scipy import fft, ndimage  # slow to import, and only cameras need it

        line = readings.ndim == 1 or min(readings.shape[-2:]) < 8
        planes = readings.reshape((1, 1, -1) if line else (-1, *readings.shape[-2:]))
        shape = (1, 32) if line else (8, 8)
        step = 3 * max(1, round((planes[0].size / MOST_PIXELS) ** 0.5))
        taper = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in shape))
        taper /= np.linalg.norm(taper)
        frequencies = np.abs(np.meshgrid(*(2 * fft.fftfreq(n) for n in shape), indexing="ij"))
        radius = np.hypot(*frequencies).ravel()

        def windows(image: np.ndarray) -> np.ndarray:
            short = [(0, max(0, n - m)) for n, m in zip(shape, image.shape, strict=True)]
            padded = np.pad(image, short, constant_values=np.nan)
            return sliding_window_view(padded, shape)[::step, ::step]

        def average(image: np.ndarray) -> np.ndarray:
            return np.einsum("ijkl,kl->ij", windows(image), taper**2)

        pairs = np.arange(0, max(len(planes) - 1, 1), 2)
        rows = []
        for first in pairs[:: -(-planes.size // (2 * MOST_PIXELS))]:
            # The difference of two planes drops what they share, which for repeats is the scene.
            pair = planes[first : first + 2]
            noise = pair[0] if len(pair) == 1 else (pair[0] - pair[1]) / 2**0.5
            centred = windows(noise) - average(noise)[..., None, None]
            power = np.abs(fft.fft2(centred * taper)).reshape(*centred.shape[:2], -1) ** 2
            mean, variance = average(pair.mean(0)), power[..., radius > NOISE_BAND].mean(-1)
            if not (good := np.isfinite(mean)).any():
                continue
            near = [
                ndimage.median_filter(np.where(good, x, np.median(x[good])), 7)
                for x in (mean, variance)
            ]
            stands_out = (mean - near[0]) ** 2 > 16 * (taper**4).sum() * near[1] / len(pair)
            detail = power[..., (radius > DETAIL_BAND[0]) & (radius <= DETAIL_BAND[1])].mean(-1)
            third = average(np.mean([_cubes(plane, line) for plane in pair], 0))
            around = ndimage.maximum_filter(np.nan_to_num(detail, nan=np.inf), 3)
            level = np.where(stands_out, mean, near[0])
            row = (mean, level, variance, detail, around, third, power)
            rows.append([x[good] for x in row])
        columns = [np.concatenate(x) for x in zip(*rows, strict=True)] or [np.zeros(0)] * 7
        pixels = step if line else min(step**2, 28)
        values: list[Any] = [*columns, frequencies.reshape(2, -1), pixels]
        return cls(*values)

    def trust(self, noise: np.ndarray) -> np.ndarray:
        """From 0 to 1: how likely each patch is to show this variance, and not the scene."""
        surplus = np.maximum(self.detail / noise - 2, 0)
        return (self.variance < 3.8 * noise) / (1 + (surplus / 8) ** 2)

    def correlation(self, noise: np.ndarray) -> tuple[np.ndarray, float]:
        """Between neighbours along each axis, and the share of the variance in `variance`."""
        coarse = np.hypot(*self.frequencies) < DETAIL_BAND[0]
        # Chosen on frequencies that the fit leaves out.
        quiet = self.spectra[:, coarse].mean(1) < noise
        if quiet.sum() * self.pixels < 2000:
            return np.zeros(2), 1.0
        spectrum = (self.spectra[quiet] / noise[quiet, None]).mean(0)
        waves = np.c_[np.ones(len(spectrum)), 2 * np.cos(np.pi * self.frequencies.T)]
        used = np.hypot(*self.frequencies) > 0.45
        waves[:, 1:] *= self.frequencies.any(1)
        flat, *linked = np.linalg.lstsq(waves[used], spectrum[used], rcond=None)[0]
        values = np.array(linked) / flat
        values *= values > max(0.025, 5 / (quiet.sum() * self.pixels) ** 0.5)
        return values, float(
            (waves @ [1, *values])[np.hypot(*self.frequencies) > NOISE_BAND].mean()
        )


def _cubes(plane: np.ndarray, line: bool) -> np.ndarray:
    """An estimate of each pixel's third cumulant, from its excess over its neighbours."""
    from scipy import ndimage

    kernel = np.full((1, 9) if line else (3, 3), -1 / 8)
    kernel.flat[4] = 1
    return np.nan_to_num(ndimage.convolve(plane, kernel, mode="mirror")) ** 3 / (kernel**3).sum()
