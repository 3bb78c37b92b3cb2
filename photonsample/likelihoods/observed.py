"""A likelihood from any law of `torch.distributions`."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..operators import Operator
from ..support import checks, modes
from ..support.checks import Array
from .arguments import observed
from .base import Likelihood
from .pooling import Windows, box_mean, divergence, width_holding

Law = Callable[[Tensor], Distribution]
DRAWS = 2**15  # from which the law's information is measured


@contextlib.contextmanager
def _unchecked() -> Iterator[None]:
    """A law's checks of its arguments would wait for the device at every step."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _drawn(law: Distribution, seed: int, device: torch.device) -> Tensor:
    """A law draws from the global generators, so they are borrowed and put back."""
    devices = [device] if device.type == "cuda" and torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(seed)
        for one in devices:
            torch.cuda.default_generators[one.index].manual_seed(seed)
        return law.sample()


def _derivative(function: Callable[[Tensor], Tensor], rate: Tensor, order: int = 1) -> Tensor:
    if rate.requires_grad and torch.is_grad_enabled():
        raise ValueError("Autograd cannot follow the derivatives of an Observed. Use its loss.")
    with modes.differentiating():
        values = function(rate := rate.detach().clone().requires_grad_())
        for left in reversed(range(order)):
            if not values.requires_grad:
                return torch.zeros_like(rate)
            (values,) = torch.autograd.grad(values.sum(), rate, create_graph=left > 0)
    return values


class Observed(Likelihood):
    """`data` ~ law(rate), at the rate operator(x) + background.

    `law` takes a tensor of rates, and returns a `torch.distributions.Distribution` for each pixel.
    Its other parameters may be numbers, or maps shaped like the data. Autograd gives the
    derivatives. `axes` is as for `Poisson`.
    """

    per_pixel = (*Likelihood.per_pixel, "values", "places", "anchor", "best")
    familiar = False
    values: Tensor  # the data; `counts` is the rate that each value stands for
    places: Tensor  # in the data as it was given, if the law has maps
    anchor: Tensor  # a smooth estimate of the rate
    best: Tensor  # the least loss

    @modes.plain()
    def __init__(
        self,
        data: Array,
        law: Law,
        operator: Operator | None = None,
        background: Array = 0.0,
        *,
        axes: str | None = None,
    ) -> None:
        given = checks.as_tensor(data, "data")
        super().__init__(given, "data", operator, axes)
        self.held, self.whole = (law,), tuple(given.shape)
        self.correction = 1.0, 0.0, 1.0  # the information's factor, and a power of rate / unit
        seen = observed(given.new_ones(()), self.operator).float()
        values, used = self._standard(given), (seen > 0).expand(self._standard(given).shape)
        if not used.any():
            raise ValueError("No pixel is observed: all are masked.")
        values = values.where(used, checks.finite(values[used], "data")[0]).float()
        places = torch.arange(given.numel(), device=given.device).view(given.shape)
        for name, tensor in (("values", values), ("places", self._standard(places))):
            self.register_buffer(name, tensor)
        self.register_buffer("trials", seen)
        try:
            self.register_buffer("anchor", self._smooth_rate(self._common_rate()))
        except Exception as error:  # the user's code has no one type of error
            cause = " ".join(str(error).split())[:300]
            raise ValueError(f"law(rate) failed on this data: {cause}") from error
        self.register_buffer("best", torch.zeros_like(values))
        self._store(self._take(values), seen, background, None)

    def _common_rate(self) -> float:
        """Check the law, and find the one rate that suits the data best."""
        probe = torch.full(self.whole, 0.5, dtype=torch.float32, device=self.values.device)
        law = self.held[0](probe)
        if not isinstance(law, Distribution):
            raise TypeError(f"it must return a torch Distribution, not a {type(law).__name__}.")
        if tuple(law.batch_shape) != self.whole or law.event_shape:
            raise ValueError(f"it must be a law for each pixel, of shape {self.whole}.")
        try:
            self.mapped = bool(self.held[0](probe.flatten()[0]).batch_shape)
        except (RuntimeError, IndexError):
            self.mapped = True
        flats = [torch.full_like(self.values, 10 ** (k / 3)) for k in range(-18, 28)]
        losses = torch.stack([self.loss(one).double().sum() for one in flats])
        if not losses.isfinite().any():
            self._call(flats[18], lambda law: law.log_prob(self._given(self.values)), checked=True)
            raise ValueError("it gives the data no probability at any rate.")
        rate = flats[int(losses.nan_to_num(math.inf, math.inf, math.inf).argmin())]
        self._call(rate, lambda law: law.log_prob(self._given(self.values)), checked=True)
        if not self.slope(rate).any():
            raise ValueError("autograd finds that it does not depend on the rate.")
        self.has_moments = True
        try:
            self.has_moments = bool((self._least_information(rate) > 0).all())
        except NotImplementedError:
            self.has_moments = False
        self._measure(rate)
        return float(rate.flatten()[0])

    def _measure(self, rate: Tensor) -> None:
        """Fit the information's `correction`, which is none for an exponential family."""
        logs, errors, copies = [], [], math.ceil(DRAWS / rate.numel())
        for near in (rate / 2, rate):
            near = near.expand(copies, *near.shape).contiguous()
            drawn = self._call(near, lambda law: _drawn(law, 0, rate.device))
            squares = _derivative(lambda r, y=drawn: self._loss(r, y), near).square()  # type: ignore[misc]
            ratios = squares / self._least_information(near)
            logs.append(math.log(float(ratios.mean())))
            errors.append(float(ratios.std() / ratios.mean()) / ratios.numel() ** 0.5)
        if any(abs(log) > 4 * error + 0.02 for log, error in zip(logs, errors, strict=True)):
            power = (logs[1] - logs[0]) / math.log(2)
            self.correction = math.exp(logs[1]), power, float(rate.flatten()[0])

    def _smooth_rate(self, common: float) -> Tensor:
        """The best in windows with the information of 20 photons, by a search and then steps."""
        rate = torch.full_like(self.values, common)
        width, image = (
            max(width_holding(20, self.information(rate) * common**2), 3),
            rate.shape[self.apart :],
        )

        def pooled(x: Tensor) -> Tensor:
            parts = [box_mean(box_mean(one, width), width) for one in x.reshape(-1, *image)]
            return torch.stack(parts).view_as(x)

        least = torch.full_like(rate, math.inf)
        for value in (common * 1.5**k for k in range(-7, 18)):
            loss = pooled(self.loss(torch.full_like(rate, value)).nan_to_num(1e20, 1e20))
            rate, least = rate.masked_fill(loss < least, value), least.minimum(loss)
        for _ in range(4):
            weight = self.information(rate) * rate
            step = -pooled(self.slope(rate) * rate) / pooled(weight).clamp_min(1e-30)
            rate = (rate + step.nan_to_num()).clamp(0.8 * rate, 1.25 * rate)
        return rate

    def _take(self, values: Tensor) -> Tensor:
        """Hold these values, and return the rates that they stand for."""
        self.values, rate = values, self.anchor
        self.best, rates = self._loss(rate, values), []
        for _ in range(5):
            rates.append(rate - self.slope(rate) / self.information(rate).clamp_min(1e-30))
            rate = rates[-1].nan_to_num().clamp(1e-2 * rate, 1e4 * rate)
            self.best = self.best.fmin(self._loss(rate, values))
        return rates[0] * self.trials

    def _given(self, values: Tensor) -> Tensor:
        """As the law takes them: where it has maps, in their places in all of the data."""
        if not self.mapped:
            return values
        rows = values.flatten(-self.places.ndim)
        whole = rows[..., :1].detach().repeat(*[1] * (rows.ndim - 1), math.prod(self.whole))
        return whole.index_copy(-1, self.places.flatten(), rows).unflatten(-1, self.whole)

    def _call(self, rate: Tensor, ask: Callable[[Any], Tensor], checked: bool = False) -> Tensor:
        with contextlib.nullcontext() if checked else _unchecked():
            answer = ask(self.held[0](self._given(rate))).to(rate.dtype)
        return answer.flatten(-len(self.whole))[..., self.places] if self.mapped else answer

    def _loss(self, rate: Tensor, values: Tensor) -> Tensor:
        return -self._call(rate, lambda law: law.log_prob(self._given(values)))

    def _least_information(self, rate: Tensor) -> Tensor:
        """Cramér and Rao's bound from the law's mean and variance, or 1 if it has none."""
        if self.has_moments:
            slope = _derivative(lambda r: self._call(r, lambda law: law.mean), rate)
            bound = slope.square() / self._call(rate, lambda law: law.variance)
            return bound.nan_to_num(0, 0)
        return torch.ones_like(rate)

    def loss(self, rate: Tensor) -> Tensor:
        return self.trials * self._loss(rate, self.values)

    def slope(self, rate: Tensor) -> Tensor:
        return _derivative(self.loss, rate)

    def bend(self, rate: Tensor) -> Tensor:
        # It sets the steps, and a heavy tail's curvature is negative.
        return _derivative(self.loss, rate, 2).abs()

    def information(self, rate: Tensor) -> Tensor:
        factor, power, unit = self.correction
        return self.trials * self._least_information(rate) * (factor * (rate / unit) ** power)

    def deviance(self, rate: Tensor) -> Tensor:
        return 2 * (self.trials * (self._loss(rate, self.values) - self.best)).clamp_min(0).double()

    def clutter(self) -> Tensor:
        # Where a straight line through the noise's variance reaches zero.
        dark, usual = (self.information(share * self.anchor) for share in (1e-3, 1))
        ratio = (usual / dark.clamp_min(1e-30) - 1e-3).clamp(0, 0.97)
        return self.offset + self.anchor * ratio / (1 - ratio)

    def window_test(self, rate: Tensor) -> Callable[[Tensor, Tensor, Windows], Tensor]:
        """That of counts with the same score and information, but never above the deviance's."""
        rate = rate.clamp_min(self.least)
        level, deviance = rate - self.offset + self.clutter(), self.deviance(rate).to(rate)
        due = self.information(rate) * level.square()
        seen = due - self.slope(rate) * level
        return lambda _, __, sums: divergence(sums(seen), sums(due)).minimum(sums(deviance) / 2)

    def first_signal(self, flat: Tensor) -> Tensor:
        return (self.anchor - self.offset).clamp_min(0)

    def rough_rate(self, photons: float = 20) -> Tensor:
        return self.anchor.clone()

    def replicate(self, rate: Tensor, generator: torch.Generator) -> Self:
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        twin = self.with_data(self.counts, self.trials)
        twin.counts = twin._take(self._call(rate, lambda law: _drawn(law, seed, rate.device)))
        return twin

    def cautions(self) -> list[str]:
        return []

    def identifiers(self) -> list[Tensor]:
        return [self.values, self.best]
