"""Everything that is kept of a chain's samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..run.ranks import Ranks
from ..stats import intervals
from ..stats.analysis import Analysis
from ..stats.apertures import Apertures
from ..stats.moments import Batches, Moments, Summary
from ..stats.trace import Trace, thin
from ..support import memory
from ..support.archive import Stateful, Tree

TARGET_ERROR = 0.1  # RMS over pixels of the mean's Monte Carlo error, in stds
WORST_RHAT = 1.5
RESTLESS = 1e-4  # the share of the pixels that may be above it
DRAWS = 1024  # per chain, at least, in a trace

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
class Mixing:
    """Whether the typical pixel, and all but a very few others, are sampled well enough."""

    mixed: bool
    mean_error: float
    worst_rhat: float


@dataclass(frozen=True, kw_only=True)
class Kept:
    """What was recorded of the samples. `Result` describes most fields."""

    mean: Tensor
    std: Tensor
    error: Tensor
    ess: Tensor
    rhat: Tensor
    traces: dict[str, Tensor]
    histogram: Tree | None = None
    samples: Tensor | None = None
    analysis: Tree | None = None


def evaluate(function: Function, images: Tensor) -> Tensor:
    """A user's function of one image, on each of several. It gets copies, which it may change."""
    values = [torch.as_tensor(function(x.clone()), device=x.device) for x in images]
    return torch.stack(values).double()


def verdicts(summary: Summary | Kept, lead: int = 0) -> list[Mixing]:
    """Hold the diagnostics of each index of the `lead` axes to their targets."""
    ess, rhat = (
        one.reshape(math.prod(one.shape[:lead]), -1) for one in (summary.ess, summary.rhat)
    )
    restless = (~(rhat <= WORST_RHAT)).sum(1) / rhat.shape[1]
    rows = torch.stack([ess.reciprocal().mean(1).sqrt(), rhat.amax(1), restless], 1).tolist()
    return [Mixing(e <= TARGET_ERROR and share <= RESTLESS, e, r) for e, r, share in rows]


class Recorder(Stateful):
    """Learns each pixel's range in the warm-up, and then accumulates."""

    saved = ("early", "batches", "histogram", "traces", "samples", "analysis")

    def __init__(self, extras: Extras, ranks: Ranks, chains: int, data: Likelihood) -> None:
        self.lead, self.apart = data.space.lead, data.apart
        self.extras, self.ranks, self.chains = extras, ranks, chains
        self.early, self.batches, self.histogram = Moments(), Batches(), intervals.Histogram()
        self.traces = {name: Trace(DRAWS) for name in {"flux": None, **extras.track}}
        self.samples = Trace(-(-extras.samples // (chains * ranks.size)))
        self.analysis = (
            Analysis(bool(data.operator.width), extras.truth) if extras.analyse else None
        )

    def warm(self, x: Tensor, gradients: int) -> None:
        """Take a sample from the warm-up."""
        self.early.add(intervals.root(x))
        if self.analysis:
            self.analysis.warm(x, gradients)

    def end_window(self, last: bool) -> None:
        """Forget the window's samples. The last window's set the ranges."""
        if last:
            mean, variance = self.early.pooled(self.ranks.total)
        self.early = Moments()
        if last:
            memory.release(mean.numel())
            self.batches.begin(mean.square().square_(), self.chains)
            if self.extras.intervals:
                self.histogram.begin(mean, variance)

    def add(
        self,
        x: Tensor,
        gradients: int,
        counter: intervals.Counter = intervals.count,
        conditional: tuple[Tensor, Tensor] | None = None,
    ) -> bool:
        """Take a sample, and say whether the diagnostics have changed."""
        if self.extras.intervals:
            self.histogram.add(x, counter)
        for name, trace in self.traces.items():
            if trace.due():
                function = self.extras.track.get(name)
                trace.add(
                    evaluate(function, x) if function else x.flatten(1 + self.lead).sum(-1).double()
                )
        if self.extras.samples and self.samples.due():
            self.samples.add(x)
        if self.analysis:
            self.analysis.add(x, gradients)
        return self.batches.add(*conditional or (x,))

    def summary(self) -> Summary:
        """Of all processes' chains."""
        return self.batches.summary(self.ranks.total, self.apart)

    def finish(self, gradients_per_sample: int) -> Kept:
        """All that was kept, merged over the processes."""
        memory.release(self.batches.squares.numel())
        summary = self.summary()
        own: Tree = {"traces": {name: trace.draws() for name, trace in self.traces.items()}}
        if self.extras.intervals:
            own["histogram"] = self.histogram.table()
        if self.extras.samples:
            own["samples"] = self.samples.draws().flatten(0, 1)
        if self.analysis:
            own["analysis"] = self.analysis.finish(gradients_per_sample)
        parts = self.ranks.gather(own, summary.mean.device)
        histogram = samples = None
        if self.extras.intervals:
            tables = [part["histogram"] for part in parts]
            histogram = intervals.merge(tables) if len(parts) > 1 else tables[0]
        if self.extras.samples:
            samples = thin(torch.cat([part["samples"] for part in parts]), self.extras.samples)
        return Kept(
            **vars(summary),
            traces={name: torch.cat([p["traces"][name] for p in parts]) for name in self.traces},
            histogram=histogram,
            samples=samples,
            analysis=parts[0].get("analysis"),
        )
