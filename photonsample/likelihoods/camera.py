"""Cameras and photomultipliers, whose readings are not whole photons."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..calibration import Calibration, calibrate, repeats
from ..calibration.estimate import checked
from ..calibration.missing import bad_gains, rounding
from ..operators import Mask, Operator
from ..support import checks, draws, modes
from ..support.checks import Array
from . import saturation
from .arguments import gaps, like, observed, simulation, stacked
from .base import Likelihood, newton
from .poisson import Poisson, keep_bounds, positive_root
from .poles import fit as fit_poles
from .pooling import Windows, pooled_ratio
from .saturation import Ceiling, bounded
from .saturation import find as find_saturation

SHARP = 0.2  # photons; with less read noise, a reading tells the number of photons
MAPS = ("gain", "offset", "read_noise")


class Camera(Likelihood):
    """`readings` = offset + gain × (photons + noise), for photons ~ Poisson(rate).

    The rate, operator(x) + background, is in photons. `gain` is in detector units a photon,
    `offset` in detector units and `read_noise` in photons (RMS). Each is a number or a map, and
    None leaves it to `calibrate`. `excess` multiplies the photons' variance: it is 1 for a CCD or
    sCMOS camera, about 1.3 for a photomultiplier and 2 for an EMCCD. Readings at `saturation` are
    lower bounds; None looks for that level in the data. A `calibration` from `calibrate` stands
    in for the excess, and for whichever of the three are None. `axes` is as for `Poisson`. All the
    images and channels share one calibration.
    """

    per_pixel = (*Likelihood.per_pixel, "variance")
    variance: Tensor  # of the read noise
    photons: Tensor | None  # these two are worked out on first use
    shifts: Tensor | None

    @modes.plain()
    def __init__(
        self,
        readings: Array,
        operator: Operator | None = None,
        background: Array = 0.0,
        *,
        gain: Array | None = None,
        offset: Array | None = None,
        read_noise: Array | None = None,
        excess: float = 1.0,
        saturation: Array | None = None,
        calibration: Calibration | None = None,
        axes: str | None = None,
    ) -> None:
        data = checks.as_tensor(readings, "readings")
        if (
            gain is not None
            and (bad := bad_gains(checks.as_tensor(gain, "gain").cpu().numpy())).any()
        ):
            warnings.warn(
                f"gain is not a positive number at {bad.sum()} pixels, which are masked.",
                stacklevel=3,
            )
            operator = Mask(~bad) if operator is None else Mask(~bad) @ operator
        super().__init__(data, "readings", operator, axes)
        seen = observed(data.new_ones(()), self.operator)
        data = checks.finite(observed(self._standard(data), self.operator), "readings")
        data, full = find_saturation(
            data, seen, None if saturation is None else self._map(saturation, "saturation")
        )
        usable = seen > 0 if full is None else (seen > 0) & ~full
        given: dict[str, Any] = {"gain": gain, "offset": offset, "read_noise": read_noise}
        given = {n: getattr(calibration, n, None) if v is None else v for n, v in given.items()}
        given = {n: None if v is None else self._for_stack(v, n, data) for n, v in given.items()}
        if calibration is None:
            found = calibrate(stacked(data.where(usable, torch.nan)), **given, excess=excess)
        else:
            where = stacked(usable.expand_as(data)).cpu().numpy()
            values = checked(where, **given, excess=calibration.excess)
            exact: dict[str, Any] = {
                f"{n}_error": 0.0 for n, v in (("gain", gain), ("offset", offset)) if v is not None
            }
            found = replace(calibration, **dict(zip(MAPS, values, strict=True)) | exact)
        self.calibration, self.factor = found, found.excess
        maps = (checks.as_tensor(getattr(found, name), name).to(data) for name in MAPS)
        units, zero, noise = (one.view_as(data) if one.ndim > 2 else one for one in maps)
        self.register_buffer("variance", noise.nan_to_num().square().float())
        self.register_buffer("photons", None)
        self.register_buffer("shifts", None)
        missing, low = gaps(data, usable, self.operator, self.apart, found), None
        if found.bottom is not None:
            low = (data <= found.bottom) & usable
            data = data + low * rounding(data.cpu().numpy()) / 2
            full = low if full is None else full | low
        counts = ((data - zero) / units).where(seen > 0, 0)
        self._store(counts, seen, background, None, full, low, missing)

    @staticmethod
    def simulate(
        image: Array,
        operator: Operator | None = None,
        background: Array = 0.0,
        seed: int | None = None,
        *,
        gain: Array = 1.0,
        offset: Array = 0.0,
        read_noise: Array = 0.0,
        excess: float = 1.0,
        saturation: float | None = None,
        axes: str | None = None,
    ) -> Tensor:
        """Draw readings from `image`. They are not rounded."""
        rate, generator = simulation(image, operator, background, seed, axes)
        gain, offset, read_noise = map(
            like, (gain, offset, read_noise), MAPS, [rate] * 3, [axes] * 3
        )
        values = checked(np.ones(rate.shape, bool), gain, offset, read_noise, excess)
        units, zero, noise = (checks.as_tensor(value, "a map").to(rate) for value in values)
        readings = zero + units * _draw(rate, noise, excess, generator)
        return readings if saturation is None else readings.clamp_max(saturation)

    def _for_stack(self, value: Array, name: str, data: Tensor) -> Tensor:
        values = self._map(value, name)
        return stacked(values.expand_as(data)) if values.ndim > 2 else values

    def _derive(self) -> None:
        self.photons = self.shifts = None
        if self.full is not None:
            share = self.calibration.share
            shift, scale = self.variance / self.factor, self.trials / (self.factor * share)
            # Read noise has no skew, unlike the Poisson law that stands for it here.
            need = (
                (self.counts + shift) * scale + 0.5 - shift / (shift + self.counts.abs() + 0.5) / 6
            )
            self.ceiling = Ceiling(self.full, need, scale, shift, self.low, share)

    def poles(self) -> list[tuple[Tensor, Tensor]]:
        """The photons and the shift of each, as `likelihoods.poles` explains."""
        if self.photons is None or self.shifts is None:
            photons, self.shifts = fit_poles(self.counts, self.variance, self.factor)
            self.photons = photons * self.trials
        return list(zip(self.photons, self.shifts, strict=True))

    def _mean_rate(self, seen: Tensor) -> float:
        total, noise = (float(x.expand_as(seen)[seen].sum()) for x in (self.counts, self.variance))
        return max(total, noise**0.5, 1.0) / int(seen.sum())

    def rough_rate(self, photons: float = 20) -> Tensor:
        mean = self._mean_rate((self.trials > 0).expand_as(self.counts))
        worth = mean / (self.factor * mean + self.variance)  # of a photon, beside a counted one
        ratio = pooled_ratio(self.counts * worth, self.trials * worth, photons)
        return ratio.clamp_min_(0.05 * min(mean, 1.0))

    def linearised(self, rate: Tensor) -> tuple[Tensor, Tensor]:
        """From the mean and variance alone, which is what the loop was trained on."""
        precision = 1 / (self.factor * rate + self.variance)
        slope = (self.trials * rate - self.counts).mul_(precision)
        return (
            -saturation.overrule(self.ceiling, "slope", rate, slope),
            saturation.overrule(self.ceiling, "information", rate, self.trials * precision),
        )

    def clutter(self) -> Tensor:
        return self.offset + self.variance / self.factor

    @bounded
    def loss(self, rate: Tensor) -> Tensor:
        anchor = self.counts.clamp_min(1)  # as for Poisson
        change = rate - anchor
        total = self.trials * change
        for photons, shift in self.poles():
            ratio = change / (anchor + shift)
            near = ratio.clamp_min(-0.5).log1p()
            total = total - photons * near.where(
                ratio > -0.5, ((rate + shift) / (anchor + shift)).log()
            )
        return total

    @bounded
    def slope(self, rate: Tensor) -> Tensor:
        total = self.trials
        for photons, shift in self.poles():
            total = torch.addcdiv(total, photons, rate + shift, value=-1)
        return total

    @bounded
    def bend(self, rate: Tensor) -> Tensor:
        first, *others = (n / (rate + shift) / (rate + shift) for n, shift in self.poles())
        return sum(others, first)

    @bounded
    def information(self, rate: Tensor) -> Tensor:
        """From the first two terms of Edgeworth's series, and never above that of counts."""
        precision = 1 / (self.factor * rate + self.variance)
        second = (self.factor * self.variance * precision * precision).square_() / 2
        return self.trials * (precision + second).minimum(1 / rate)

    @bounded
    def expected(self, rate: Tensor) -> Tensor:
        return self.trials * rate

    @bounded
    def deviance(self, rate: Tensor) -> Tensor:
        """From the mean and variance alone, so that it does not rest on a precise gain."""
        shift, best = self.variance.double() / self.factor + 1e-6, self.counts.clamp_min(0)
        logs = ((rate + shift) / (best + shift)).log_().mul_(self.counts + shift)
        return logs.neg_().add_(rate - best).mul_(self.trials * (2 / self.factor))

    def residual(self, rate: Tensor) -> Tensor:
        return (self.counts - rate).sign() * self.deviance(rate).clamp_min(0).sqrt().to(rate.dtype)

    def surprise(self, seen: Tensor, due: Tensor, sums: Windows) -> Tensor:
        # Above the mean this is an EMCCD's tail, which is the longest.
        noise = sums(self.trials * self.variance)
        high, low = ((self.factor * x + noise).clamp_min(1e-12).sqrt() for x in (seen, due))
        return ((seen - due) / (high + low).maximum(2 * low)).square_().mul_(2)

    def prox(self, target: Tensor, step: float) -> Tensor:
        shift, pull = self.variance / self.factor, step * self.trials / self.factor
        guess = positive_root(target + shift - pull, pull * (self.counts + shift).clamp_min(0))
        return newton(self, guess - shift, target, step)

    def replicate(self, rate: Tensor, generator: torch.Generator) -> Self:
        drawn = _draw(rate, self.variance.sqrt(), self.factor, generator) * self.trials
        return self.with_data(keep_bounds(self, drawn), self.trials)

    def _is_sharp(self) -> bool:
        return self.factor == 1 and float(self.variance.max()) <= SHARP**2 * 1.001

    def _above_noise(self) -> Tensor:
        return self.counts.where(self.counts > (3 * self.variance.sqrt()).clamp_max(0.5), 0)

    def as_counts(self) -> Poisson:
        """Counts with the same mean and variance, which unlike readings can be thinned."""
        shift = self.variance * (0 if self._is_sharp() else 1 / self.factor)
        counts = self._above_noise() if self._is_sharp() else (self.counts + shift).clamp_min(0)
        trials = self.trials / self.factor
        return Poisson.like(self, counts * trials, trials, shift)

    def split(self, share: float, generator: torch.Generator) -> tuple[Likelihood, Likelihood]:
        return self.as_counts().split(share, generator)

    def calibration_errors(self) -> tuple[float, float]:
        found = self.calibration
        if not (level := found.offset_error / float(np.nanmean(found.gain))):
            return found.gain_error, 0.0
        flat = self.operator(self.counts.new_ones(self.shape))
        return found.gain_error, level / float(flat[flat > 0].mean())

    def cautions(self) -> list[str]:
        linked = self.space.timed and (0, 0, 0, *self.calibration.correlation)[-3] > 0.2
        return self.calibration.warnings + super().cautions() + [repeats.AVERAGED] * linked

    def about(self) -> dict[str, Any]:
        return super().about() | {"camera": self.calibration.summary()}

    def identifiers(self) -> list[Tensor]:
        return [*super().identifiers(), self.variance, self.variance.new_tensor(self.factor)]


def _draw(rate: Tensor, noise: Tensor, excess: float, generator: torch.Generator) -> Tensor:
    """Readings, in photons."""
    charge = draws.poisson(rate, generator)
    if excess > 1:
        amplified = torch._standard_gamma(charge.clamp_min(1) / (excess - 1), generator)
        charge = amplified.mul_(excess - 1).where(charge > 0, 0)
    return charge.addcmul_(torch.empty_like(rate).normal_(generator=generator), noise)
