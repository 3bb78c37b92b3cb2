"""What one run is for, and what it may spend."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from ..stats.apertures import Apertures

Function = Callable[[Tensor], Tensor | float]


@dataclass(frozen=True)
class Extras:
    """What to keep beside the moments and diagnostics."""

    intervals: bool = False
    track: dict[str, Function] = field(default_factory=dict)
    samples: int = 0
    analyse: bool = False
    truth: Tensor | None = None
    regions: dict[str, Apertures] = field(default_factory=dict)  # to measure once the run ends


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
