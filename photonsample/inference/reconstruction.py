"""The one call: check the arguments, run the job, and report."""

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .. import samplers
from ..likelihoods import Likelihood
from ..posterior import placed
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
from .choose import LEARNED_BUDGET, candidates
from .frames import as_frames, stack
from .result import Result
from .settings import Settings
from .stages import solve


def reconstruct(
    likelihood: Likelihood | Sequence[Likelihood],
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
    """
    listed = frames and isinstance(likelihood, Sequence) and len(likelihood) > 0
    given = [placed(one, device) for one in (likelihood if listed else [likelihood])]  # type: ignore[union-attr, arg-type]
    if frames and (analyse or start is not None):
        raise ValueError("analyse and start take a single image. Pass one frame at a time.")
    if truth is not None and not analyse:
        raise ValueError("truth is only used by the analyses. Pass analyse=True as well.")
    ranks, saved = Ranks.join() if distributed else Ranks(), None
    if checkpoint is not None:
        every = checks.positive(checkpoint_every, "checkpoint_every", or_zero=True)
        saved = Checkpoint(checkpoint, every, ranks)
        given = [one.as_first_released() for one in given] if saved.first_release else given
    likelihood, parts = given[0], as_frames(given, listed) if frames else given
    sharing = 1 if frames else ranks.size
    chains = sharing if chains is None else checks.integer(chains, "chains")
    if chains % sharing:
        raise ValueError(f"chains must be a multiple of the {sharing} processes, not {chains}.")
    method = samplers.resolve(sampler)
    asked = None if sampler == "auto" else method
    gradients = None if gradients is None else checks.integer(gradients, "gradients")
    samples = checks.integer(samples, "samples", 0)
    place = likelihood.counts.device
    free = memory.free_on(place)
    pixels = sum(max(math.prod(one.shape), one.counts.numel()) for one in given)
    # "auto" only considers the learned prior if there is time and memory for it.
    roomy = gradients is None or gradients >= LEARNED_BUDGET * chains
    roomy &= memory.fits(pixels, chains // sharing, samples, free, Learned.extra_memory)
    settings = Settings(
        candidates(prior, spacing, asked, parts[0], roomy),
        asked,
        gradients,
        chains,
        _image(start, "start", likelihood),
        Extras(
            True, _tracked(track, parts[0]), samples, analyse, _image(truth, "truth", likelihood)
        ),
    )
    if settings.gradients is not None and settings.gradients < settings.fewest_gradients():
        raise ValueError(
            f"gradients={gradients} is too few: {chains} {method.name} chain(s) need at least "
            f"{settings.fewest_gradients()}, and thousands to converge."
        )
    extra = method.extra_memory + max(one.extra_memory for one in settings.priors)
    memory.require(pixels, chains // sharing, samples, free, extra)

    if checkpoint is not None or ranks.size > 1:
        identity = settings.identity(likelihood) | {
            "seed": seed,
            "frames": frames,
            "compile": compile,
        }
        if listed:
            identity["other frames"] = [settings.identity(one) for one in given[1:]]
        _require_same_job(identity, ranks, place)
    with contextlib.ExitStack() as held:
        if saved:
            held.enter_context(saved.claimed(identity | {"processes": ranks.size}))
        runner = Runner(seed, place, ranks, progress, compile, saved)
        held.enter_context(runner.running())
        if frames:
            names = [f"frame {i}" for i in range(len(parts))]
            result = stack(runner.share(names, Result, lambda i, on: solve(parts[i], settings, on)))
        else:
            result = solve(likelihood, settings, runner)
    result._writes = ranks.rank == 0
    notes = result.warnings
    if frames and len(notes) > 1:
        notes = [f"{notes[0]} (result.warnings has {len(notes) - 1} more.)"]
    cautions = list(dict.fromkeys(note for one in given for note in one.cautions()))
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
    if not isinstance(track, Mapping | None):
        raise TypeError('track must be a dictionary, such as {"core": lambda x: x[:8, :8].sum()}.')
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
