"""What a run hands back."""

from dataclasses import dataclass

from torch import Tensor

from ..support.archive import Tree


@dataclass(frozen=True)
class Mixing:
    """Whether the typical pixel, and all but a very few others, are sampled well enough."""

    mixed: bool
    mean_error: float
    worst_rhat: float


@dataclass(frozen=True, kw_only=True)
class Warmed:
    """The state of a run's chains, the weight that they ended on, and what they spent."""

    u: Tensor
    weight: float
    settled: bool
    drift: float
    gradients: int
    warmup_gradients: int
    compiled: bool
    sampler: Tree  # its settings and constants, for `Result.details`


@dataclass(frozen=True, kw_only=True)
class Kept:
    """What was recorded of the samples. `Result` describes most fields."""

    mean: Tensor
    std: Tensor
    error: Tensor
    ess: Tensor
    rhat: Tensor
    diagnostics: Mixing
    traces: dict[str, Tensor]
    histogram: Tree | None = None
    samples: Tensor | None = None
    analysis: Tree | None = None


@dataclass(frozen=True, kw_only=True)
class Sampled(Warmed, Kept):
    """A whole run. `last` is the first chain's last sample."""

    last: Tensor
