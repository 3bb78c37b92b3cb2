"""Single-photon detectors, which report only whether a trial saw any light."""

from typing import Self

import torch
from torch import Tensor

from ..operators import Operator
from ..support import checks, modes
from ..support.checks import Array
from ..support.fastmath import expm1
from .arguments import like, simulation, whole_numbers
from .base import Likelihood
from .poisson import positive_root
from .pooling import Windows, box_mean, divergence, width_holding

TEXTURE = 0.3  # the contrast from pixel to pixel that a total's error bar allows for


class Detections(Likelihood):
    """`counts` successes in `trials`, each with probability 1 - exp(-rate)."""

    def _store(
        self,
        counts: Tensor,
        trials: Tensor,
        background: Array,
        floor: float | None,
        *bounds: Tensor | None,
        **others: Tensor | None,
    ) -> None:
        if trials.any() and bool((counts == trials).all()):
            raise ValueError(
                "Every trial detected a photon: the detector is saturated, and the data gives "
                "no upper bound on the image. Use shorter trials or less light."
            )
        super()._store(counts, trials, background, floor, *bounds, **others)

    def rough_rate(self, photons: float = 20) -> Tensor:
        ratio = super().rough_rate(photons)
        # Saturated pixels start where half a miss in a few pixels would put them.
        return -torch.log1p(-torch.minimum(ratio, 1 - 0.1 / self.trials.clamp(1, 1e5)))

    def loss(self, rate: Tensor) -> Tensor:
        return (self.trials - self.counts) * rate + self.counts * (1 + 1 / expm1(rate)).log()

    def slope(self, rate: Tensor) -> Tensor:
        return torch.addcdiv(self.trials - self.counts, self.counts, expm1(rate), value=-1)

    def bend(self, rate: Tensor) -> Tensor:
        odds = 1 / rate.expm1()
        return self.counts * odds * (1 + odds)

    def information(self, rate: Tensor) -> Tensor:
        return self.trials / rate.expm1()

    def expected(self, rate: Tensor) -> Tensor:
        return -self.trials * (-rate).expm1()

    def deviance(self, rate: Tensor) -> Tensor:
        excess, trials = self.loss(rate.double()), self.trials.clamp_min(1)
        for outcomes in (self.counts, self.trials - self.counts):
            share = outcomes.double() / trials
            excess += torch.xlogy(outcomes, share, out=share)
        return excess.mul_(2)

    def surprise(self, seen: Tensor, due: Tensor, sums: Windows) -> Tensor:
        total = sums(self.trials)
        return divergence(seen, due).add_(divergence(total - seen, total - due))

    def prox(self, target: Tensor, step: float) -> Tensor:
        # The condition for a minimum is concave and increasing in the rate, so Newton's method
        # rises to the root from any point below it. 1/expm1(r) ≥ 1/r - 1/2 gives such a point.
        pull = step * (self.trials - self.counts / 2)
        rate = positive_root(target - pull, step * self.counts).clamp_min(1e-15)
        for _ in range(6):
            change = (rate - target + step * self.slope(rate)) / (1 + step * self.bend(rate))
            rate = (rate - change).clamp_min(1e-15)
        return rate

    def cautions(self) -> list[str]:
        trials = self.trials.expand_as(self.counts)
        width = max(3, width_holding(60, self.counts))
        full = (box_mean(trials - self.counts, width) == 0) & (self.counts > 0)
        if not full.any():
            return super().cautions()
        first = tuple(full.nonzero()[0].tolist())
        return [
            f"The detector is saturated around {int(full.sum())} pixels, the first at {first}. "
            "The data gives no upper bound there: the mean and std come from the prior."
        ]


class Binomial(Detections):
    """`detections` ~ Binomial(trials, 1 - exp(-rate)). `trials` is a number or a map.

    The rate, operator(x) + background, is in photons per trial. A given `floor` adds to it.
    `axes` is as for `Poisson`.
    """

    @modes.plain()
    def __init__(
        self,
        detections: Array,
        trials: Array,
        operator: Operator | None = None,
        background: Array = 0.0,
        floor: float | None = None,
        *,
        axes: str | None = None,
    ) -> None:
        data = checks.as_tensor(detections, "detections")
        super().__init__(data, "detections", operator, axes)
        advice = "Pass the number of trials that saw a photon."
        data = whole_numbers(self._standard(data), self.operator, "detections", advice)
        tries = self._map(trials, "trials").to(data.device)
        tries = whole_numbers(tries, self.operator, "trials")
        if excess := int((data > tries).sum()):
            raise ValueError(
                f"detections exceeds trials at {excess} pixels (by up to "
                f"{int((data - tries).max())}). A trial detects at most once: check trials."
            )
        self._store(data, tries, background, floor)

    @staticmethod
    def simulate(
        image: Array,
        trials: Array,
        operator: Operator | None = None,
        background: Array = 0.0,
        seed: int | None = None,
        *,
        axes: str | None = None,
    ) -> Tensor:
        """Draw detections from `image`."""
        rate, generator = simulation(image, operator, background, seed, axes)
        tries = like(trials, "trials", rate, axes)
        checks.whole(checks.non_negative(tries, "trials"), "trials")
        return torch.binomial(tries.expand_as(rate), -(-rate).expm1(), generator).long()

    def hidden_light(self, rate: Tensor) -> Tensor | None:
        # A texture is detected as often as a flat field that is dimmer by half its variance.
        if self.blurred:
            return None
        variance = (TEXTURE * (rate - self.offset)).square() * (self.trials > 0)
        return variance / 2 / (1 + self.information(rate) * variance)

    def replicate(self, rate: Tensor, generator: torch.Generator) -> Self:
        counts = torch.binomial(self.trials.expand_as(rate), -(-rate).expm1(), generator)
        return self.with_data(counts, self.trials)

    def split(self, share: float, generator: torch.Generator) -> tuple[Self, Self]:
        # Each trial goes to one side at random. With one trial, that holds out whole pixels.
        chance = torch.full_like(self.counts, share)
        hits = torch.binomial(self.counts, chance, generator)
        trials = hits + torch.binomial(self.trials - self.counts, chance, generator)
        return self.with_data(hits, trials), self.with_data(
            self.counts - hits, self.trials - trials
        )
