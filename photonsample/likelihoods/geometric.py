"""First-photon imaging."""

from typing import Self

import torch
from torch import Tensor

from ..operators import Operator
from ..support import checks, modes
from ..support.checks import Array
from .arguments import like, simulation, whole_numbers
from .binomial import Detections


def _waits(rate: Tensor, generator: torch.Generator) -> Tensor:
    arrival = torch.empty_like(rate).exponential_(generator=generator) / rate
    return arrival.ceil().clamp_min(1)


class Geometric(Detections):
    """`waits` counts the trials up to and including the first detection; 0 means unobserved.

    A trial detects with probability 1 - exp(-rate), at the rate operator(x) + background.
    A given `floor` adds to it. `axes` is as for `Poisson`.
    """

    scoring_samples = 8

    @modes.plain()
    def __init__(
        self,
        waits: Array,
        operator: Operator | None = None,
        background: Array = 0.0,
        floor: float | None = None,
        *,
        axes: str | None = None,
    ) -> None:
        data = checks.as_tensor(waits, "waits")
        super().__init__(data, "waits", operator, axes)
        advice = "Pass the number of trials up to the first detection, and 0 where unobserved."
        data = whole_numbers(self._standard(data), self.operator, "waits", advice)
        self._store((data > 0).double(), data, background, floor)

    @staticmethod
    def simulate(
        image: Array,
        operator: Operator | None = None,
        background: Array = 0.0,
        seed: int | None = None,
        *,
        axes: str | None = None,
    ) -> Tensor:
        """Draw waits from `image`. A pixel that is masked, or gets no light, has a wait of 0."""
        rate, generator = simulation(image, operator, background, seed, axes)
        observed = operator.observed() if isinstance(operator, Operator) else None
        seen = (
            rate > 1e-15
            if observed is None
            else (rate > 1e-15) & (like(observed, "The mask", rate, axes) > 0)
        )
        return _waits(rate, generator).where(seen, 0).long()

    def usual_information(self, rate: Tensor) -> Tensor:
        return self.bend(rate)  # `information` counts the trials, which here are the outcome

    def replicate(self, rate: Tensor, generator: torch.Generator) -> Self:
        return self.with_data(self.counts, _waits(rate, generator) * self.counts)

    def held_out_deviance(self, mean: Tensor, samples: Tensor | None) -> Tensor:
        # A pixel that was held out whole has an uncertain rate. Scored at the mean alone, one long
        # wait beside an edge would outweigh all else. So average its probability over the samples,
        # each widened to a Gamma law to stand for those that were not kept.
        assert samples is not None
        chance, shape = torch.zeros_like(self.counts, dtype=torch.float64), len(samples)
        for sample in samples:
            rate = self.rate(sample).double()
            before = (self.trials - 1).clamp_min(0) * rate
            found = -(-shape * (rate / (shape + before)).log1p()).expm1()
            chance += found * (1 + before / shape) ** -shape / len(samples)
        return self.deviance(rate) - 2 * (self.counts * chance.log() + self.loss(rate))
