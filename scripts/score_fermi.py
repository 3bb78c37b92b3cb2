"""Held-out deviance on real gamma-ray counts, against the two methods in common use.

    python scripts/score_fermi.py FOLDER

FOLDER has counts.fits.gz, psf.fits.gz and background.fits.gz: gammapy-data's Fermi-LAT maps of the
Galactic centre. Each photon goes at random to one of two halves. Every method fits one half and is
scored on the other. The two rivals are tuned on the very half that scores them.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from common.markdown import row, table
from scipy import ndimage, special

import photonsample as ps


def deviance(counts: np.ndarray, rate: np.ndarray) -> float:
    """Poisson deviance per pixel."""
    return float(2 * special.kl_div(counts, np.maximum(rate, 1e-9)).mean())


def best_gaussian(fit: np.ndarray, held: np.ndarray, background: np.ndarray) -> float:
    """The best width, and the best of filtering the counts, their excess and their ratio."""
    scores = []
    for sigma in np.geomspace(0.7, 30, 40):
        counts, model = (ndimage.gaussian_filter(x, sigma) for x in (fit, background))
        rates = (counts, background + np.maximum(counts - model, 0), background * counts / model)
        scores += [deviance(held, rate) for rate in rates]
    return min(scores)


def best_richardson_lucy(
    fit: np.ndarray, held: np.ndarray, background: np.ndarray, blur: ps.Blur
) -> float:
    """The best of 100 iterations from a flat image."""
    counts, offset = torch.from_numpy(fit), torch.from_numpy(background)
    x = torch.full_like(counts, float((counts - offset).mean()))
    reach, scores = blur.adjoint(torch.ones_like(x)), []
    for _ in range(100):
        x = x * blur.adjoint(counts / (blur(x) + offset)).clamp_min(0) / reach
        scores.append(deviance(held, (blur(x) + offset).numpy()))
    return min(scores)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Not converged")
    counts, psf, background = (
        ps.read_image(args.folder / f"{name}.fits.gz") for name in ("counts", "psf", "background")
    )
    blur, background = ps.Blur(psf, "reflect"), background.astype(float) / 2
    table(
        "Split", "Gaussian filter", "Richardson–Lucy", "Defaults", "Prior", "Gradients", "Converged"
    )
    for seed in args.seeds:
        fit = np.random.default_rng(seed).binomial(counts, 0.5).astype(float)
        held, likelihood = counts - fit, ps.Poisson(fit, blur, background)
        result = ps.reconstruct(likelihood, seed=seed, progress=False)
        scores = (
            best_gaussian(fit, held, background),
            best_richardson_lucy(fit, held, background, blur),
            deviance(held, likelihood.rate(result.mean).numpy()),
        )
        cells = (f"{score:.4f}" for score in scores)
        row(seed, *cells, result.prior, f"{result.gradients:,}", result.converged)


if __name__ == "__main__":
    main()
