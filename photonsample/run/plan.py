"""What one run is for, and what it may spend."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

Function = Callable[[Tensor], Tensor | float]


@dataclass(frozen=True)
class Extras:
    """What to keep beside the moments and diagnostics."""

    intervals: bool = False
    track: Mapping[str, Function] = field(default_factory=dict)
    samples: int = 0
    analyse: bool = False
    truth: Tensor | None = None


@dataclass(frozen=True)
class Plan:
    """A run of at most `budget` gradients a chain, which estimates the weight if `estimate`.

    It ends with its "budget"; once "converged"; once it has a mean that is good enough to
    "score"; or once it has the "weight", with no sampling.
    """

    budget: int
    goal: Literal["budget", "converged", "score", "weight"]
    estimate: bool
    extras: Extras = Extras()

    @property
    def scoring(self) -> int:
        """How many gradients a run for a score spends after its warm-up."""
        return min(300, self.budget // 2)
