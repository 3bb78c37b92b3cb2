"""How the noise's power is spread over frequencies.

Interpolation, demosaicing and a scanner's bandwidth are short filters, which remove high
frequencies and keep the low ones. The gain is the power at the lowest, where the scene's is too.
Quiet patches hold less of the scene than others do, but the same noise. The difference of the two
therefore has the shape of the scene's spectrum, and what that cannot explain is the noise's.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from .line import Line
from .patches import Patches, cosines, planes_of

SIDE = 16
GRID = 32  # frequencies at which filters are tabulated
QUIET, BUSY = 0.3, 0.8  # quantiles of the patches' detail
FLOORS = (0.0, 0.01, 0.03)  # white noise that is added after the filter
SURE = 15.0  # the χ² that each filtered axis must gain, and as much again for the first
ROUGH = 0.03  # the relative error of a spectrum, however many patches there are
UNLIKE = 0.7  # how far the quiet patches' scene may differ from the others', as a share of that


@functools.cache
def _filters() -> np.ndarray:
    """The power that each passes, shaped (filter, down, across). The first passes all."""
    frequency = np.fft.fftfreq(GRID)
    lost, parts = np.sin(np.pi * frequency) ** 2, np.linspace(0, 1, 11)[:, None]
    bells = (np.exp(-2 * (np.pi * (0.3 + 0.8 * parts) * (frequency + k)) ** 2) for k in (-1, 0, 1))
    kinds = [
        1 - parts**1.5 * lost,  # linear interpolation
        1 - parts * lost**2,  # cubic interpolation
        1 - parts * lost**4,  # splines
        1 / (1 + 8 * parts**2.5 * lost),  # an amplifier's lag
        (1 - lost) * (1 - parts * lost),  # two interpolations
        np.square(sum(bells)),  # a Gaussian, up to a std of 1.1 pixels
    ]
    filters = [np.outer(down, across) for kind in kinds for down in kind for across in kind]
    green, red = (1 - np.add.outer(lost, lost) / 2) ** 2, np.outer(1 - lost, 1 - lost) ** 2
    filters += [part * green + (1 - part) * red for part in parts]  # demosaicing
    return np.array([one / one[0, 0] for one in filters])


def _seen(power: np.ndarray, shape: tuple[int, int], tapered: bool) -> np.ndarray:
    """What noise with this power puts into each cosine of a patch."""
    down, across = (np.abs(np.fft.fft(cosines(n, tapered), GRID)) ** 2 / GRID for n in shape)
    return (down @ power @ across.T).reshape(*power.shape[:-2], -1)


@functools.cache
def _candidates() -> tuple[np.ndarray, np.ndarray]:
    """Each filter with each floor as a patch sees it, and what it must gain over white noise."""
    seen = _seen(_filters(), (SIDE, SIDE), False)
    axes = (seen[:, SIDE - 1] < 0.999 * seen[:, 0]) + (seen[:, -SIDE] < 0.999 * seen[:, 0]) * 1
    floored = np.concatenate([(seen + floor) / (1 + floor) for floor in FLOORS])
    return floored, np.tile(SURE * (axes + (axes > 0)), len(FLOORS))


@dataclass(frozen=True)
class Spectrum:
    """One of the filters, and a floor. The default is white."""

    index: int = 0
    floor: float = 0.0
    height: float = 1.0  # the power at the lowest frequency, over the variance on the line

    @property
    def white(self) -> bool:
        return not self.index

    def power(self) -> np.ndarray:
        """On the grid of a Fourier transform, and 1 at the lowest frequency."""
        passed = np.ones((GRID, GRID)) if self.white else _filters()[self.index]
        return (passed + self.floor) / (1 + self.floor)

    def in_patches(self, patches: Patches) -> np.ndarray:
        """At each of their frequencies."""
        return _seen(self.power(), patches.shape, patches.tapered)

    def correlation(self) -> tuple[float, float]:
        """Of neighbours, down and across."""
        covariance = np.fft.ifft2(self.power()).real
        down, across = (covariance[[1, 0], [0, 1]] / covariance[0, 0]).round(3) + 0.0
        return float(down), float(across)

    @classmethod
    def of(cls, patches: Patches, line: Line, step: float) -> Self:
        """From untapered patches of `SIDE` pixels, of readings that are rounded to `step`."""
        if len(patches.mean) < 12 or min(patches.shape) == 1:
            return cls()
        noise = line.at(patches.level(line.at(patches.mean)))
        quiet, scene = _quiet_and_scene(patches, noise)
        count = QUIET * len(patches.mean) * patches.pixels / SIDE**2
        # Errors from the neighbouring frequencies, as a frequency's own would bias the fit.
        around, scene = _around(quiet).ravel(), _around(scene).clip(0).ravel()
        weights = 1 / (around**2 * (2 / count + ROUGH**2) + (UNLIKE * scene) ** 2 + 1e-30)
        weights[0] = 0
        rounded = step**2 / 12 * np.mean(1 / noise)
        quiet = quiet.ravel() - min(rounded, np.quantile(around, 0.05))

        seen, cost = _candidates()
        qq, qs, ss = (weights @ x for x in (quiet**2, quiet * scene, scene**2))
        nn, nq, ns = seen**2 @ weights, seen @ (weights * quiet), seen @ (weights * scene)
        texture = ((nn * qs - ns * nq) / np.maximum(nn * ss - ns**2, 1e-300)).clip(0, 1)
        height = (nq - texture * ns) / nn
        misfit = qq - 2 * texture * qs + texture**2 * ss - height**2 * nn
        score = np.where(height > 0, misfit / max(misfit.min() / SIDE**2, 1) + cost, np.inf)
        if not cost[best := int(score.argmin())]:
            return cls()
        floor, index = divmod(best, len(_filters()))
        return cls(index, FLOORS[floor], float(height[best]))


def _around(power: np.ndarray) -> np.ndarray:
    """Smoothed over neighbouring frequencies, but for the lowest, where a scene's is steep."""
    from scipy import ndimage

    lowest = np.indices(power.shape).sum(0) < 4
    return np.where(lowest, power, ndimage.uniform_filter(power, 3, mode="nearest"))


def _quiet_and_scene(patches: Patches, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quiet patches' spectrum, and what busier ones add.

    Patches are ranked on half of the frequencies and measured on the others, so that the choice
    does not bias the measure.
    """
    power = patches.power / noise[:, None]
    halves, radius = np.indices(patches.shape).sum(0).ravel() % 2, patches.radius
    typical = np.median(power[:: len(power) // 256 + 1], 0) + 1e-12
    quiet, scene = np.zeros((2, SIDE**2))
    for half in (0, 1):
        order = np.argsort(power @ (((halves != half) & (radius > 0) & (radius < 0.5)) / typical))
        calm, busy = np.split(order, [int(q * len(order)) for q in (QUIET, BUSY)])[:2]
        own = halves == half
        quiet[own] = power[calm].mean(0)[own]
        scene[own] = power[busy].mean(0)[own] - quiet[own]
    quiet[0], scene[0] = quiet[1], scene[1]
    return quiet.reshape(patches.shape), scene.reshape(patches.shape)


def through_planes(readings: np.ndarray, spectrum: Spectrum) -> tuple[float, float]:
    """The correlation of neighbouring planes, and how far their difference understates the noise.

    Planes that are three apart are taken to share no noise.
    """
    if len(planes_of(readings)) < 6:
        return 0.0, 1.0
    found = [Patches.of(readings, lag=lag) for lag in (1, 2, 3)]
    if min(len(one.mean) * one.pixels for one in found) < 2000:
        return 0.0, 1.0
    logs = [np.log(one.bands(spectrum.in_patches(one))[0] + 1e-30) for one in found]
    near, next_, far = (np.exp(np.median(one)) for one in logs)
    first, second = 1 - near / far, max(1 - next_ / far, 0)
    # A scene that changes slowly gives differences that are still growing.
    if first < 0.08 + 6 / (len(logs[0]) * found[0].pixels) ** 0.5 or second > 0.6 * first:
        return 0.0, 1.0
    return round(float(first), 3), float((1 + 2 * first + 2 * second) / (1 - first))
