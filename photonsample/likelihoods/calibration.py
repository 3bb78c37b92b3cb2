"""A camera's gain, offset and read noise, from its own readings.

A reading with mean m has the variance G (m - offset) + r², where G is gain × excess and r the read
noise in detector units. The slope of that line gives the gain. Only dark frames, or the skew of
the noise, can divide its intercept between the offset and r.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..support import checks
from ..support.checks import Array
from .patches import Patches

FEWEST_PIXELS = 200
VAGUE = 0.15  # a slope whose relative error is larger says too little
SHAKY = 0.05
PATCHY = 0.5  # noise alone puts a patch's variance about 0.3 of itself off the line


@dataclass(frozen=True, repr=False)
class Calibration:
    """`gain`, `offset` and `read_noise` are numbers or maps, in the units that `Camera` takes.

    `notes` says what was estimated and what was assumed, and `warnings` why to doubt it.
    """

    gain: Any
    offset: Any
    read_noise: Any
    excess: float = 1.0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        """As plain values. A map is given by its mean, and is named under "maps"."""
        values = {"gain": self.gain, "offset": self.offset, "read_noise": self.read_noise}
        return {name: float(np.nanmean(value)) for name, value in values.items()} | {
            "excess": self.excess,
            "maps": [name for name, value in values.items() if np.ndim(value)],
            "notes": self.notes,
        }

    def describe(self) -> str:
        """The values, and how they were found."""
        text = "Gain {gain:.4g}, offset {offset:.5g}, read noise {read_noise:.3g} photons."
        return " ".join([text.format(**self.summary()), *self.notes])

    def __repr__(self) -> str:
        return " ".join([self.describe(), *self.warnings])


def calibrate(
    readings: Array,
    dark: Array | None = None,
    *,
    gain: Array | None = None,
    offset: Array | None = None,
    read_noise: Array | None = None,
    excess: float = 1.0,
) -> Calibration:
    """Estimate whichever of a camera's gain, offset and read noise are not given.

    `readings` is one frame, a volume, or a stack of repeats, with NaN at pixels to leave out.
    `dark` is one or more frames with no light. Print the result to see what was assumed.
    """
    data = checks.as_tensor(readings, "readings").cpu().numpy()
    if not checks.positive(excess, "excess") >= 1:
        raise ValueError(f"excess must be at least 1, not {excess}. An EMCCD has 2.")
    seen = np.isfinite(data)
    gain, offset, read_noise = (
        None if value is None else _checked(value, name, seen)
        for name, value in (("gain", gain), ("offset", offset), ("read_noise", read_noise))
    )
    notes: list[str] = []
    dark_noise: Any = None
    if dark is not None:
        level, dark_noise = _from_dark(checks.as_tensor(dark, "dark").cpu().numpy(), data.shape)
        notes.append("The dark frames gave what was not known of the offset and read noise.")
        offset = level if offset is None else offset
    doubts: list[str] = []
    if gain is None or offset is None or (read_noise is None and dark_noise is None):
        # Work in units in which what is known of the gain and offset is 1 and 0.
        unit, zero = 1.0 if gain is None else gain, 0.0 if offset is None else offset
        line = _Line((data - zero) / unit, excess, notes, doubts)
        if gain is None:
            floor = None if dark_noise is None else float(np.mean(dark_noise**2))
            gain = line.find_gain(offset is not None, floor, read_noise)
        else:
            line.fit(slope=excess)
        scale = line.slope / excess
        known = read_noise if read_noise is not None or dark_noise is None else dark_noise / gain
        variance = None if known is None else float(np.nanmean(known**2)) * scale**2
        if variance is None:
            variance = line.read_variance(offset is not None)
            step = float(np.array_equal(data[seen], data[seen].round())) / np.nanmean(unit)
            read_noise = float(max(variance, step**2 / 12) ** 0.5 / scale)
        if offset is None:
            offset = (variance - line.intercept) / line.slope * float(np.nanmean(unit))
    read_noise = dark_noise / gain if read_noise is None else read_noise
    return Calibration(gain, offset, read_noise, float(excess), notes, doubts)


def _checked(value: Array, name: str, seen: np.ndarray) -> Any:
    values = checks.number_or_map(value, name, seen.shape).cpu().numpy()
    used = np.broadcast_to(values, seen.shape)[seen]
    valid = {"gain": used > 0, "read_noise": used >= 0}.get(name, True) & np.isfinite(used)
    if not valid.all():
        kind = {"gain": "positive", "read_noise": "zero or positive"}.get(name, "finite")
        raise ValueError(f"{name} must be {kind}, not {used[~valid][0]}.")
    return values if values.ndim else float(values)


def _from_dark(dark: np.ndarray, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """The offset and the noise. They are maps as far as pixels really differ."""
    frame = shape[-2:]
    if dark.shape[-len(frame) :] != frame or not np.isfinite(dark).all():
        raise ValueError(f"dark must be finite frames of shape {frame}, but has {dark.shape}.")
    dark = dark.reshape(-1, *frame)
    if len(dark) == 1:
        return float(dark.mean()), float(dark.std())
    variance = dark.var(0, ddof=1)
    chance = 2 * np.mean(variance**2) / (len(dark) + 1)
    variances = _shrunk(variance, chance)
    return _shrunk(dark.mean(0), variance.mean() / len(dark)), variances**0.5


def _shrunk(estimates: np.ndarray, error: float) -> Any:
    """Drawn toward their mean by the share of their scatter that `error`, a variance, explains."""
    real = 1 - error / max(estimates.var(), 1e-300)
    if real < 8 / estimates.size**0.5:
        return float(estimates.mean())
    return estimates.mean() + real * (estimates - estimates.mean())


class _Line:
    """variance = slope × mean + intercept, fitted to the patches of some readings."""

    def __init__(
        self, readings: np.ndarray, excess: float, notes: list[str], doubts: list[str]
    ) -> None:
        self.patches = patches = Patches.of(readings)
        self.excess, self.notes, self.doubts = excess, notes, doubts
        if len(patches.mean) * patches.pixels < FEWEST_PIXELS or not patches.variance.any():
            raise ValueError(
                "The readings are too few, or have no noise, to calibrate from. Give the gain, "
                "offset and read noise."
            )
        self.least = float(np.quantile(patches.variance[patches.variance > 0], 0.1))
        self.variance, self.noise = patches.variance, np.zeros(0)
        self.slope, self.intercept, self.error, self.scatter = 0.0, 0.0, 0.0, 0.0
        self.fit()
        linked, share = patches.correlation(self.noise)
        self.variance = patches.variance / share
        if linked.any():
            doubts.append(
                f"The noise of neighbouring pixels is correlated, by {linked.max():.2f} or more. "
                "The model takes it to be independent, so error bars may be too narrow."
            )

    def fit(
        self, slope: float | None = None, intercept: float | None = None, curved: bool = False
    ) -> None:
        """By reweighted least squares. `curved` allows for texture, which grows as the square."""
        patches, dark = self.patches, np.quantile(self.patches.level, 0.02)
        terms, guides = (
            np.c_[m, np.ones_like(m), (m - dark) ** 2] for m in (patches.mean, patches.level)
        )
        free = np.array([slope is None, intercept is None, curved])
        values = np.array([slope or 0.0, intercept or 0.0, 0.0])
        rest = self.variance - terms @ values
        weights = (np.median(self.variance) + self.least + patches.detail + self.variance) ** -2.0
        for _ in range(10):
            weighted = guides[:, free].T * weights
            inverse = np.linalg.pinv(weighted @ terms[:, free])
            values[free] = inverse @ weighted @ rest
            self.noise = np.maximum(guides @ values, self.least)
            weights = patches.trust(self.noise) / self.noise**2
        self.slope, self.intercept = float(values[0]), float(values[1])
        # Half of a patch's frequencies are in the band, and a variance has twice a mean's error.
        spread = np.sum((inverse[0] @ weighted * self.noise) ** 2) * 4 / patches.pixels
        leverage = np.abs(inverse[0] @ guides[:, free].T) / self.noise
        self.scatter = np.average(np.abs(self.variance / self.noise - 1), weights=leverage + 1e-300)
        self.error = spread**0.5 / self.slope if self.slope > 0 else np.inf

    def find_gain(self, zeroed: bool, floor: float | None, read_noise: Any) -> float:
        """`zeroed` says that the offset has been taken off. `floor` is the dark variance."""
        fixed = floor if zeroed else None
        self.fit(intercept=fixed)
        if zeroed and fixed is None and (read_noise is not None or not self._plausible()):
            if read_noise is None:
                self.notes.append("The read noise was assumed to be negligible.")
            # The read noise is in photons, so the line's intercept goes as the gain squared.
            known = float(np.nanmean(np.square(0 if read_noise is None else read_noise)))
            weights = self.patches.trust(self.noise) / self.noise
            light, variance = (
                np.average(x, weights=weights) for x in (self.patches.mean, self.variance)
            )
            half = self.excess * max(light, 0) / 2
            fixed = known * (variance / (half + (half**2 + known * variance) ** 0.5 + 1e-300)) ** 2
            self.fit(intercept=fixed)
        if self.error > VAGUE:
            return self._gain_from_skew()
        straight = self.slope
        self.fit(intercept=fixed, curved=True)
        textured = self.error < VAGUE and 0 < self.slope < (0.9 - self.error) * straight
        if not textured:
            self.fit(intercept=fixed)
        if textured or self.scatter > PATCHY:
            self.doubts.append(
                "The scene has detail as fine as a pixel, which passes for noise, so the gain "
                "may be too high. Give the gain, or calibrate on repeats."
            )
        if self.error > SHAKY:
            self.doubts.append(f"The gain is only known to {self.error:.0%}. Give it if you can.")
        self.notes.append(
            f"The gain comes from how the noise grows with light (± {self.error:.1%})."
        )
        return self.slope / self.excess

    def _plausible(self) -> bool:
        return self.error < VAGUE and self.intercept >= 0

    def _moments(self) -> tuple[float, float, float]:
        """The variance and third cumulant of the quietest patches, and the error of that."""
        patches = self.patches
        calm = patches.around < max(10, np.quantile(patches.around / self.noise, 0.1)) * self.noise
        weights = (calm + 1e-30) / self.noise**3
        error = (6 / weights.sum() / patches.pixels) ** 0.5
        variance = np.average(self.variance, weights=weights)
        return float(variance), float(np.average(patches.third, weights=weights)), float(error)

    def _gain_from_skew(self) -> float:
        self.fit(slope=0.0)
        variance, third, error = self._moments()
        if third < error / VAGUE:
            raise ValueError(
                "The readings are too even in brightness to tell the gain. Give the gain, or the "
                "offset, or dark frames."
            )
        self.fit(slope=third / variance / (2 - 1 / self.excess))
        self.doubts.append(
            "The readings are even in brightness, so the gain comes from the skew of the noise, "
            "and is too low if there is much read noise. Give the gain, or dark frames."
        )
        return self.slope / self.excess

    def read_variance(self, zeroed: bool) -> float:
        """r². Photon noise is skewed and read noise is not, which tells them apart roughly."""
        if zeroed:
            return max(self.intercept, 0.0)
        variance, third, error = self._moments()
        per_variance = self.slope * (2 - 1 / self.excess)
        photons = third / per_variance * self.excess / self.slope**2
        doubt = abs(photons) * (error / max(abs(third), 1e-300) + 0.1) + 0.01
        self.notes.append(
            "One frame can barely tell the offset from read noise. The skew of the darkest "
            f"parts decided, to about ± {doubt:.1g} "
            "photons a pixel, which the error bars leave out. Dark frames would settle it."
        )
        return float(np.clip(variance - third / per_variance, 0, variance))
