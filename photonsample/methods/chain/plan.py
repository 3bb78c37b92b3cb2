"""What one run is for, and what it hands back."""

from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from ...support.archive import Tree
from ..recorder import Extras, Kept


@dataclass(frozen=True)
class Plan:
    """A run of at most `budget` gradients a chain, which estimates the weight if `estimate`.

    It ends with its "budget"; once "converged"; once it has a mean that is good enough to
    "score"; or once it has the "weight", with no sampling.
    """

    budget: int
    goal: Literal["budget", "converged", "score", "weight"]
    estimate: bool
    extras: Extras = field(default_factory=Extras)

    @property
    def scoring(self) -> int:
        """How many gradients a run for a score spends after its warm-up."""
        return min(300, self.budget // 2)


@dataclass(frozen=True, kw_only=True)
class Warmed:
    """The state of a run's chains, the weight that they ended on, and what they spent."""

    u: Tensor
    weight: list[float]  # these three have one entry, or one for each image and channel
    settled: list[bool]
    drift: list[float]
    gradients: int
    warmup_gradients: int
    compiled: bool
    sampler: Tree  # its settings and constants, for `Result.details`


@dataclass(frozen=True, kw_only=True)
class Sampled(Warmed, Kept):
    """A whole run. `last` is the first chain's last sample."""

    last: Tensor
