"""Score the shipped denoiser, alone and as a prior. Prints the tables of docs/accuracy.md.

python scripts/score_pnp.py [--set12 FOLDER]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from common import references
from common.markdown import row, table
from torch import Tensor

import photonsample as ps
from photonsample.stats.metrics import rms

# P⁴IP's PSNR on Set12's first three images (Rond, Giryes and Elad 2016), by peak and blur width.
P4IP = {(1, 1): (20.54, 22.67, 20.07), (2, 9): (20.11, 22.54, 19.81)}


def set12(folder: Path, number: int) -> Tensor:
    """An image of the benchmark, in 0..1."""
    return torch.from_numpy(ps.read_image(folder / f"{number:02}.png") / 255).float()


def decibels(error: Tensor, peak: float) -> float:
    """PSNR."""
    return float(20 * np.log10(peak / rms(error)))


def gaussian_score(folder: Path, level: int) -> float:
    """Mean PSNR on Set12, with Gaussian noise of std level / 255."""
    network, generator, scores = ps.load_denoiser(), torch.Generator().manual_seed(0), []
    for number in range(1, 13):
        clean = set12(folder, number)[None, None]
        noisy = clean + level / 255 * torch.randn(clean.shape, generator=generator)
        scores.append(decibels(network(noisy, level / 255).clamp(0, 1) - clean, 1))
    return float(np.mean(scores))


def score_references() -> None:
    """The paper's three problems."""
    table("Problem", "Exact TV mean", "pnp", "Coverage", "Gradients", "Converged")
    for model in references.MODELS:
        reference = references.load(model, given_floor=False)
        result = ps.reconstruct(reference.likelihood, "pnp", seed=0, progress=False)
        covered = ((result.mean - reference.truth).abs() < 1.645 * result.std).float().mean()
        scores = (f"{reference.psnr(x):.2f}" for x in (reference.mean, result.mean))
        row(model, *scores, f"{covered:.1%}", f"{result.gradients:,}", result.converged)


def score_set12(folder: Path) -> None:
    """Gaussian denoising, then Poisson denoising and deblurring."""
    for level in (15, 25, 50):
        print(f"Gaussian noise {level}/255: {gaussian_score(folder, level):.2f} dB", flush=True)
    table("Task", "Method", "Cameraman", "House", "Peppers", "Mean")
    for (peak, width), published in P4IP.items():
        blur = ps.Blur(np.full((width, width), width**-2)) if width > 1 else None
        for method in ("P⁴IP", "tv", "pnp"):
            scores = list(published) if method == "P⁴IP" else []
            for number in range(len(scores) + 1, 4):
                image = set12(folder, number)
                truth = image * peak / image.max()
                likelihood = ps.Poisson(ps.Poisson.simulate(truth, blur, seed=number), blur)
                result = ps.reconstruct(likelihood, method, seed=0, progress=False)
                scores.append(decibels(result.mean - truth, peak))
            cells = (f"{score:.2f}" for score in [*scores, np.mean(scores)])
            row(f"peak {peak}, {width} × {width} box", method, *cells)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set12", type=Path, help="folder with 01.png to 12.png")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Not converged")
    score_references()
    if args.set12:
        score_set12(args.set12)


if __name__ == "__main__":
    main()
