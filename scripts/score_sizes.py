"""The time and memory of histograms of arrival times, and of a folder of frames.

Each job runs in a process of its own. Run nothing beside it.
"""

import argparse
import contextlib
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from common.markdown import row, table

import photonsample as ps
from photonsample.cli import main as command
from photonsample.instrument import experiments


def timed(work: Callable[[], object]) -> tuple[float, float]:
    """Its seconds, and the process's peak in GB."""
    begun = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        work()
    return time.perf_counter() - begun, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def histograms(name: str, side: int) -> tuple[float, float]:
    """Of 256 bins, with 10 photons a pixel and no response given."""
    bins, rng = np.arange(256), np.random.default_rng(0)
    pulse = np.exp(-0.5 * ((bins - 30) / 3) ** 2)
    shapes = [
        np.convolve(pulse, np.exp(-bins / k))[:256] if name == "Lifetime" else np.roll(pulse, 2 * k)
        for k in (30, 50)
    ]
    rows = (10 * shapes[y // 40 % 2] / shapes[y // 40 % 2].sum() + 0.005 for y in range(side))
    data, kind = (
        np.array([rng.poisson(r, (side, 256)).astype("u2") for r in rows]),
        getattr(ps, name),
    )
    return timed(lambda: ps.reconstruct(kind(data, None, 0.05), seed=0, progress=False))


def folder(name: str, count: int) -> tuple[float, float]:
    """Of 256 × 256 counts each, by the command without its figures or in a loop."""
    truth, rng = experiments.cameraman(3.0).numpy(), np.random.default_rng(0)
    ps.reconstruct(ps.Poisson(rng.poisson(truth)), progress=False)
    with tempfile.TemporaryDirectory() as place, contextlib.chdir(place):
        Path("in").mkdir()
        for k in range(count):
            tifffile.imwrite(f"in/{k}.tif", rng.poisson(truth).astype("u2"))
        if name == "--each":
            with mock.patch("photonsample.cli.reconstruct._figure", mock.Mock):
                return timed(
                    lambda: command(["reconstruct", "in", "--each", "--out=out", "--quiet"])
                )
        each = (ps.Poisson(tifffile.imread(path)) for path in Path("in").iterdir())
        return timed(lambda: sum(ps.reconstruct(one, progress=False).gradients for one in each))


def main() -> None:
    """Print the table."""
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    jobs = [(histograms, name, side) for name in ("Lifetime", "Delay") for side in (128, 256)]
    jobs += [(folder, "--each", 10), (folder, "--each", 100), (folder, "Loop", 100)]
    table("Job", "Side, or files", "Seconds", "Peak, GB")
    for function, name, size in jobs:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, peak = pool.submit(function, name, size).result()
        row(name, size, f"{seconds:.1f}", f"{peak:.2f}")


if __name__ == "__main__":
    main()
