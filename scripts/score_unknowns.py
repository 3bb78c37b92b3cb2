"""How often the intervals of an unknown and of a region's flux hold, and false sources.

The truth is drawn from the stated spread. The cost is the time beside that of a plain run.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from common.markdown import row, table
from scipy import ndimage

import photonsample as ps

Y, X = np.mgrid[:64, :64]
DISC = np.hypot(Y - 24, X - 26) < 9
RIDGE = 2 + 10 * np.exp(-0.5 * ((Y - 34 - 7 * np.cos(X / 10)) / 3) ** 2)
Model = Callable[..., Any]


def blur(width: float) -> Any:
    """A Gaussian one."""
    return ps.make_blur(f"gaussian:{width}")


def background(value: float, seed: int) -> tuple[np.ndarray, Model]:
    """A patterned one, of unknown scale."""
    truth = 0.3 + 4.0 * DISC
    counts = ps.Poisson.simulate(truth, blur(1.5), value * RIDGE, seed=seed)
    return truth, lambda value: ps.Poisson(counts, blur(1.5), value * RIDGE)


def offset(value: float, seed: int) -> tuple[np.ndarray, Model]:
    """A camera's, under a bright ground."""
    truth, known = 30 + 20.0 * DISC, {"gain": 2, "read_noise": 1.5}
    readings = ps.Camera.simulate(truth, seed=seed, offset=value, **known)
    return truth, lambda value: ps.Camera(readings, offset=value, **known)


def width(value: float, seed: int) -> tuple[np.ndarray, Model]:
    """A PSF's, on a disc and a few stars."""
    stars = np.random.default_rng(seed).random(DISC.shape) < 0.002
    truth = 1 + 10.0 * ndimage.gaussian_filter(1.0 * DISC, 0.5) + 1500 * stars
    counts = ps.Poisson.simulate(truth, blur(value), seed=seed)
    return truth, lambda value: ps.Poisson(counts, blur(value))


def main() -> None:
    """Print the table, and the number of false sources."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=40)
    draws, rng = parser.parse_args().draws, np.random.default_rng(0)
    warnings.simplefilter("ignore", UserWarning)
    regions = ps.Regions(DISC)
    options: dict[str, Any] = {"seed": 0, "progress": False, "track": {"regions": regions}}
    table("Unknown", "Spread", "Its std", "Its interval holds", "The flux's holds", "Cost")
    for make, guess, spread in ((background, 1, 0.2), (offset, 100, 5), (width, 1.8, 0.25)):
        rows = []
        for seed in range(draws):
            truth, model = make(value := rng.normal(guess, spread), seed)
            times = [time.perf_counter()]
            result = ps.reconstruct(model, unknown={"value": (guess, spread)}, **options)
            times.append(time.perf_counter())
            if seed % 8 == 1:
                ps.reconstruct(model(guess), **options)
                cost = (times[1] - times[0]) / (time.perf_counter() - times[1])
            found, (own,) = result.unknowns["value"], regions.table(result)
            held = found.low <= value <= found.high, own["low"] <= truth[DISC].sum() <= own["high"]
            rows.append([float(found.std), *map(bool, held), cost if seed % 8 == 1 else np.nan])
        std, *shares, cost = np.nanmean(rows, 0)
        row(make.__name__, spread, f"{std:.2g}", *(f"{x:.0%}" for x in shares), f"{cost:.1f}")
    fields = (rng.poisson(10.0 ** (k % 4 - 1), (128, 128)) for k in range(5 * draws))
    false = sum(len(ps.find_sources(ps.Poisson(counts, blur(1.5)))) for counts in fields)
    print(f"\nSources in {5 * draws} empty fields: {false}")


if __name__ == "__main__":
    main()
