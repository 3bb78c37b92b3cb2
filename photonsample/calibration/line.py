"""The straight line that the noise's variance makes against the brightness."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .patches import Patches, band_for

CHANCE = 0.19  # how far a patch's variance over all frequencies typically lies off the line


@dataclass(frozen=True)
class Line:
    """variance = slope × mean + intercept.

    `covariance` is that of the two. `trust` says, from 0 to 1, how likely each patch is to show
    the noise and not the scene, and `scatter` is how far the patches lie off the line, as a
    multiple of what noise alone would give.
    """

    slope: float
    intercept: float
    covariance: np.ndarray
    least: float
    trust: np.ndarray
    scatter: float

    def at(self, level: np.ndarray | float) -> np.ndarray:
        """The variance, kept above that of the quietest patches."""
        return np.maximum(self.slope * np.asarray(level) + self.intercept, self.least)

    def doubt(self, level: float) -> float:
        """The standard error of the line at this level."""
        return float(np.array([level, 1]) @ self.covariance @ [level, 1]) ** 0.5

    @property
    def error(self) -> float:
        """Of the slope, as a share of it."""
        return float(self.covariance[0, 0] ** 0.5 / self.slope) if self.slope > 0 else np.inf

    def times(self, factor: float) -> Self:
        """For variances that are this much larger."""
        return replace(
            self,
            slope=self.slope * factor,
            intercept=self.intercept * factor,
            covariance=self.covariance * factor**2,
            least=self.least * factor,
        )


@dataclass(frozen=True)
class Points:
    """Each patch's level, variance and detail, to fit lines to."""

    patches: Patches
    level: np.ndarray
    variance: np.ndarray
    detail: np.ndarray
    band: float

    @classmethod
    def of(cls, patches: Patches, spectrum: np.ndarray | float = 1.0, floor: float = 0.0) -> Self:
        """The last two are those of `Patches.bands`."""
        variance, detail = patches.bands(spectrum, floor)
        return cls(patches, patches.level(variance), variance, detail, band_for(spectrum))

    def fit(
        self,
        slope: float | None = None,
        through: tuple[float, float] | None = None,
        curved: bool = False,
    ) -> Line:
        """By reweighted least squares, with this slope, or through this level and variance.

        `curved` allows for texture, which grows as the square of the light.
        """
        patches, variance = self.patches, self.variance
        least, dark = np.quantile(variance[variance > 0], 0.1), np.quantile(self.level, 0.02)
        pivot, size = dark if through is None else through[0], np.std(patches.mean) + least**0.5
        terms, guides = (
            np.stack([(m - pivot) / size, np.ones_like(m), ((m - dark) / size) ** 2])
            for m in (patches.mean, self.level)
        )
        free = np.array([slope is None, through is None, curved])
        values = np.array([(slope or 0.0) * size, through[1] if through else 0.0, 0.0])
        rest = variance - values @ terms
        weights = (np.median(variance) + least + self.detail + variance) ** -2.0
        for _ in range(10):
            weighted = guides[free] * weights
            solver = np.linalg.pinv(weighted @ terms[free].T) @ weighted
            values[free] = solver @ rest
            noise = np.maximum(values @ guides, least)
            surplus = np.maximum(self.detail / noise - 2, 0)
            trust = (variance < 3.8 * noise) / (1 + (surplus / 8) ** 2)
            weights = trust / noise**2
        # Each patch's part in the slope and the intercept. A variance has twice a mean's error.
        parts = np.array([[1 / size, 0, 0], [-pivot / size, 1, 0]])[:, free] @ solver * noise
        leverage = np.abs(parts[0]) / (trust + 1e-9) + 1e-300
        # A few photons scatter more, but so do a few stars, so that is allowed for only in part.
        chance = CHANCE / self.band**0.5
        few = np.minimum((values[0] / size) ** 2 / noise * patches.averaging / chance**2, 1)
        off = np.abs(variance.clip(least) / noise - 1) / (chance * (1 + few) ** 0.5)
        return Line(
            float(values[0] / size),
            float(values[1] - values[0] * pivot / size),
            parts @ parts.T * (2 / self.band / patches.pixels),
            float(least),
            trust,
            float(np.average(off, weights=leverage)),
        )

    def only(self, chosen: np.ndarray) -> Self:
        """Some of the patches."""
        names = ("mean", "near", "power", "values")
        patches = replace(self.patches, **{n: getattr(self.patches, n)[chosen] for n in names})
        return type(self)(
            patches, self.level[chosen], self.variance[chosen], self.detail[chosen], self.band
        )
