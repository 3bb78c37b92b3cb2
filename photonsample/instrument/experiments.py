"""The paper's three experiments, for the demo and the scripts."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..likelihoods import Binomial, Geometric, Likelihood, Poisson
from ..operators import Blur, Mask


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
