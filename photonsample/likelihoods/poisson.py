"""Photon counting."""

from typing import Self

import torch
from torch import Tensor, nn

from ..calibration import repeats
from ..operators import Operator
from ..support import checks, draws, modes
from ..support.checks import Array
from ..support.copies import clone
from .arguments import gaps, observed, simulation, whole_numbers
from .base import Likelihood, newton
from .saturation import Ceiling, bounded, find


class Poisson(Likelihood):
    """`counts` ~ Poisson(operator(x) + background).

    A `floor` (the paper's b) that is given is added to the rate. The default adds nothing.
    Counts at `saturation` are lower bounds; None looks for that level in the data.
    `axes` names the axes, such as "bcyx", with letters for batch, channel, time, z, y and x.
    """

    @modes.plain()
    def __init__(
        self,
        counts: Array,
        operator: Operator | None = None,
        background: Array = 0.0,
        floor: float | None = None,
        *,
        saturation: Array | None = None,
        axes: str | None = None,
    ) -> None:
        data = checks.as_tensor(counts, "counts")
        super().__init__(data, "counts", operator, axes)
        data = whole_numbers(
            self._standard(data),
            self.operator,
            "counts",
            "Pass the raw counts, and give the level you subtracted as background. "
            "For a camera's readings, use Camera.",
            "Pass whole photon counts, or use Camera for readings in detector units.",
        )
        # Here `trials` is the share of the exposure that the data holds.
        trials = observed(data.new_ones(()), self.operator)
        data, full = find(
            data, trials, None if saturation is None else self._map(saturation, "saturation")
        )
        self._store(
            data,
            trials,
            background,
            floor,
            full,
            gaps=gaps(data, trials, self.operator, self.apart),
        )

    @classmethod
    def like(cls, other: Likelihood, counts: Tensor, trials: Tensor, extra: Tensor) -> Self:
        """Counts, whole or not, on the grid of `other` and with an `extra` background."""
        twin = cls.__new__(cls)
        nn.Module.__init__(twin)
        twin.operator, twin.space = clone(other.operator), other.space
        twin.apart, twin.named = other.apart, other.named
        twin._store(counts, trials, other.background + extra, None, other.full, other.low)
        twin.level = other.level
        if twin.each is not None and other.each is not None:
            twin.each[..., 0] = other.each[..., 0]
        return twin.to(counts)

    def _derive(self) -> None:
        if self.full is not None:
            self.ceiling = Ceiling(
                self.full, self.counts, self.trials, self.counts.new_zeros(()), self.low
            )

    @staticmethod
    def simulate(
        image: Array,
        operator: Operator | None = None,
        background: Array = 0.0,
        seed: int | None = None,
        *,
        axes: str | None = None,
    ) -> Tensor:
        """Draw counts from `image`."""
        return draws.poisson(*simulation(image, operator, background, seed, axes)).long()

    def cautions(self) -> list[str]:
        calm = False
        if self.space.timed and self.counts.ndim == len(self.shape) and self.full is None:
            frames = self.counts[(0,) * self.space.lead][:64]
            change, noise = (
                frames.diff(dim=0).square().sum((1, 2)),
                (frames[1:] + frames[:-1]).sum((1, 2)),
            )
            change, noise = change[change > 0].sum(), noise[change > 0].sum()
            calm = bool(0.05 * noise < change < 0.7 * noise - 8 * noise.sqrt())
        return super().cautions() + [repeats.AVERAGED] * calm

    def _mean_rate(self, seen: Tensor) -> float:
        return max(float(self.counts.sum(dtype=torch.float64)), 1.0) / int(seen.sum())

    @bounded
    def loss(self, rate: Tensor) -> Tensor:
        # Measured from rate = counts, so that float32 keeps the differences that matter.
        anchor = self.counts.clamp_min(1)
        return self.trials * (rate - anchor) - self.counts * (rate / anchor).log()

    @bounded
    def slope(self, rate: Tensor) -> Tensor:
        return torch.addcdiv(self.trials, self.counts, rate, value=-1)

    @bounded
    def bend(self, rate: Tensor) -> Tensor:
        return self.counts / rate / rate

    @bounded
    def information(self, rate: Tensor) -> Tensor:
        return self.trials / rate

    @bounded
    def expected(self, rate: Tensor) -> Tensor:
        return self.trials * rate

    @bounded
    def deviance(self, rate: Tensor) -> Tensor:
        counts, expected = self.counts.double(), self.trials * rate.double()
        return (expected - counts).add_(counts.xlogy(counts)).sub_(counts.xlogy(expected)).mul_(2)

    def prox(self, target: Tensor, step: float) -> Tensor:
        rate = positive_root(target - step * self.trials, step * self.counts)
        return rate if self.full is None else newton(self, rate, target, step)

    def replicate(self, rate: Tensor, generator: torch.Generator) -> Self:
        return self.with_data(
            keep_bounds(self, draws.poisson(self.trials * rate, generator)), self.trials
        )

    def split(self, share: float, generator: torch.Generator) -> tuple[Self, Self]:
        kept = thinned(self.counts, torch.full_like(self.counts, share), generator)
        held = self.with_data((self.counts - kept).clamp_min_(0), self.trials * (1 - share))
        if self.full is not None:  # a bound cannot be shared out, so only the first has it
            kept = kept.where(~self.full, self.counts * share)
            held.full = held.low = held.ceiling = None
            held.counts, held.trials = held.counts * ~self.full, held.trials * ~self.full
        return self.with_data(kept, self.trials * share), held


def keep_bounds(data: Likelihood, drawn: Tensor) -> Tensor:
    """New counts, but for those at an end of the range, which stay there."""
    return drawn if data.full is None else data.counts.where(data.full, drawn)


def thinned(counts: Tensor, chance: Tensor, generator: torch.Generator) -> Tensor:
    """Keep each photon with this chance. A fractional count is taken as equal pieces near 1."""
    pieces = counts.round().clamp_min(1)
    return torch.binomial(pieces * (counts > 0), chance, generator).mul_(counts / pieces)


def positive_root(b: Tensor, c: Tensor) -> Tensor:
    """The larger root of r² - b r - c = 0 for c ≥ 0, without cancellation."""
    larger = (b.abs() + (b.square() + 4 * c).sqrt()) / 2
    return torch.where(b >= 0, larger, c / larger)
