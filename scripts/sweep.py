"""Many small random problems: no chain may run away, lose flux or cry wolf.

    python scripts/sweep.py [--prior auto-tv] [--problems 300]

Each problem draws its scene, level, PSF, background, likelihood and number of axes from its own
seed. Every third one is reconstructed with a PSF that is 20% too wide or too narrow.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
from common.scenes import gaussian_psf

import photonsample as ps
from photonsample.likelihoods import Likelihood
from photonsample.training import layers
from photonsample.training.layers import spread

SHAPES = {1: (24, 160), 2: (40, 44), 3: (10, 20, 20)}  # one axis is a row of two


@dataclass(frozen=True)
class Problem:
    """`exact` says whether the likelihood is the one that made the data."""

    name: str
    truth: np.ndarray
    likelihood: Likelihood
    exact: bool


@dataclass(frozen=True)
class Outcome:
    """`flux` is the total's error in its own stds."""

    ran_away: bool
    warned: bool
    flux: float
    prior: str


def problem(seed: int) -> Problem:
    """The same problem for the same seed."""
    rng, exact = np.random.default_rng([2026, seed]), seed % 3 != 2
    axes, kind = rng.choice([1, 2, 2, 3]), list(layers.KINDS)[rng.integers(len(layers.KINDS))]
    image = kind(rng, layers.Grid(SHAPES[axes], np.ones(max(axes, 2)))).astype(float)
    image = image.sum(0) if axes == 1 else image
    image = image / max(image.mean(), 1e-30) + spread(rng, 1e-4, 3)
    model = rng.choice(["poisson", "poisson", "binomial", "geometric"])
    if model == "poisson":
        level = spread(rng, 0.01, 1e4)
    else:  # a detector that saturates gives no bound on the flux
        level = spread(rng, 0.01, 1.5) * image.mean() / image.max()
    truth = image * level / image.mean()
    width = rng.uniform(0.7, 2.2) if not exact or rng.random() < 0.75 else 0
    assumed = width * (1 if exact else rng.choice([0.8, 1.2]))
    true, given = (
        ps.Blur(gaussian_psf(w, axes), "reflect") if w else None for w in (width, assumed)
    )
    background = level * spread(rng, 0.05, 10 if model == "poisson" else 1) * (rng.random() < 0.4)
    extra = [int(spread(rng, 1, 300))] if model == "binomial" else []
    build = getattr(ps, model.title())
    data = build.simulate(truth, *extra, true, background, seed)
    name = f"{kind.__name__}, {axes} axes, {model}, level {level:.2g}, PSF {width:.1f}"
    name += f" as {assumed:.1f}, background {background:.2g}"
    return Problem(name, truth, build(data, *extra, given, background), exact)


def solve(case: Problem, prior: str) -> Outcome:
    """An error counts as a runaway, and so does a result with far more photons than the data."""
    data = case.likelihood
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = ps.reconstruct(data, prior, seed=0, progress=False)
    except FloatingPointError:
        return Outcome(True, False, np.inf, "none")
    seen, due = float(data.counts.sum()), float(data.expected(data.bare_rate(result.mean)).sum())
    flux = result.estimate("flux")
    return Outcome(
        not due < 1.1 * seen + 10 * seen**0.5 + 10,
        not result.details["fit"]["ok"],
        float((flux.mean - case.truth.sum()) / flux.std),
        result.prior,
    )


def main() -> None:
    """Print each problem that fails a check, and the totals."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--prior", default="auto")
    parser.add_argument("--problems", type=int, default=300)
    args = parser.parse_args()
    exact, wrong = [], []
    for seed in range(args.problems):
        case = problem(seed)
        found = solve(case, args.prior)
        (exact if case.exact else wrong).append(found)
        if found.ran_away or (case.exact and (found.warned or abs(found.flux) > 4)):
            print(f"{seed}: {case.name}: {found}", flush=True)
    print(
        f"{sum(one.ran_away for one in exact + wrong)} of {args.problems} ran away. "
        f"Of {len(exact)} exact models, {sum(one.warned for one in exact)} drew the fit warning, "
        f"and {sum(abs(one.flux) <= 4 for one in exact)} have their flux within 4 std. "
        f"Of {len(wrong)} with a wrong PSF, {sum(one.warned for one in wrong)} drew the warning."
    )


if __name__ == "__main__":
    main()
