"""From the measured noise to a gain, an offset and a read noise.

A reading with mean m has the variance G (m - offset) + r², where G is gain × excess and r the read
noise in detector units. The slope of that line gives the gain. Only dark frames, or the skew of
the noise, can divide its intercept between the offset and r.
"""

import numpy as np

from . import bottom, peak, skew
from .line import Line
from .noise import Noise

VAGUE = 0.15  # a slope whose relative error is larger says too little
SHAKY = 0.05
PATCHY = 1.25  # a line's scatter beyond this is the scene's doing
BARELY = 0.2  # the least growth of the variance, from dark to bright, that can be told from a curve
SYSTEMATIC = 0.04  # the RMS error of a gain beyond its line's own, on training images
TOKEN = 0.05  # of the variance, which is put down to photons if none is seen to be


class Transfer:
    """`solve` sets the slope, the offset and the read noise's variance, in the working units."""

    slope: float
    offset: float
    variance: float
    gain_error = SYSTEMATIC  # relative
    offset_error = 0.0

    def __init__(self, noise: Noise, excess: float, notes: list[str], doubts: list[str]) -> None:
        self.noise, self.points, self.excess = noise, noise.points, excess
        self.notes, self.doubts, self.may_be_cut = notes, doubts, False

    def solve(self, gained: bool, zeroed: bool, read: float | None, floor: float | None) -> None:
        """`gained` and `zeroed` say that the readings are in photons, and less their offset.

        The read noise's variance may be known too: `read` in photons, or `floor` in their units.
        """
        line = self.points.fit(self.excess if gained else None)
        floor = read if gained else floor
        zero = 0.0 if zeroed else None
        if self._behind_cut(
            line, bottom.Cut(*np.array([line.slope if gained else None, zero, floor], float))
        ):
            return
        if zero is None and not floor and not read:
            zero = next((one for one in self.noise.constants if self._is_dark(line, one)), None)
            floor = floor if zero is None else 0.0
        if zero is None and floor is None and (dark := peak.find(self.noise, line)):
            self.notes.append("The offset is where the readings with no photon peak.")
            zero, floor, self.offset_error = dark
        if not gained:
            line = self._with_gain(line, zero, read, floor)
        self.slope = line.slope
        floor = floor if read is None else read * (line.slope / self.excess) ** 2
        if zero is None:
            zero = self._from_skew(line) if floor is None else self._from_noise(line, floor, gained)
            zero = min(zero, self._darkest(line))
        self.offset = zero
        self.variance = max(line.slope * zero + line.intercept, self.noise.step**2 / 12)

    def _within(self, low: float, high: float) -> str:
        """Take this range for the gain, as two stds on each side, and put it in words."""
        self.gain_error = float(np.log(high / max(low, 0.1 * high)) / 4)
        return f"between {low:.3g} and {high:.3g}"

    def _from_noise(self, line: Line, floor: float, gained: bool) -> float:
        """The offset, where the line falls to the read noise's variance."""
        zero, dark = (floor - line.intercept) / line.slope, np.quantile(self.points.level, 0.1)
        slanted = (dark - zero) * (0 if gained else self.gain_error)
        self.offset_error = float(np.hypot(line.doubt(float(dark)) / line.slope, slanted))
        return zero

    def _behind_cut(self, line: Line, known: bottom.Cut) -> bool:
        noise, share = self.noise, self.noise.share
        if noise.pile is None:
            return False
        clear = noise.uncut()
        clear = clear.times(share) if clear and clear.error < VAGUE else None
        known = known._replace(slope=known.slope * share, variance=known.variance * share)
        cut = bottom.fit(self.points, line.times(share), clear, noise.pile, noise.step, known)
        if cut:
            self.slope, self.offset, self.variance = (
                cut.slope / share,
                cut.offset,
                cut.variance / share,
            )
            self.offset_error = bottom.MATTERS * self.slope
            self.notes.append("The histograms of the dark parts gave what lies below the bottom.")
            if clear is None and np.isnan(known.slope):  # uneven patches can only add to it
                gain = self.slope / self.excess
                self.doubts.append(
                    "Hardly any part of the scene stays clear of the bottom of the range, so the "
                    f"gain is only known to lie {self._within(gain / 2.5, 1.3 * gain)}. "
                    "Give it if you can."
                )
        self.may_be_cut = cut is not None
        return self.may_be_cut

    def _is_dark(self, line: Line, value: float) -> bool:
        """Whether the noise could fall to nothing at this reading."""
        found = skew.measure(self.points, line, self.noise.spectrum)
        off = abs(line.slope * value + line.intercept)
        steep = found.variance > 0.5 * found.slope(self.excess, -4) * (found.level - value)
        return value < found.level and steep and off < 4 * line.doubt(value) + 0.1 * found.variance

    def _with_gain(
        self, line: Line, zero: float | None, read: float | None, floor: float | None
    ) -> Line:
        points, through = self.points, None
        free = line.error < VAGUE and zero is not None and line.slope * zero + line.intercept >= 0
        if zero is not None and floor is not None:
            through = zero, floor
        elif zero is not None and (read is not None or not (free or self._is_flat(line))):
            if read is None:
                self.notes.append("The read noise was assumed to be negligible.")
            through = zero, self._read_variance(line, zero, read or 0.0)
        line = points.fit(through=through) if through else line
        if line.error > 2 * VAGUE or (through is None and self._is_flat(line)):
            return self._without_slope(line, zero)
        curved = points.fit(through=through, curved=True)
        textured = curved.error < VAGUE and 0 < curved.slope < (0.9 - curved.error) * line.slope
        best = curved if textured else line
        scatter = line.scatter * self.noise.share**0.1  # filtered noise has fewer free values
        self.gain_error = float(np.hypot(best.error, SYSTEMATIC))
        if textured or scatter > PATCHY:
            self._doubt_texture(best, line, scatter)
        elif line.error > SHAKY:
            low, high = (line.slope / self.excess * np.exp(k * line.error) for k in (-3, 3))
            self.doubts.append(
                f"The gain is only known to lie {self._within(low, high)}. Give it if you can."
            )
        self.notes.append(
            f"The gain comes from how the noise grows with light (± {best.error:.1%})."
        )
        return best

    def _doubt_texture(self, best: Line, straight: Line, scatter: float) -> None:
        # Texture only adds variance. On training images, how much grew with the scatter like this.
        low = 0.7 * best.slope / self.excess * np.exp(-4 * max(scatter - 1, 0))
        self.doubts.append(
            "The scene has detail as fine as a pixel, which passes for noise, so the gain is only "
            f"known to lie {self._within(low, 1.3 * straight.slope / self.excess)}. Give "
            "the gain, or calibrate on repeats."
        )

    def _read_variance(self, line: Line, zero: float, read: float) -> float:
        """The read noise is in photons, so its variance goes as the gain squared."""
        patches = self.points.patches
        weights = line.trust / line.at(self.points.level)
        light, variance = (
            np.average(x, weights=weights) for x in (patches.mean - zero, self.points.variance)
        )
        half = self.excess * max(light, 0) / 2
        return float(read * (variance / (half + (half**2 + read * variance) ** 0.5 + 1e-300)) ** 2)

    def _is_flat(self, line: Line) -> bool:
        """Whether the brightness varies by far more than the noise, and the variance hardly."""
        dark, bright = np.quantile(self.points.level, [0.01, 0.999])
        variance = float(line.at(dark))
        growth = (line.slope + 2 * line.covariance[0, 0] ** 0.5) * (bright - dark)
        return bool(bright - dark > 2 * variance**0.5 and growth < BARELY * variance)

    def _without_slope(self, line: Line, zero: float | None) -> Line:
        patches, even = self.points.patches, self.points.fit(0.0)
        found = skew.measure(self.points, even, self.noise.spectrum)
        steepest = max(line.slope, 0) + 3 * line.covariance[0, 0] ** 0.5
        if found.third > found.error / VAGUE and found.slope(self.excess) < steepest:
            low, high = found.slope(self.excess, -3) / self.excess, steepest / self.excess
            self.doubts.append(
                "The readings are even in brightness, so the gain comes from the noise's skew. "
                f"It lies {self._within(low / 2, high)}. Give the gain, or dark frames."
            )
            return self.points.fit(found.slope(self.excess))
        if line.error < 0.7 and not self._is_flat(line):  # as where only small stars are bright
            low, high = (line.slope / self.excess * np.exp(k * line.error) for k in (-2, 2))
            self.doubts.append(
                "Few smooth parts are brighter than the rest, so the gain is only known to lie "
                f"{self._within(low, high)}. Give it if you can."
            )
            return line
        chance = even.intercept * patches.averaging
        if np.var(patches.mean) < chance * (1.1 + 30 / (len(patches.mean) * patches.pixels) ** 0.5):
            raise ValueError(
                "The readings are too even in brightness to tell the gain. Give the gain, or the "
                "offset, or dark frames."
            )
        self.doubts.append(
            "The noise barely grows with the light, as under a gamma curve or heavy read noise, so "
            "it does not tell the gain, and the image's unit is not a photon. Take gain × image + "
            "offset, which is in the detector's units, as is gain × std."
        )
        light = patches.mean.mean() - (self._darkest(even) if zero is None else zero)
        return self.points.fit(
            max(line.slope, TOKEN * even.intercept / max(light, 4 * chance**0.5))
        )

    def _darkest(self, line: Line) -> float:
        """The most that the offset can be, as no light is negative."""
        patches = self.points.patches
        return float(
            np.min(patches.mean + 4 * (line.at(self.points.level) * patches.averaging) ** 0.5)
        )

    def _from_skew(self, line: Line) -> float:
        """The offset."""
        found = None if self.noise.frames is None else skew.through_time(self.noise.frames, line)
        found = found or skew.measure(self.points, line, self.noise.spectrum)
        per_unit = line.slope**2 * (2 - 1 / self.excess)
        light = np.clip(found.third / per_unit, 0, found.variance / line.slope)
        doubt = (found.error / per_unit + 0.1 * light) * self.excess / line.slope + 0.01
        if found.error / per_unit > found.level - self._darkest(line) + found.variance**0.5:
            dark = np.quantile(self.points.level, 0.01)
            self.offset_error = float(
                np.hypot(light, min(found.error / per_unit, found.variance / line.slope / 2))
            )
            text = "The darkest parts were taken to hold no light."
            if light - found.error / per_unit > 0.2 * (self.points.level.mean() - dark):
                photons = light * self.excess / line.slope
                self.doubts.append(
                    f"{text} The skew of their noise suggests about {photons:.2g} photons a pixel "
                    "more. Give the offset, or dark frames."
                )
            self.notes.append(f"{text} Dark frames would tell.")
            return float(max(dark - found.variance**0.5 / 4, -line.intercept / line.slope))
        self.offset_error = float(doubt * line.slope / self.excess)
        self.notes.append(
            "Readings can barely tell the offset from read noise. The skew of the darkest "
            f"parts decided, to about ± {doubt:.1g} photons a pixel, which is in the error bars "
            "of fluxes. Dark frames would settle it."
        )
        return float(found.level - light)
