"""The one call: check the arguments, run the job, and report."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .. import samplers
from ..likelihoods import Likelihood
from ..priors import Learned, Prior
from ..run.checkpoint import Checkpoint
from ..run.plan import Extras, Function
from ..run.ranks import Ranks
from ..run.recorder import evaluate
from ..run.runner import Progress, Runner
from ..samplers import Sampler
from ..support import checks, memory
from ..support.archive import FilePath, Tree
from ..support.checks import Array
from .choose import LEARNED_BUDGET, candidates, extra_memory
from .data import Data
from .result import Result
from .settings import Settings
from .tiles import Scene


def reconstruct(
    likelihood: Likelihood | Sequence[Likelihood] | Scene,
    prior: str | Prior = "auto",
    sampler: str | Sampler = "auto",
    gradients: int | None = None,
    chains: int | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | Progress = True,
    *,
    frames: bool = False,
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
) -> Result:
    """Sample the posterior of the image, and return its mean, error bars and diagnostics.

    Args:
        likelihood: The data and its model: `Poisson`, `Camera`, `Binomial`, `Geometric` or `Joint`.
        prior: A name or a `Prior`. "auto" and "auto-tv" pick one from pilot runs.
        sampler: A name or a sampler. "auto" is "kinetic", or one of the learned prior's own.
        gradients: The budget, with pilot runs, warm-up and all chains included; for frames,
            that of each. None runs until converged, up to a cap.
        chains: How many to run side by side. By default one per process.
        seed: Makes the run reproducible. None draws one, and records it in the result.
        device: Where to run. By default, where the likelihood is.
        progress: Whether to show a progress bar; or a function of (stage, done, total), which
            may raise an error to stop the run.
        frames: Treat the first of three axes as independent frames, not as depth. The
            likelihood may then also be a list, with one for each frame.
        spacing: The size of a voxel along each axis, for a TV prior given by name.
        track: Functions of one image, by name, whose posterior `Result.estimate` gives.
        samples: How many evenly thinned images to keep.
        start: The image to start from, in place of a smoothed copy of the data.
        analyse: Also stream the paper's analyses, into `Result.analysis`.
        truth: The true image, for the analyses' NRMSE. It has no effect on the run.
        compile: Force the compiled step on or off. None compiles when the run repays it.
        checkpoint: A file to save the run to, and to resume it from if it exists.
        checkpoint_every: Seconds between saves.
        distributed: Under `torchrun`, share the chains or frames among the processes.
        tile: Run in overlapping tiles of this side. None does so only if the job does not fit.
    """
    if frames and (analyse or start is not None):
        raise ValueError("analyse and start take a single image. Pass one frame at a time.")
    if truth is not None and not analyse:
        raise ValueError("truth is only used by the analyses. Pass analyse=True as well.")
    if not isinstance(track, Mapping | None):
        raise TypeError('track must be a dictionary, such as {"core": lambda x: x[:8, :8].sum()}.')
    ranks, saved = Ranks.join() if distributed else Ranks(), None
    if checkpoint is not None:
        every = checks.positive(checkpoint_every, "checkpoint_every", or_zero=True)
        saved = Checkpoint(checkpoint, every, ranks)
    method = samplers.resolve(sampler)
    asked = None if sampler == "auto" else method
    gradients = None if gradients is None else checks.integer(gradients, "gradients")
    samples = checks.integer(samples, "samples", 0)
    chains = None if chains is None else checks.integer(chains, "chains")
    tile = None if tile is None else checks.integer(tile, "tile", 8)

    data = Data.of(likelihood, frames, device, bool(saved and saved.first_release))
    extra = method.extra_memory + extra_memory(prior, asked)
    sums = all(hasattr(function, "members") for function in (track or {}).values())
    plain = sums and not (samples or analyse) and start is None
    if not plain and (tile or data.scene):
        raise ValueError(
            "Tiles keep no samples or analyses, take no start, and track only Regions."
        )
    if plain:
        data = data.in_tiles(
            tile, max((chains or 1) // (1 if tile else ranks.size), 1), extra, ranks, saved
        )
    sharing = 1 if frames or data.tiling else ranks.size
    chains = chains or sharing
    if chains % sharing:
        raise ValueError(f"chains must be a multiple of the {sharing} processes, not {chains}.")
    first, free = data.first(), memory.free_on(data.device)
    # "auto" only considers the learned prior if there is time and memory for it.
    roomy = gradients is None or gradients >= LEARNED_BUDGET * chains
    roomy &= memory.fits(data.pixels(), chains // sharing, samples, free, Learned.extra_memory)
    functions = dict(track or {}) if data.tiling else _tracked(track, first)
    extras = Extras(True, functions, samples, analyse, _image(truth, "truth", first))
    priors = candidates(prior, spacing, asked, first, roomy)
    settings = Settings(priors, asked, gradients, chains, _image(start, "start", first), extras)
    if settings.gradients is not None and settings.gradients < settings.fewest_gradients():
        raise ValueError(
            f"gradients={gradients} is too few: {chains} {method.name} chain(s) need at least "
            f"{settings.fewest_gradients()}, and thousands to converge."
        )
    extra = method.extra_memory + max(one.extra_memory for one in priors)
    memory.require(data.pixels(), chains // sharing, samples, free, extra)

    if checkpoint is not None or ranks.size > 1:
        identity = data.identity(settings) | {"seed": seed, "frames": frames, "compile": compile}
        _require_same_job(identity, ranks, data.device)
    del first
    with contextlib.ExitStack() as held:
        if saved:
            held.enter_context(saved.claimed(identity | {"processes": ranks.size}))
        runner = Runner(seed, data.device, ranks, progress, compile, saved)
        held.enter_context(runner.running())
        result = data.solve(settings, runner)
    result._writes = ranks.rank == 0
    notes = result.warnings
    if (frames or data.tiling) and len(notes) > 1:
        notes = [f"{notes[0]} (result.warnings has {len(notes) - 1} more.)"]
    cautions = data.cautions()
    result.warnings = cautions + result.warnings
    for note in cautions + notes if ranks.rank == 0 else ():
        warnings.warn(note, stacklevel=2)
    return result


def _image(values: Array | None, name: str, likelihood: Likelihood) -> Tensor | None:
    if values is None:
        return None
    image = checks.non_negative(checks.as_tensor(values, name), name)
    if tuple(image.shape) != likelihood.shape:
        raise ValueError(
            f"{name} has shape {tuple(image.shape)}, but the image has {likelihood.shape}."
        )
    return image.to(likelihood.counts)


def _tracked(track: Mapping[str, Function] | None, likelihood: Likelihood) -> dict[str, Function]:
    """Try each function once, so that a faulty one fails now and not after the warm-up."""
    for name, function in (track or {}).items():
        if not isinstance(name, str) or not callable(function):
            raise TypeError(f"track must map names to functions, not {name!r} to {function!r}.")
        evaluate(function, likelihood.rough_image()[None])
    return dict(track or {})


def _require_same_job(identity: Tree, ranks: Ranks, device: torch.device) -> None:
    first, *others = ranks.gather(identity, device)
    if differing := [key for key in first if any(other[key] != first[key] for other in others)]:
        raise ValueError(
            f"The processes share one job, but were given different {', '.join(differing)}. "
            "For a separate job on each, pass distributed=False."
        )
