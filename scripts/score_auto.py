"""How close prior="auto" comes to the best of its candidates, on scenes whose truth is known.

python scripts/score_auto.py
"""

import argparse
import warnings
from collections.abc import Iterator

from common import references, scenes
from common.markdown import row, table
from torch import Tensor

import photonsample as ps
from photonsample.likelihoods import Likelihood

CANDIDATES = ("tv", "sqrt-tv", "log-tv")


def problems(size: int) -> Iterator[tuple[str, Tensor, Likelihood]]:
    """Name, true image and data."""
    cases = [
        ("astronaut", scenes.photograph("astronaut", size), 0.1, 0),
        ("coins", scenes.photograph("coins", size), 3, 1.0),
        ("coffee", scenes.photograph("coffee", size), 100, 1.5),
        ("stars", scenes.stars(size, 1), 0.1, 1.0),
        ("stars", scenes.stars(size, 2), 3, 1.5),
        ("stars", scenes.stars(size, 3), 100, 1.0),
        ("cells", scenes.cells(size, 1), 0.1, 1.5),
        ("cells", scenes.cells(size, 2), 3, 0),
        ("cells", scenes.cells(size, 3), 100, 1.0),
    ]
    for seed, (name, image, level, sigma) in enumerate(cases):
        blur = ps.Blur(scenes.gaussian_psf(sigma), "reflect") if sigma else None
        truth = scenes.at_level(image, level)
        counts = ps.Poisson.simulate(truth, blur, seed=seed)
        yield f"{name}, {level} a pixel, PSF σ {sigma}", truth, ps.Poisson(counts, blur)
    for model in references.MODELS:
        reference = references.load(model, given_floor=False)
        yield f"reference, {model}", reference.truth, reference.likelihood


def divergence(likelihood: Likelihood, truth: Tensor, mean: Tensor) -> float:
    """Kullback-Leibler divergence per pixel, from Poisson counts at the true rates."""
    true, fitted = likelihood.operator(truth.double()), likelihood.rate(mean).double()
    return float((true.xlogy(true / fitted) - true + fitted).mean())


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=96, help="side of the simulated scenes")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    table("Scene", *CANDIDATES, "auto", "Chose", "Excess", "Gradients", "Converged")
    for name, truth, likelihood in problems(args.size):
        results = [
            ps.reconstruct(likelihood, p, seed=0, progress=False) for p in (*CANDIDATES, "auto")
        ]
        scores, auto = [divergence(likelihood, truth, r.mean) for r in results], results[-1]
        cells = [name, *(f"{score:.3g}" for score in scores), auto.prior]
        cells += [f"{scores[-1] / min(scores[:-1]) - 1:+.0%}", f"{auto.gradients:,}"]
        row(*cells, auto.converged)


if __name__ == "__main__":
    main()
