"""What the likelihoods share: the rate, the potential and its gradient."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..calibration import missing
from ..operators import Blur, Operator
from ..support import checks
from ..support.checks import Array, Shape
from ..support.copies import clone
from ..support.windows import Window, take
from . import arguments, guess, saturation
from .pooling import Windows, divergence, pooled_ratio


class Likelihood(nn.Module):
    """The potential f(x) of data at the rate `operator(x) + background`.

    The loss is infinitely steep at a rate of zero, which the floor guards against. A floor that
    the user gives is added to the rate, as in the paper. The default one adds nothing: below it,
    the loss goes on in a straight line.

    The data is held as `counts` in `trials`, both zero at a pixel that was not observed.
    Images have a leading axis of chains, and `potential` gives one value for each.
    """

    counts: Tensor
    trials: Tensor
    background: Tensor
    offset: Tensor  # the background, and the floor if that is added
    full: Tensor | None  # the pixels that are at an end of the detector's range
    low: Tensor | None  # those of them that are at the bottom
    missing: Tensor | None  # the pixels that were found to hold no data
    ceiling: saturation.Ceiling | None  # their likelihood
    least: Any  # the floor if it is not added, and otherwise 0
    per_pixel: tuple[str, ...] = ("counts", "trials", "background", "full", "low", "missing")
    scoring_samples = 0  # how many posterior samples `held_out_deviance` needs
    first_release = False  # whether the default floor is that release's

    def __init__(self, data: Tensor, name: str, operator: Operator | None) -> None:
        super().__init__()
        if data.ndim == 0 or data.numel() == 0:
            raise ValueError(f"{name} must be an image, but has shape {tuple(data.shape)}.")
        self.operator = arguments.private(operator).to(data.device)
        self.shape: Shape = self.operator.bind(tuple(data.shape))
        if len(self.shape) > 3:
            raise ValueError(f"An image has at most 3 axes, but {name} gives shape {self.shape}.")

    def _store(
        self,
        counts: Tensor,
        trials: Tensor,
        background: Array,
        floor: float | None,
        full: Tensor | None = None,
        low: Tensor | None = None,
        gaps: Tensor | None = None,
    ) -> None:
        if gaps is not None:
            counts, trials = counts * ~gaps, trials * ~gaps
            full, low = (None if one is None else one & ~gaps for one in (full, low))
        if not trials.any():
            raise ValueError("No pixel is observed: all are masked, or have no trials.")
        background = arguments.background_map(background, self.operator, counts)
        self.operator.float()
        self.register_buffer("counts", counts.float())
        self.register_buffer("trials", trials.to(self.counts))
        self.register_buffer("background", background.to(self.counts))
        self.register_buffer("full", full)
        self.register_buffer("low", low)
        self.register_buffer("missing", gaps)
        self.register_module("ceiling", None)
        self.given_floor = None if floor is None else checks.positive(floor, "floor", or_zero=True)
        self._calibrate()

    def _calibrate(self) -> None:
        """Work out the floor, and `level`: a rough mean of the image."""
        self._derive()
        seen = (self.trials > 0).expand_as(self.counts)
        rate = self._mean_rate(seen)
        if self.given_floor is None and self.first_release:
            self.floor, self.least = 0.01 * rate, 0.0
        elif self.given_floor is None:
            self.floor = self.least = guess.default_floor(
                self.counts.clamp_min(0), self.trials, rate
            )
        else:
            self.floor, self.least = self.given_floor, 0.0
        self.register_buffer("offset", self.background + (self.floor - self.least))
        if self.floor == 0:
            if (seen & (self.background == 0)).any():
                raise ValueError("floor can be 0 only if the background is positive everywhere.")
            self.offset = self.offset.where(seen, 1)
        self.level = guess.level(self.operator, self.shape, seen, self.background, rate)

    def _derive(self) -> None:
        """Renew whatever a subclass works out from the data."""

    def _mean_rate(self, seen: Tensor) -> float:
        return float(self.rough_rate()[seen].mean())

    # Each likelihood gives these, pixel by pixel.

    def loss(self, rate: Tensor) -> Tensor:
        """The negative log-likelihood, up to a constant."""
        raise NotImplementedError

    def slope(self, rate: Tensor) -> Tensor:
        """The derivative of `loss`, as a new tensor."""
        raise NotImplementedError

    def bend(self, rate: Tensor) -> Tensor:
        """The second derivative of `loss`."""
        raise NotImplementedError

    def information(self, rate: Tensor) -> Tensor:
        """The variance of `slope` over data drawn at this rate."""
        raise NotImplementedError

    def expected(self, rate: Tensor) -> Tensor:
        """How many `counts` the trials would give on average."""
        raise NotImplementedError

    def deviance(self, rate: Tensor) -> Tensor:
        """Twice the excess of `loss` over its least possible value."""
        raise NotImplementedError

    def held_out_deviance(self, mean: Tensor, samples: Tensor | None) -> Tensor:
        """How badly an image with this posterior, fitted to other data, predicts each pixel."""
        return self.deviance(self.rate(mean))

    def residual(self, rate: Tensor) -> Tensor:
        """The signed square root of the deviance: positive where the data is brighter."""
        return -self.slope(rate).sign() * self.deviance(rate).clamp_min(0).sqrt().to(rate.dtype)

    def surprise(self, seen: Tensor, due: Tensor, sums: Windows) -> Tensor:
        """The log likelihood ratio of the `sums` of `counts` and `expected`."""
        return divergence(seen, due)

    def prox(self, target: Tensor, step: float) -> Tensor:
        """The rate that minimises step * loss + (rate - target)² / 2."""
        raise NotImplementedError

    def replicate(self, rate: Tensor, generator: torch.Generator) -> Self:
        """The same experiment with new data, drawn at `rate`."""
        raise NotImplementedError

    def linearised(self, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the information, for a step from this rate."""
        return self.slope(rate).neg_(), self.information(rate)

    def clutter(self) -> Tensor:
        """The background that would be as noisy as all but the image's own photons."""
        return self.offset

    def plain(self) -> tuple[Tensor, float] | None:
        """If the data is nothing but counts of the image, those and their exposure."""
        return None

    def split(self, share: float, generator: torch.Generator) -> tuple["Likelihood", "Likelihood"]:
        """Two independent data sets, the first with `share` of the information."""
        raise NotImplementedError

    def cautions(self) -> list[str]:
        """What the user should know about this data before trusting a result."""
        gaps = [] if self.missing is None else missing.caution(self.missing.cpu().numpy())
        if self.counts.any():
            return saturation.caution(self.full, self.low) + gaps
        return ["The data holds no photons, so the result is only an upper limit."]

    def about(self) -> dict[str, Any]:
        """What a result records of the instrument, in its `details`."""
        found: dict[str, Any] = {"model": type(self).__name__.lower()}
        for name, pixels in (
            ("saturated", self.full),
            ("clipped", self.low),
            ("missing", self.missing),
        ):
            found |= {} if pixels is None else {name: int(pixels.sum())}
        if self.low is not None:
            found["saturated"] -= found["clipped"]
        blurs = [part for part in self.operator.modules() if isinstance(part, Blur) and part.record]
        return found | ({"psf": blurs[0].record} if blurs else {})

    def identifiers(self) -> list[Tensor]:
        """What tells it from another with the same data, operator and background."""
        return [] if self.full is None else [self.full]

    # A `Joint` has several parts, and every other likelihood is its own one part.

    def parts(self) -> list["Likelihood"]:
        """The observations."""
        return [self]

    def separate(self, values: Tensor) -> list[Tensor]:
        """Values at the data's pixels, as one array for each observation."""
        return [values]

    def join(self, values: Sequence[Tensor]) -> Tensor:
        """The inverse of `separate`."""
        return values[0]

    @property
    def blurred(self) -> bool:
        """Whether any data pixel sees more than its own pixel of the image."""
        return not all(part.operator.pixelwise for part in self.parts())

    def _rate_from_ratio(self, ratio: Tensor) -> Tensor:
        return ratio

    def _keep_saturated(self, drawn: Tensor) -> Tensor:
        return drawn if self.full is None else self.counts.where(self.full, drawn)

    def _newton(self, guess: Tensor, target: Tensor, step: float) -> Tensor:
        """`prox`, from a fair guess. Its condition is concave, so only a step down overshoots."""
        rate = guess.clamp_min(1e-3 * self.least + 1e-15)
        for _ in range(16):
            change = (rate - target + step * self.slope(rate)) / (1 + step * self.bend(rate))
            rate = (rate - change).maximum(rate / 30).clamp_min(1e-15)
        return rate

    # The rest follows.

    def rate(self, x: Tensor) -> Tensor:
        """The photon rate at each data pixel, never below the floor."""
        return self.bare_rate(x).clamp_min_(self.least)

    def bare_rate(self, x: Tensor) -> Tensor:
        """The same, down to zero."""
        # An FFT's round-off can leave the signal a little below zero.
        return self.operator(x).clamp_min(0).add_(self.offset)

    def excess(self, x: Tensor) -> Tensor:
        """About how many more photons x would give than were seen: f's slope as x is scaled."""
        rate = self.bare_rate(x)
        return self._sum(self.slope(rate.clamp_min(self.least)).mul_(rate.sub_(self.offset)))

    def potential(self, x: Tensor) -> Tensor:
        """f(x), summed in float64."""
        return self._potential_and_slope(x)[0]

    def _sum(self, values: Tensor) -> Tensor:
        return values.flatten(-self.counts.ndim).sum(-1, dtype=torch.float64)

    def _potential_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        bare = self.bare_rate(x)
        rate = bare.clamp_min(self.least)
        slope = self.slope(rate)
        return self._sum(self.loss(rate).addcmul_(slope, bare - rate)), slope

    def potential_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Both, from one pass through the operator."""
        potential, slope = self._potential_and_slope(x)
        return potential, self.operator.adjoint(slope)

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of f, as a new tensor."""
        return self.operator.adjoint(self.slope(self.rate(x)))

    def forward(self, x: Tensor) -> Tensor:
        return self.potential(x)

    def brightness(self) -> float:
        """How many photons a pixel would, with no background, say as much about the total flux."""
        rate, signal = self.rough_rate_and_signal()
        return float(self.information(rate).mul_(signal.square_()).sum()) / math.prod(self.shape)

    def contrast(self) -> float:
        """The mean square of a rough image over its squared mean: 1 if it is flat."""
        rough = self.rough_image()
        return float((rough / rough.mean()).square().mean())

    def squared_norm(self) -> float:
        """An upper bound on ‖A‖², which is exact for a mask and for a periodic blur."""
        return float(self.operator.adjoint(self.operator(self.counts.new_ones(self.shape))).max())

    def rough_rate(self, photons: float = 20) -> Tensor:
        """The rate, from the data pooled over windows of about `photons` photons."""
        return self._rate_from_ratio(pooled_ratio(self.counts, self.trials, photons))

    def rough_rate_and_signal(self, photons: float = 20) -> tuple[Tensor, Tensor]:
        """`rough_rate`, and the image's part of it, which is kept above zero."""
        # Under a background, it takes more photons to show the same signal.
        total = float(self.expected(self.background.expand_as(self.counts)).sum())
        share = max(1 - total / max(float(self.counts.sum()), 1.0), 0.02)
        rate = self.rough_rate(photons / share**2)
        return rate, torch.maximum(rate - self.offset, 0.05 * share * rate)

    def rough_image(self, photons: float = 20) -> Tensor:
        """A smooth, positive first guess."""
        seen = (self.trials > 0).to(self.counts).expand_as(self.counts)
        _, signal = self.rough_rate_and_signal(photons)
        return guess.image(self.operator, self.shape, seen, signal, self.level)

    def with_data(self, counts: Tensor, trials: Tensor) -> Self:
        """A copy that holds other data, with the same floor and level."""
        twin = clone(self)
        twin.counts, twin.trials = counts, trials
        twin._derive()
        return twin

    def sample_of(self, places: Tensor) -> Self:
        """A copy with only the data at these flat indices, in a row, and no use of its operator."""
        twin = clone(self)
        for name in self.per_pixel:
            if (values := getattr(self, name)) is not None and values.ndim:
                setattr(twin, name, values.expand_as(self.counts).take(places))
        twin._derive()
        return twin

    def as_first_released(self) -> Self:
        """A copy whose default floor is added to the rate, for that release's checkpoints."""
        twin = clone(self)
        twin.first_release, twin.full, twin.ceiling = True, None, None
        twin._calibrate()
        return twin

    def crop(self, window: Window) -> Self | None:
        """The likelihood of part of the image, with nothing around it; None if none is observed."""
        twin = clone(self)
        twin.operator = clone(self.operator.crop(window)).to(self.counts)
        for name in self.per_pixel:
            if (values := getattr(self, name)) is not None:
                setattr(twin, name, take(values, window, torch.cat))
        twin.shape = tuple(twin.counts.shape)
        return twin._if_observed()

    def masked(self, keep: Tensor) -> Self | None:
        """A copy with only the data where `keep` is true; None if there is none there."""
        twin = clone(self)
        twin.counts, twin.trials = self.counts * keep, self.trials * keep
        twin.full, twin.low = (None if x is None else x & keep for x in (self.full, self.low))
        return twin._if_observed()

    def _if_observed(self) -> Self | None:
        if not (self.operator(torch.ones_like(self.counts)) * self.trials).any():
            return None
        self._calibrate()
        return self

    def frame(self, index: int) -> Self:
        """The likelihood of one frame of a stack, with a floor and level of its own."""
        twin = clone(self)
        twin.operator = clone(self.operator.frame(index)).to(self.counts)
        twin.shape = self.shape[1:]
        for name in self.per_pixel:
            if (values := getattr(self, name)) is not None and values.ndim == 3:
                setattr(twin, name, values[index])
        if not twin.trials.any() and twin.missing is not None:  # it comes out dark
            twin.trials = twin.missing.to(twin.counts)
        if not twin.trials.any():
            raise ValueError(f"No pixel of frame {index} is observed.")
        twin._calibrate()
        return twin
