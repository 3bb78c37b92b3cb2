"""What a reconstruction returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from ..compat.results import axes_of, method_of
from ..methods.recorder import Function, evaluate
from ..stats import intervals
from ..stats.trace import Estimate
from ..support import archive, checks
from ..support.archive import FilePath, Tree
from ..support.records import to_tree

FORMAT_VERSION = 3  # version 2 had no method or axes, and version 1 no photometry either


def checked_level(level: float) -> float:
    """The mass of an interval."""
    if not 0 < checks.positive(level, "level") < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level}.")
    return level


def names_in(field: Any) -> set[str]:
    """The priors or methods of a result, which are in lists if it has a batch or channels."""
    return {field} if isinstance(field, str) else set().union(*map(names_in, field))


@dataclass(repr=False, eq=False)
class Result:
    """A posterior's summary. docs/api.md describes each field.

    For a batch, `prior` and `weight` are lists with one entry an image.
    """

    mean: Tensor
    std: Tensor
    error: Tensor
    ess: Tensor
    rhat: Tensor
    residual: Tensor
    prior: Any
    weight: Any
    gradients: int
    converged: bool
    seed: int
    warnings: list[str]
    details: Tree
    traces: dict[str, Tensor]
    histogram: Tree
    samples: Tensor | None = None
    analysis: Tree | None = None
    photometry: Tree = field(default_factory=dict)
    method: Any = None
    axes: str = ""
    _writes: bool = field(default=True, init=False)  # false on all processes of a run but the first

    def __post_init__(self) -> None:
        self.method = self.method or method_of(self.details)
        self.axes = self.axes or axes_of(self.details, self.mean.ndim)

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Each pixel's central credible interval, as (low, high)."""
        tail = (1 - checked_level(level)) / 2
        if not self.histogram:
            return intervals.gamma_quantile(self.mean, self.std, tail), intervals.gamma_quantile(
                self.mean, self.std, 1 - tail
            )
        return intervals.quantile(self.histogram, tail), intervals.quantile(
            self.histogram, 1 - tail
        )

    def probability(self, above: float) -> Tensor:
        """For each pixel, the probability that it is brighter than `above`."""
        level = checks.positive(above, "above", or_zero=True)
        if not self.histogram:
            return intervals.gamma_exceeding(self.mean, self.std, level)
        return intervals.exceeding(self.histogram, level)

    def estimate(self, quantity: str | Function, level: float = 0.9) -> Estimate:
        """The posterior of a tracked quantity by name, or of a function of the kept samples."""
        if isinstance(quantity, str):
            draws = self.traces[checks.one_of(quantity, "tracked quantity", self.traces)]
        elif self.samples is None or len(self.samples) < 2:
            raise ValueError(
                "This result kept no samples to evaluate a function on. Run reconstruct with "
                'track={"name": function}, or with samples=200.'
            )
        else:
            draws = evaluate(quantity, self.samples)[None]
        return Estimate.of(draws, checked_level(level))

    @property
    def unknowns(self) -> dict[str, Estimate]:
        """The posterior of each of `reconstruct`'s unknowns, with its 90% interval."""
        found = self.details.get("unknowns", {})
        return {name: Estimate.normal(one["mean"], one["std"]) for name, one in found.items()}

    def save(self, path: FilePath, overwrite: bool = False) -> None:
        """Write a .npz file of plain arrays, atomically. Under `torchrun`, only rank 0 writes."""
        if not self._writes:
            return
        target = Path(path)
        if not target.parent.is_dir():
            raise FileNotFoundError(f"Cannot save {target}: there is no folder {target.parent}.")
        if not overwrite and target.exists() and target.stat().st_size:
            raise FileExistsError(f"{target} exists. Pass overwrite=True to replace it.")
        archive.write(target, to_tree(self), "result", FORMAT_VERSION)

    @classmethod
    def load(cls, path: FilePath) -> "Result":
        """Read what `save` wrote, onto the CPU."""
        return cls(**archive.read(path, "result", FORMAT_VERSION))

    def __repr__(self) -> str:
        return (
            f"Result(shape={tuple(self.mean.shape)}, prior={self.prior!r}, weight={self.weight!r}, "
            f"gradients={self.gradients}, converged={self.converged})"
        )
