"""What the likelihoods share: the rate, the potential and its gradient."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration import missing, repeats
from ..operators import Operator, private
from ..operators.axes import mixes
from ..space import Space
from ..support import checks
from ..support.checks import Array, Shape
from ..support.copies import clone
from ..support.windows import Cut, part_of
from . import arguments, guess, saturation
from .pooling import Windows, divergence, pooled_ratio


class Likelihood(nn.Module):
    """The potential f(x) of data at the rate `operator(x) + background`.

    The loss is infinitely steep at a rate of zero, which the floor guards against. A floor that
    the user gives is added to the rate, as in the paper. The default one adds nothing: below it,
    the loss goes on in a straight line.

    The data is held as `counts` in `trials`, both zero at a pixel that was not observed.
    Inside, all axes are in the standard order of `space`.
    Images have a leading axis of chains, and `potential` gives one value for each.
    """

    level: float  # a rough mean of the image
    floor: float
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
    familiar = True  # whether its noise is of a kind that the default's network was trained on
    replicable = True  # whether it has `replicate`
    scoring_samples = 0  # how many posterior samples `held_out_deviance` needs
    added_floor = 0.0  # if set, the default floor is this share of the mean rate, and is added

    order: tuple[Space, Space] | None = None  # the user's axes for the image and the data
    each: np.ndarray | None = None  # the level and the floor of each index of the `apart` axes

    def __init__(
        self, data: Tensor, name: str, operator: Operator | None, axes: str | None = None
    ) -> None:
        super().__init__()
        if data.ndim == 0 or data.numel() == 0:
            raise ValueError(f"{name} must be an image, but has shape {tuple(data.shape)}.")
        self.operator = private(operator).to(data.device)
        self._name_axes(data, name, axes)

    def _name_axes(self, data: Tensor, name: str, axes: str | None) -> None:
        shape, self.named = tuple(data.shape), axes is not None
        if isinstance(axes, str) and len(axes) != len(shape) and self.operator.reach is None:
            # They are the image's, and the operator gives it data of another form.
            lead = axes.lower().rstrip("zyx")[: len(shape) - 1]
            given = Space.of(shape, lead + "zyx"[len(lead) - len(shape) :], name)
        elif axes is None and len(shape) > 3 and self.operator.reach is None:
            given = Space(shape, "x" * len(shape))
        else:
            given = Space.of(shape, axes, name)
        self.operator = self.operator.arranged(given)
        image = self.operator.bind(given.standard.shape)
        if len(axes or shape) != len(shape) or not self.named:
            self.order = Space.of(image, axes, "the image"), given
        else:
            self.order = given.of_image(image), given
        self.space = self.order[0].standard
        self.apart = self.space.lead  # how many leading axes the operator keeps apart
        for axis in reversed(range(self.space.lead)):
            if axis >= given.lead or mixes(self.operator, given.standard.shape, axis, data.float()):
                if self.space.axes[axis] == "b":
                    raise ValueError("The operator mixes the frames, or the images of a batch.")
                self.apart = axis

    @property
    def shape(self) -> Shape:
        """That of the image, in the standard order of axes."""
        return self.space.shape

    def _standard(self, data: Tensor) -> Tensor:
        """The data as the user gave it, in the standard order of axes."""
        return self.order[1].standardised(data) if self.order else data

    def _map(self, value: Array, name: str) -> Tensor:
        """The same for a number or a map that goes with it."""
        return self.order[1].map(value, name) if self.order else checks.as_tensor(value, name)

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
        background = self._map(background, "background")
        background = (
            arguments.observed(background, self.operator) if background.ndim else background
        )
        checks.non_negative(background, "background")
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
        if self.apart:
            self.each = None
            parts = [self.cut((k,)) for k in range(self.shape[0])]
            self._adopt(np.array([[p.level, p.floor] if p.each is None else p.each for p in parts]))
            return
        seen = (self.trials > 0).expand_as(self.counts)
        self._buffers.pop("least", None)
        rate = self._mean_rate(seen)
        if self.given_floor is None and self.added_floor:
            self.floor, self.least = self.added_floor * rate, 0.0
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

    def _adopt(self, each: np.ndarray) -> None:
        """Take each image's level and floor."""
        self.each = each if self.apart else None
        self.level, self.floor = float(each[..., 0].mean()), float(each[..., 1].min())
        self._buffers.pop("least", None)
        vars(self).pop("least", None)
        if self.given_floor is not None or self.added_floor:
            self.least = 0.0
        elif self.apart:
            self.register_buffer("least", self._spread(each[..., 1], self.counts.ndim))
        else:
            self.least = self.floor
        floor = (
            self._spread(each[..., 1], self.counts.ndim) if self.added_floor else self.given_floor
        )
        self.register_buffer("offset", self.background + (0.0 if floor is None else floor))
        if self.floor == 0:
            self.offset = self.offset.where(self.trials > 0, 1)

    def _spread(self, values: np.ndarray, axes: int) -> Tensor:
        ones = [1] * (axes - values.ndim) * bool(values.ndim)
        return self.counts.new_tensor(values).view([*values.shape, *ones])

    def levels(self) -> Tensor:
        """The `level` of each image and channel, shaped to multiply them."""
        own = np.array(self.level) if self.each is None else self.each[..., 0]
        return self._spread(own, len(self.shape))

    def cut(self, window: Cut) -> Self:
        """The likelihood of some images, channels or frames, or of a window with nothing around."""
        twin, whole = clone(self), tuple(self.counts.shape)
        twin.operator = clone(self.operator.cut(window, whole)).to(self.counts)
        for name in self.per_pixel:
            if (values := getattr(self, name)) is not None:
                setattr(twin, name, part_of(values, window, len(whole), torch.cat))
        dropped = sum(isinstance(piece, int) for piece in window)
        shape = twin.operator.bind(tuple(twin.counts.shape))
        twin.space, twin.order = Space(shape, self.space.axes[dropped:]), None
        twin.apart = max(self.apart - dropped, 0)
        if len(window) == len(whole):
            return twin  # which `cutting` calibrates, if any of it is observed
        if not twin.trials.any() and twin.missing is not None:  # it comes out dark
            twin.trials = twin.missing.to(twin.counts)
        if not twin.trials.any():
            raise ValueError(f"No pixel of frame {window[-1]} is observed.")
        if self.each is None:
            twin._calibrate()
        else:
            twin._derive()
            twin._adopt(part_of(self.each, window, self.each.ndim, np.concatenate))
        return twin

    def images(self) -> list[Self]:
        """The likelihood of each channel of each image, in C order."""
        if not self.apart:
            return [self]
        return [self.cut(index) for index in np.ndindex(self.shape[: self.apart])]

    def _derive(self) -> None:
        """Renew whatever a subclass works out from the data."""

    def _mean_rate(self, seen: Tensor) -> float:
        return float(self.rough_rate()[seen].mean())

    # These define the noise, pixel by pixel.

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
        return self.trials * rate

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

    def window_test(self, rate: Tensor) -> Callable[[Tensor, Tensor, Windows], Tensor]:
        """`surprise`, for a likelihood that needs the rate to give it."""
        return self.surprise

    def prox(self, target: Tensor, step: float) -> Tensor:
        """The rate that minimises step * loss + (rate - target)² / 2."""
        return newton(self, target.maximum(self.counts), target, step)

    def replicate(self, rate: Tensor, generator: torch.Generator) -> Self:
        """The same experiment with new data, drawn at `rate`."""
        raise NotImplementedError

    def linearised(self, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the information, for a step from this rate."""
        return self.slope(rate).neg_(), self.information(rate)

    def usual_information(self, rate: Tensor) -> Tensor:
        """That of `linearised`, but free of the outcome, so that it can serve as a weight."""
        return self.linearised(rate)[1]

    def hidden_light(self, rate: Tensor) -> Tensor | None:
        """How much more light than this a texture could have, which the data cannot resolve."""
        return None

    def guide(self) -> tuple[Tensor, Tensor] | None:
        """Any image with all the edges, and its std. The default's network draws the rest."""
        return None

    def weights(self) -> Tensor | None:
        """What each pixel counts for in a region's mean, if the image is not one of light."""
        return None

    def calibration_errors(self) -> tuple[float, float]:
        """The stds of a factor on all of the image, and of a level under all of it."""
        return 0.0, 0.0

    def first_signal(self, flat: Tensor) -> Tensor:
        """Where to take the first such step from, given the signal of a flat image."""
        return flat

    def clutter(self) -> Tensor:
        """The background that would be as noisy as all but the image's own photons."""
        return self.offset

    def split(self, share: float, generator: torch.Generator) -> tuple["Likelihood", "Likelihood"]:
        """Two independent data sets, the first with `share` of the information.

        By default each pixel goes to one of them whole.
        """
        kept = torch.bernoulli(torch.full_like(self.counts, share), generator=generator)
        first, second = (self.with_data(self.counts * k, self.trials * k) for k in (kept, 1 - kept))
        return first, second

    def cautions(self) -> list[str]:
        """What the user should know about this data before trusting a result."""
        gaps = [] if self.missing is None else missing.caution(self.missing.cpu().numpy())
        if self.space.timed and self.counts.ndim == len(self.shape):
            first = self.counts[(0,) * self.space.lead].cpu().numpy()
            gaps += repeats.cautions(first)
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
        return found | ({"psf": self.operator.record} if self.operator.record else {})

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

    # The rest follows.

    def rate(self, x: Tensor) -> Tensor:
        """The photon rate at each data pixel, never below the floor."""
        if self.order:
            rate = self.bare_rate(self.order[0].standardised(x)).clamp_min_(self.least)
            return self.order[1].restored(rate)
        return self.bare_rate(x).clamp_min_(self.least)

    def bare_rate(self, x: Tensor) -> Tensor:
        """The same, down to zero."""
        # An FFT's round-off can leave the signal a little below zero.
        return self.operator(x).clamp_min(0).add_(self.offset)

    def potential(self, x: Tensor) -> Tensor:
        """f(x), summed in float64."""
        return self._potential_and_slope(x)[0]

    def potentials(self, x: Tensor) -> Tensor:
        """The same for each of its `images`."""
        return self._potential_and_slope(x, self.apart)[0]

    def _sum(self, values: Tensor, kept: int = 0) -> Tensor:
        return values.flatten(kept - self.counts.ndim).sum(-1, dtype=torch.float64)

    def _potential_and_slope(self, x: Tensor, kept: int = 0) -> tuple[Tensor, Tensor]:
        bare = self.bare_rate(x)
        rate = bare.clamp_min(self.least)
        slope = self.slope(rate)
        return self._sum(self.loss(rate).addcmul_(slope, bare - rate), kept), slope

    def potential_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Both, from one pass through the operator."""
        potential, slope = self._potential_and_slope(x)
        return potential, self.operator.adjoint(slope)

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of f, as a new tensor."""
        return self.operator.adjoint(self.slope(self.rate(x)))

    def forward(self, x: Tensor) -> Tensor:
        return self.potential(x)

    def rough_rate(self, photons: float = 20) -> Tensor:
        """The rate, from the data pooled over windows of about `photons` photons."""
        return pooled_ratio(self.counts, self.trials, photons)

    def with_data(self, counts: Tensor, trials: Tensor) -> Self:
        """A copy that holds other data, with the same floor and level."""
        twin = clone(self)
        twin.counts, twin.trials = counts, trials
        twin._derive()
        return twin


def newton(data: Likelihood, guess: Tensor, target: Tensor, step: float) -> Tensor:
    """`prox`, from a fair guess. Its condition is concave, so only a step down overshoots."""
    rate = guess.clamp_min(1e-3 * data.least + 1e-15)
    for _ in range(16):
        change = (rate - target + step * data.slope(rate)) / (1 + step * data.bend(rate))
        rate = (rate - change).maximum(rate / 30).clamp_min(1e-15)
    return rate
