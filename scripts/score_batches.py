"""The time of a batch of 32 images of 64 × 64, beside a loop over them. Run nothing beside it."""

import argparse
import statistics
import time

import numpy as np
from common.markdown import row, table

import photonsample as ps
from photonsample.instrument import experiments


def main() -> None:
    """Print the medians of three rounds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    options = {"seed": 0, "progress": False, "device": parser.parse_args().device}
    photo, rng = experiments.cameraman(3.0).numpy(), np.random.default_rng(0)
    counts = rng.poisson(
        [photo[y : y + 64, x : x + 64] for y, x in rng.integers(192, size=(32, 2))]
    )

    def seconds(prior: str, parts: list[np.ndarray], axes: str) -> float:
        begun = time.perf_counter()
        for part in parts:
            ps.reconstruct(ps.Poisson(part, axes=axes), prior, **options)
        return time.perf_counter() - begun

    table("Prior", "Loop, s", "Batch, s", "Ratio")
    for prior in ("auto", "sqrt-tv"):
        seconds(prior, [counts[:2]], "byx")
        rounds = [
            (seconds(prior, list(counts), "yx"), seconds(prior, [counts], "byx")) for _ in range(3)
        ]
        loop, batch = map(statistics.median, zip(*rounds, strict=True))
        row(prior, f"{loop:.2f}", f"{batch:.2f}", f"{loop / batch:.1f}")


if __name__ == "__main__":
    main()
