"""The one call: check the arguments, run the job, and report."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import torch

from ..compat.checkpoints import Rules
from ..likelihoods import Likelihood
from ..methods.recorder import Function
from ..methods.settings import Settings
from ..priors import Prior
from ..run.checkpoint import Checkpoint
from ..run.ranks import Ranks
from ..run.runner import Progress, Runner
from ..samplers import Sampler
from ..support import modes
from ..support.archive import FilePath, Tree
from ..support.checks import Array
from . import unknowns
from .data import Data
from .request import Request
from .result import Result, names_in
from .tiles import Scene


@modes.plain()
def reconstruct(
    likelihood: Likelihood | Sequence[Likelihood] | Scene | Callable[..., Any],
    prior: str | Prior = "auto",
    sampler: str | Sampler = "auto",
    gradients: int | None = None,
    chains: int | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | Progress = True,
    *,
    frames: bool = False,
    movie: bool = False,
    spacing: Sequence[float] | None = None,
    track: Mapping[str, Function] | None = None,
    samples: int = 0,
    start: Array | None = None,
    analyse: bool = False,
    truth: Array | None = None,
    compile: bool | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60.0,
    distributed: bool = True,
    tile: int | None = None,
    unknown: Mapping[str, tuple[float, float]] | None = None,
) -> Result:
    """Sample the posterior of the image, and return its mean, error bars and diagnostics.

    Args:
        likelihood: The data and its model, such as `Poisson`, `Camera` or a `Joint` of several.
            Its `axes` say whether it has a batch, channels or time. With `unknown`, a function
            that takes those names and returns the likelihood.
        prior: A name or a `Prior`. "auto" and "auto-tv" pick one for the data.
        sampler: A name or a sampler. "auto" is "kinetic", or one of the learned prior's own.
        gradients: The budget, with pilot runs, warm-up and all chains included; for a batch,
            that of each image. None runs until converged, up to a cap.
        chains: How many to run side by side. By default one per process.
        seed: Makes the run reproducible. None draws one, and records it in the result.
        device: Where to run. By default, where the likelihood is.
        progress: Whether to show a progress bar; or a function of (stage, done, total), which
            may raise an error to stop the run.
        frames: The same as axes="byx", but the images run one after another. The
            likelihood may then also be a list, with one for each frame.
        movie: The same as axes="tyx": each frame borrows light from its neighbours.
        spacing: The size of a voxel along each axis, for a TV prior given by name.
        track: Functions of one image with its channels, by name,
            whose posterior `Result.estimate` gives.
        samples: How many evenly thinned images to keep.
        start: Where a chain starts, in place of a smoothed copy of the data.
        analyse: Also stream the paper's analyses, into `Result.analysis`.
        truth: The true image, for the analyses' NRMSE. It has no effect on the run.
        compile: Force the compiled step on or off. None compiles when the run repays it.
        checkpoint: A file to save the run to, and to resume it from if it exists.
        checkpoint_every: Seconds between saves.
        distributed: Under `torchrun`, share the chains or frames among the processes.
        tile: Run in overlapping tiles of this side. None does so only if the job does not fit.
        unknown: A guess and a spread (one std) for each parameter of the instrument that is only
            roughly known. The data narrows them, and the rest goes into the error bars.
    """
    request = Request(
        prior, sampler, gradients, chains, spacing, track, samples, start, analyse, truth, tile
    )
    ranks = Ranks.join() if distributed else Ranks()
    saved = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_every, ranks)
    rules, flat = (
        Rules.of(saved.content if saved else {}),
        getattr(prior, "spacing", spacing) is None,
    )
    guesses, model = unknowns.checked(likelihood, unknown), cast(Any, likelihood)

    def read(values: unknowns.Values) -> Data:
        given = model(**values) if values else likelihood
        return request.tiled(Data.of(given, frames, movie, device, rules, flat), ranks, saved)

    settle = partial(request.settings, ranks=ranks, saved=saved)
    data, settings = settle(read({name: pair[0] for name, pair in guesses.items()}))
    options = {"seed": seed, "frames": frames, "compile": compile, "unknown": guesses}
    with _claimed(data, settings, options, ranks, saved):
        runner = Runner(seed, data.device, ranks, progress, compile, saved)
        with runner.running():
            if guesses:
                result = unknowns.solve(read, settle, guesses, runner)
            else:
                result = data.solve(settings, runner)
    if start is not None and "unrolled" in names_in(result.method):
        result.warnings.append("The unrolled network has no use for start, which changed nothing.")
    return _announced(result, data, ranks)


def _claimed(
    data: Data, settings: Settings, options: Tree, ranks: Ranks, saved: Checkpoint | None
) -> contextlib.AbstractContextManager[None]:
    """Make sure that the checkpoint and the other processes are for this very job."""
    if not saved and ranks.size == 1:
        return contextlib.nullcontext()
    identity = data.identity(settings) | options
    first, *others = ranks.gather(identity, data.device)
    if differing := [key for key in first if any(other.get(key) != first[key] for other in others)]:
        raise ValueError(
            f"The processes share one job, but were given different {', '.join(differing)}. "
            "For a separate job on each, pass distributed=False."
        )
    if not saved:
        return contextlib.nullcontext()
    identity["processes"] = ranks.size
    if settings.rules.refits and "at_most" in (data.first().operator.record or ()):
        note = "it goes on with the PSF's width as this release fits it, which differs a little."
        saved.excuse(identity, ("operator", "other frames", "scene"), note)
    return saved.claimed(identity)


def _announced(result: Result, data: Data, ranks: Ranks) -> Result:
    """With what there is to say about the data. The first process warns of it all."""
    result._writes, notes, cautions = ranks.rank == 0, result.warnings, data.cautions()
    if (data.space.lead or data.tiling) and len(notes) > 1:
        notes = [f"{notes[0]} (result.warnings has {len(notes) - 1} more.)"]
    result.warnings = cautions + result.warnings
    for note in cautions + notes if ranks.rank == 0 else ():
        warnings.warn(note, stacklevel=4)
    return result
