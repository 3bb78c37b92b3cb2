"""Simulated data: the paper's three experiments and others, for the demo and the scripts."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..likelihoods import Binomial, Geometric, Likelihood, Poisson
from ..operators import Blur, Mask
from .optics import gaussian


@dataclass(frozen=True)
class Experiment:
    """Data and the image behind it."""

    truth: Tensor
    likelihood: Likelihood


def cameraman(level: float) -> Tensor:
    """scikit-image's `camera` (CC0, Lav Varshney) at 256 x 256, with a mean of `level`."""
    image = torch.from_numpy(
        np.load(Path(__file__).parents[1] / "data" / "cameraman.npz")["sums"]
    ).double()
    return image * (level / image.mean())


def simulate(
    model: str, truth: Tensor, seed: int, trials: int = 10, floor: float | None = None
) -> Experiment:
    """Poisson counts under a 5 x 5 box blur, binomial detections, or waits at 70% of pixels."""
    if model == "poisson":
        blur = Blur(np.full((5, 5), 1 / 25))
        return Experiment(
            truth, Poisson(Poisson.simulate(truth, blur, seed=seed), blur, floor=floor)
        )
    if model == "binomial":
        detections = Binomial.simulate(truth, trials, seed=seed)
        return Experiment(truth, Binomial(detections, trials, floor=floor))
    mask = Mask(np.random.default_rng(seed).random(truth.shape) < 0.7)
    return Experiment(truth, Geometric(Geometric.simulate(truth, mask, seed=seed), floor=floor))


def threads(level: float, size: int = 128, seed: int = 0) -> Tensor:
    """Thin, gently bent filaments on a dark ground, with a mean of `level`."""
    rng, image = np.random.default_rng(seed), np.zeros((size, size))
    for _ in range(size // 9):
        angles = rng.uniform(0, 7) + rng.normal(0, 0.002, 12 * size).cumsum()
        angles += rng.normal(0, 0.001) * np.arange(len(angles))
        path = 0.125 * np.stack([np.sin(angles), np.cos(angles)], 1).cumsum(0)
        path += rng.uniform(0, size, 2) - path[len(path) // 2]
        inside = path[((path >= 0) & (path < size)).all(1)].astype(int)
        np.add.at(image, tuple(inside.T), rng.uniform(0.5, 1))
    image = ndimage.gaussian_filter(image, 0.8)
    return torch.from_numpy((image / image.mean() + 0.1) * level / 1.1)


def blurred(truth: Tensor, width: float, seed: int = 0) -> Experiment:
    """Poisson counts under a Gaussian PSF."""
    blur = Blur(gaussian([width] * truth.ndim), "reflect")
    return Experiment(truth, Poisson(Poisson.simulate(truth, blur, seed=seed), blur))
