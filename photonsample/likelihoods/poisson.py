"""Photon counting."""

from typing import Self

import torch
from torch import Tensor

from ..operators import Operator
from ..support import checks
from ..support.checks import Array
from .arguments import observed, simulation, whole_numbers
from .base import Likelihood


class Poisson(Likelihood):
    """`counts` ~ Poisson(operator(x) + background).

    A `floor` (the paper's b) that is given is added to the rate. The default adds nothing.
    """

    def __init__(
        self,
        counts: Array,
        operator: Operator | None = None,
        background: Array = 0.0,
        floor: float | None = None,
    ) -> None:
        data = checks.as_tensor(counts, "counts")
        super().__init__(data, "counts", operator)
        data = whole_numbers(
            data,
            self.operator,
            "counts",
            "Pass the raw counts, and give the level you subtracted as background.",
            "Pass whole photon counts: convert detector units with their gain and offset.",
        )
        # Here `trials` is the share of the exposure that the data holds.
        self._store(data, observed(data.new_ones(()), self.operator), background, floor)

    @staticmethod
    def simulate(
        image: Array,
        operator: Operator | None = None,
        background: Array = 0.0,
        seed: int | None = None,
    ) -> Tensor:
        """Draw counts from `image`."""
        return torch.poisson(*simulation(image, operator, background, seed)).long()

    def _mean_rate(self, seen: Tensor) -> float:
        return max(float(self.counts.sum(dtype=torch.float64)), 1.0) / int(seen.sum())

    def loss(self, rate: Tensor) -> Tensor:
        # Measured from rate = counts, so that float32 keeps the differences that matter.
        anchor = self.counts.clamp_min(1)
        return self.trials * (rate - anchor) - self.counts * (rate / anchor).log()

    def slope(self, rate: Tensor) -> Tensor:
        return torch.addcdiv(self.trials, self.counts, rate, value=-1)

    def bend(self, rate: Tensor) -> Tensor:
        return self.counts / rate / rate

    def information(self, rate: Tensor) -> Tensor:
        return self.trials / rate

    def expected(self, rate: Tensor) -> Tensor:
        return self.trials * rate

    def deviance(self, rate: Tensor) -> Tensor:
        counts, expected = self.counts.double(), self.trials * rate.double()
        return (expected - counts).add_(counts.xlogy(counts)).sub_(counts.xlogy(expected)).mul_(2)

    def prox(self, target: Tensor, step: float) -> Tensor:
        return positive_root(target - step * self.trials, step * self.counts)

    def replicate(self, rate: Tensor, generator: torch.Generator) -> Self:
        return self.with_data(torch.poisson(self.trials * rate, generator), self.trials)

    def arrivals(self, rate: Tensor, generator: torch.Generator) -> Tensor:
        return self.counts.expand_as(rate)

    def split(self, share: float, generator: torch.Generator) -> tuple[Self, Self]:
        kept = torch.binomial(self.counts, torch.full_like(self.counts, share), generator)
        return (
            self.with_data(kept, self.trials * share),
            self.with_data(self.counts - kept, self.trials * (1 - share)),
        )


def positive_root(b: Tensor, c: Tensor) -> Tensor:
    """The larger root of r² - b r - c = 0 for c ≥ 0, without cancellation."""
    larger = (b.abs() + (b.square() + 4 * c).sqrt()) / 2
    return torch.where(b >= 0, larger, c / larger)
