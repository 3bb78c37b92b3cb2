"""All that is measured of the noise in some readings, before anything is made of it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from . import bottom, missing
from .line import Line, Points
from .patches import Patches
from .spectrum import SIDE, Spectrum, through_planes

FEWEST_PIXELS = 200


@dataclass(frozen=True)
class Noise:
    """`points` has each patch's variance, as the power at the lowest frequency.

    `share` is one pixel's variance beside that. `pile` is the lowest reading, if many are, and
    `constants` are the values of areas that were left out. All are in the working units.
    """

    points: Points
    spectrum: Spectrum
    correlation: tuple[float, ...]
    share: float
    step: float
    pile: float | None
    constants: list[float]
    frames: np.ndarray | None  # the readings, if they are many repeats with white noise

    @classmethod
    def of(cls, data: np.ndarray, zero: Any, unit: Any) -> Self | None:
        """Of (data - zero) / unit. None if there is too little, or it has no noise."""
        suspects = missing.suspects(data)
        for area in suspects:
            data = np.where(area.where, np.nan, data)
        readings = (data - zero) / unit
        patches = Patches.of(readings)
        if len(patches.mean) * patches.pixels < FEWEST_PIXELS:
            return None
        points = Points.of(patches)
        if not (points.variance > 1e-20 * patches.mean**2).any():
            return None
        level, size = float(np.nanmean(zero)), float(np.nanmean(unit))
        step = missing.rounding(data) / size
        wide = Patches.of(readings, SIDE, tapered=False)
        spectrum = Spectrum.of(wide, points.fit(), step)
        through, factor = through_planes(readings, spectrum)
        if not spectrum.white:  # the line is truer at the frequencies that the filter passes
            points = Points.of(patches, spectrum.in_patches(patches), step**2 / 12)
            factor *= (again := Spectrum.of(wide, points.fit(), step)).height
            spectrum = spectrum if again.white else again
        points = replace(points, variance=points.variance * factor, detail=points.detail * factor)
        correlation = (0.0,) * data.ndim + (through, *spectrum.correlation())
        pile = bottom.pile(data)
        return cls(
            points,
            spectrum,
            correlation[-data.ndim :],
            float(spectrum.power().mean()) / (1 + 2 * through),
            step,
            None if pile is None else (pile - level) / size,
            [(area.value - level) / size for area in suspects],
            readings if data.ndim == 3 and len(data) >= 16 and not any(correlation) else None,
        )

    def uncut(self) -> Line | None:
        """The line through the patches that stay clear of the pile, if there are enough."""
        patches, line = self.points.patches, self.points.fit()
        clear = (
            self.points.level - self.pile > 2.5 * (self.share * line.at(self.points.level)) ** 0.5
        )
        if clear.sum() * patches.pixels < 5 * FEWEST_PIXELS:
            return None
        return self.points.only(clear).fit()
