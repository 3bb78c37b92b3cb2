"""Score a prior in the image, on many kinds of scene, beside classical methods tuned on the truth.

    python scripts/score_scenes.py [--prior NAME] [--scenes FILE.npz] [--pictures FOLDER]

A margin is the SNR in dB over the best Gaussian filter or Richardson-Lucy iterate. "Root" is the
same for the square root of the image, which counts the dark parts too. Coverage is the share of
90% intervals that hold the truth. FILE.npz holds your own true images, by name.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import torch
from common import scenes
from common.markdown import row, table
from matplotlib.figure import Figure
from scipy import ndimage
from torch import Tensor

import photonsample as ps
from photonsample.report import rivals
from photonsample.stats.analysis import block_means
from photonsample.stats.metrics import snr
from photonsample.training import layers

# Mean photons a pixel, and the std of a Gaussian PSF in pixels.
CONDITIONS = {2: [(0.1, 0), (1, 1.5), (10, 0.8), (30, 2.0), (1000, 1.5)], 3: [(1, 1.3), (10, 1.3)]}
SIZE = 96


def own_scenes() -> dict[str, np.ndarray]:
    """None was trained on, though the synthetic ones are of kinds that were."""
    rng, flat = np.random.default_rng(1), layers.Grid((SIZE, SIZE), np.ones(2))
    deep = layers.Grid((24, 48, 48), np.ones(3))

    def drawn(kind: object, grid: layers.Grid) -> np.ndarray:
        image = kind(rng, grid).astype(float)
        return image / image.mean() + 0.1

    return {
        "astronaut": scenes.photograph("astronaut", SIZE) + 0.02,
        "coins": scenes.photograph("coins", SIZE),
        "cells": scenes.cells(SIZE, 1),
        "filaments": drawn(layers.curves, flat),
        "galaxies": drawn(layers.blobs, flat),
        "stars": scenes.stars(SIZE, 1),
        "filaments in 3-D": drawn(layers.curves, deep),
        "cells in 3-D": drawn(layers.bodies, deep),
    }


def oversampled() -> np.ndarray:
    """Cells with filaments, as a microscope with fine pixels has them."""
    threads = layers.curves(np.random.default_rng(2), layers.Grid((SIZE, SIZE), np.ones(2)))
    cells = scenes.cells(SIZE, 2)
    return ndimage.zoom(cells / cells.mean() + threads / threads.mean() + 0.1, 2, order=1)


def both_snrs(image: Tensor, truth: Tensor) -> np.ndarray:
    """Of the image, and of its square root."""
    return np.array([snr(image, truth), snr(image.clamp_min(0).sqrt(), truth.sqrt())])


def score(truth: Tensor, width: float, prior: str) -> tuple[list[float], ps.Result, list[Tensor]]:
    """The two margins and the coverage of pixels and of blocks; the result; and the pictures."""
    blur = ps.Blur(scenes.gaussian_psf(width, truth.ndim), "reflect") if width else None
    counts = ps.Poisson.simulate(truth, blur, seed=1)
    result = ps.reconstruct(ps.Poisson(counts, blur), prior, seed=0, progress=False, samples=100)
    best, shown = np.full(2, -np.inf), counts
    iterates = rivals.richardson_lucy(counts, blur) if blur else ()
    for image in itertools.chain(rivals.gaussian_filters(counts), iterates):
        own = both_snrs(image, truth)
        best, shown = np.maximum(best, own), image if own[0] > best[0] else shown
    low, high = result.interval(0.9)
    covered = [((low <= truth) & (truth <= high)).float().mean().item()]
    true, drawn = block_means(truth[None], 4), block_means(result.samples, 4)
    low, high = np.quantile(drawn, [0.05, 0.95], axis=0)
    covered.append(np.mean((low <= true.numpy()) & (true.numpy() <= high)))
    figures = [*(both_snrs(result.mean, truth) - best), *covered]
    return figures, result, [truth, counts, shown, result.mean]


def draw(rows: list[list[Tensor]], path: Path) -> None:
    """A column for each condition: truth, counts, the best rival and our mean."""
    figure = Figure((2.4 * len(rows), 9.6), layout="constrained")
    for column, images in zip(figure.subplots(4, len(rows)).T, rows, strict=True):
        flat = [image if image.ndim == 2 else image.amax(0) for image in images]
        for axes, image in zip(column, flat, strict=True):
            axes.imshow(image.clamp_min(0).sqrt(), "inferno", vmin=0, vmax=flat[0].max().sqrt())
            axes.axis("off")
    figure.savefig(path)


def main() -> None:
    """Print a row for each scene."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--prior", default="auto")
    parser.add_argument("--scenes", type=Path, help="an .npz file of true images")
    parser.add_argument("--pictures", type=Path, help="a new folder, for a picture of each scene")
    args = parser.parse_args()
    if args.pictures:
        args.pictures.mkdir()
    warnings.simplefilter("ignore", UserWarning)
    table(
        "Scene", "Margin", "Worst", "Root", "Pixel coverage", "4 × 4 coverage", "Priors", "Warned"
    )
    images = dict(np.load(args.scenes)) if args.scenes else own_scenes()
    cases = [(name, image, CONDITIONS[image.ndim]) for name, image in images.items()]
    if not args.scenes:
        cases.append(("cells under a PSF of std 5", oversampled(), [(3, 5.0), (30, 5.0)]))
    for index, (name, image, conditions) in enumerate(cases):
        runs = [
            score(scenes.at_level(image, level), width, args.prior) for level, width in conditions
        ]
        figures, results, pictures = zip(*runs, strict=True)
        margin, root, pixels, blocks = np.mean(figures, 0)
        cells = [f"{value:+.1f}" for value in (margin, np.min(figures, 0)[0], root)]
        cells += [f"{pixels:.0%}", f"{blocks:.0%}", ", ".join(sorted({r.prior for r in results}))]
        row(name, *cells, f"{sum(bool(r.warnings) for r in results)} of {len(results)}")
        if args.pictures:
            draw(list(pictures), args.pictures / f"{index}.png")


if __name__ == "__main__":
    with torch.no_grad():
        main()
