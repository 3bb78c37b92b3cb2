"""What every way of inferring takes and gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TypedDict

from torch import Tensor

from ..posterior import Posterior
from ..run.runner import Runner
from ..support.archive import Tree
from .settings import Settings


@dataclass(frozen=True)
class Start:
    """The posterior, the last state of its pilot run, the gradients spent, and the scores."""

    posterior: Posterior
    u: Tensor | None = None
    spent: int = 0
    scores: Tree = field(default_factory=dict)


class Verdict(TypedDict):
    """On one image. `doubt` says why it has not converged, and `details` is the method's own."""

    doubt: str | None
    weight: float
    details: Tree


@dataclass(frozen=True, kw_only=True)
class Answer:
    """`last` is one sample, and `u` a chain's last state. `Result` describes most of the others."""

    method: str
    mean: Tensor
    std: Tensor
    last: Tensor
    gradients: int
    verdicts: list[Verdict]  # one for each of the likelihood's `images`
    traces: dict[str, Tensor]
    samples: Tensor | None = None
    analysis: Tree | None = None
    histogram: Tree | None = None
    monte_carlo: dict[str, Tensor] | None = None  # the maps error, ess and rhat
    u: Tensor | None = None


class Method(ABC):
    """A way from a posterior to its mean, its std and its samples."""

    extra_memory = 0  # bytes per pixel and chain, beyond `memory.BYTES_PER_PIXEL`
    batches = True  # whether the images of a batch can run together
    pools_frames = False  # whether a movie's window can use `Settings.around`

    @abstractmethod
    def check(self, posterior: Posterior, settings: Settings) -> None:
        """Refuse what it cannot run."""

    @abstractmethod
    def run(self, start: Start, settings: Settings, runner: Runner) -> Answer:
        """The gradients of the answer include those that `start` has spent."""

    @abstractmethod
    def trial(self, posterior: Posterior, gradients: int, samples: int, runner: Runner) -> Answer:
        """A run that is just long enough to score the prior."""

    @abstractmethod
    def for_tiles(self, posterior: Posterior, settings: Settings) -> Settings:
        """The settings of each tile, given the posterior of a sample of the image."""
