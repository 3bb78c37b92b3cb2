"""`photonsample demo`."""

import itertools
import os
import time
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

import photonsample as ps

from .. import io
from . import folder, outputs, say
from .reconstruct import default_device, report

PAPER_PSNR = 20.53
COMPARISON = "comparison.png"


def run(args: Namespace) -> None:
    """The paper's Poisson experiment, and the default call beside Richardson-Lucy."""
    names = itertools.chain(["demo"], (f"demo-{n}" for n in itertools.count(2)))
    place = args.out or next(
        Path(name) for name in names if args.overwrite or not os.path.lexists(name)
    )
    folder.check(place, args.overwrite, also=[COMPARISON])
    like = outputs.writable(io.Image(np.zeros(0), "tiff", "YX", suffix=".tif"), (8, 8), place)

    from ..instrument import experiments
    from ..stats.metrics import psnr

    experiment = experiments.simulate("poisson", experiments.cameraman(1.0), seed=0)
    begun = time.monotonic()
    result = ps.reconstruct(
        experiment.likelihood, "tv", seed=0, device=default_device(), progress=not args.quiet
    )
    seconds, score = time.monotonic() - begun, psnr(result.mean.cpu(), experiment.truth)
    if result._writes:
        title = f"One photon a pixel, 5 × 5 blur · PSNR {score:.2f} dB"
        figure = partial(ps.plot_summary, result, experiment.likelihood, experiment.truth, title)
        images = {"mean": result.mean.cpu().numpy, "std": result.std.cpu().numpy}
        check = partial(folder.check, place, args.overwrite)
        outputs.write(place, result, outputs.Outputs(like, figure, images), vars(args), check)
    say(f"PSNR: {score:.2f} dB (the paper: {PAPER_PSNR} dB, after 1,000,000 gradients)")
    report(result, seconds, place)
    _compare(place / COMPARISON, args.quiet)


def _compare(path: Path, quiet: bool) -> None:
    from ..instrument import experiments
    from ..report.comparison import plot_comparison
    from ..support.archive import replacing

    cases = {
        "30 photons a pixel": experiments.blurred(experiments.threads(30.0), 2.0),
        "3 photons a pixel": experiments.blurred(experiments.cameraman(3.0)[20:148, 60:188], 1.0),
    }
    results = [
        ps.reconstruct(case.likelihood, seed=0, device=default_device(), progress=not quiet)
        for case in cases.values()
    ]
    if results[0]._writes:
        with replacing(path) as partial:
            plot_comparison(cases, results).savefig(partial)
    say(f"Wrote {path}: the default call beside Richardson-Lucy")
