"""What is known of a camera."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, repr=False)
class Calibration:
    """`gain`, `offset` and `read_noise` are numbers or maps, in the units that `Camera` takes.

    `notes` says what was estimated and what was assumed, and `warnings` why to doubt it.
    `correlation` is that of the noise in neighbouring pixels, along each axis. The gain and the
    read noise describe sums over many pixels, and `share` is one pixel's variance beside that.
    Readings are cut off at `bottom`, unless it is None. `gain_error` is the gain's relative std,
    and `offset_error` the offset's own.
    """

    gain: Any
    offset: Any
    read_noise: Any
    excess: float = 1.0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    correlation: tuple[float, ...] = ()
    share: float = 1.0
    bottom: float | None = None
    gain_error: float = 0.0
    offset_error: float = 0.0

    def summary(self) -> dict[str, Any]:
        """As plain values. A map is given by its mean, and is named under "maps"."""
        values = {"gain": self.gain, "offset": self.offset, "read_noise": self.read_noise}
        return {name: float(np.nanmean(value)) for name, value in values.items()} | {
            "excess": self.excess,
            "gain_error": self.gain_error,
            "offset_error": self.offset_error,
            "correlation": list(self.correlation),
            "bottom": self.bottom,
            "maps": [name for name, value in values.items() if np.ndim(value)],
            "notes": self.notes,
        }

    def describe(self) -> str:
        """The values, and how they were found."""
        text = "Gain {gain:.4g}, offset {offset:.6g}, read noise {read_noise:.3g} photons."
        return " ".join([text.format(**self.summary()), *self.notes])

    def __repr__(self) -> str:
        return " ".join([self.describe(), *self.warnings])

    def could_hold(self, value: float, step: float) -> bool:
        """Whether a dark area could read exactly this throughout, if rounded to `step`."""
        known = self.summary()
        noise, within = known["gain"] * known["read_noise"], step / 2 + 0.01 * known["gain"]
        below = known["offset"] + 1.5 * noise <= value + within
        return bool(below and (value == self.bottom or known["offset"] >= value - within))
