"""What each command does."""

import itertools
import os
import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import photonsample as ps

from .. import io
from . import inputs, outputs, say

if TYPE_CHECKING:
    from ..inference.result import Result
    from ..priors import Prior

PAPER_PSNR = 20.53
COMPARISON = "comparison.png"


def _default_device() -> str:
    import torch

    return f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu"


def _report(result: "Result", seconds: float, folder: Path) -> None:
    if isinstance(result.prior, str):
        chosen = ", chosen on held-out photons" if result.details["scores"] else ""
        weight = "" if result.prior in ("pnp", "learned") else f", weight {result.weight:.4g}"
        say(f"Prior: {result.prior}{weight}{chosen}")
    else:
        say(f"Priors, by frame: {', '.join(result.prior)}")
    state = "Converged" if result.converged else "NOT converged"
    say(f"{state} after {result.gradients:,} gradients, in {seconds:.1f} s (seed {result.seed})")
    say(f"Wrote {folder / 'summary.png'}, with the mean, std and result.npz beside it")


def demo(args: Namespace) -> None:
    """The paper's Poisson experiment, and the default call beside Richardson-Lucy."""
    names = itertools.chain(["demo"], (f"demo-{n}" for n in itertools.count(2)))
    folder = args.out or next(
        Path(name) for name in names if args.overwrite or not os.path.lexists(name)
    )
    outputs.check(folder, args.overwrite, also=[COMPARISON])
    outputs.make(folder)

    from ..instrument import experiments
    from ..stats.metrics import psnr

    experiment = experiments.simulate("poisson", experiments.cameraman(1.0), seed=0)
    begun = time.monotonic()
    result = ps.reconstruct(
        experiment.likelihood, "tv", seed=0, device=_default_device(), progress=not args.quiet
    )
    seconds, score = time.monotonic() - begun, psnr(result.mean.cpu(), experiment.truth)
    if result._writes:
        title = f"One photon a pixel, 5 × 5 blur · PSNR {score:.2f} dB"
        figure = ps.plot_summary(result, experiment.likelihood, experiment.truth, title)
        like = io.Image(experiment.truth.numpy(), "tiff", suffix=".tif")
        outputs.write(folder, result, like, figure, vars(args))
    say(f"PSNR: {score:.2f} dB (the paper: {PAPER_PSNR} dB, after 1,000,000 gradients)")
    _report(result, seconds, folder)
    _compare(folder / COMPARISON, args.quiet)


def _compare(path: Path, quiet: bool) -> None:
    from ..instrument import experiments
    from ..report.comparison import plot_comparison
    from ..support.archive import replacing

    cases = {
        "30 photons a pixel": experiments.blurred(experiments.threads(30.0), 2.0),
        "3 photons a pixel": experiments.blurred(experiments.cameraman(3.0)[20:148, 60:188], 1.0),
    }
    results = [
        ps.reconstruct(case.likelihood, seed=0, device=_default_device(), progress=not quiet)
        for case in cases.values()
    ]
    if results[0]._writes:
        with replacing(path) as partial:
            plot_comparison(cases, results).savefig(partial)
    say(f"Wrote {path}: the default call beside Richardson-Lucy")


def _prior(args: Namespace, spacing: tuple[float, ...] | None) -> tuple["str | Prior", Any]:
    """The `prior` and `spacing` arguments."""
    if args.weight is None:
        return args.prior, spacing
    from ..priors import PRIORS, WEIGHTED

    if args.prior not in WEIGHTED:
        raise ValueError(f"--weight needs one of --prior {', '.join(WEIGHTED)}, not {args.prior}.")
    return PRIORS[args.prior](args.weight, spacing=spacing), None


def reconstruct(args: Namespace) -> None:
    """A file in, a folder out."""
    files = (
        args.data,
        args.psf,
        args.background,
        args.exposure,
        args.mask,
        args.trials,
        args.checkpoint,
    )
    outputs.check(args.out, args.overwrite, files)
    with warnings.catch_warnings(record=True) as caught:  # held back, so a mistake gets one line
        warnings.simplefilter("always", UserWarning)
        given = inputs.gather(args)
    notes = [str(note.message) for note in caught if note.category is UserWarning]
    prior, spacing = _prior(args, given.spacing)
    from torch import OutOfMemoryError

    from ..support.checks import device

    place = device(args.device or _default_device())
    new = not args.out.exists()
    outputs.make(args.out)
    for note in notes:
        say(f"Note: {note}", error=True)
    begun = time.monotonic()
    try:
        result = ps.reconstruct(
            given.likelihood,
            prior,
            args.sampler,
            args.gradients,
            args.chains,
            args.seed,
            place,
            not args.quiet,
            frames=given.frames,
            spacing=spacing,
            compile=args.compile,
            checkpoint=args.checkpoint,
            checkpoint_every=args.checkpoint_every,
        )
    except (ValueError, MemoryError, OutOfMemoryError) as error:
        if new and args.out.is_dir() and not any(args.out.iterdir()):
            args.out.rmdir()
        if isinstance(error, OutOfMemoryError):
            raise MemoryError(
                f"{place} ran out of memory. Use fewer chains, crop, or pass --device cpu."
            ) from error
        raise
    seconds = time.monotonic() - begun
    if result._writes:
        origin = "lower" if given.source.format == "fits" else "upper"
        figure = ps.plot_summary(
            result, given.likelihood, title=Path(args.data).name, origin=origin
        )
        settings = vars(args) | {"device": str(place), "notes": notes}
        outputs.check(args.out, args.overwrite, files)  # another run may have finished meanwhile
        outputs.write(args.out, result, given.source, figure, settings)
    _report(result, seconds, args.out)
