"""The paper's three experiments with their exact posteriors (tests/data/README.md)."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import photonsample as ps
from photonsample.likelihoods import Likelihood
from photonsample.stats.metrics import psnr, rms

FOLDER = Path(__file__).parents[2] / "tests" / "data" / "reference"
MODELS = ("poisson", "binomial", "geometric")


@dataclass(frozen=True)
class Reference:
    """A problem, and the mean and std of its posterior under TV with `weight`."""

    likelihood: Likelihood
    weight: float
    truth: Tensor
    mean: Tensor
    std: Tensor

    def mean_error(self, mean: Tensor) -> float:
        """RMS over pixels of (mean - exact mean) / exact std."""
        return rms((mean.cpu() - self.mean) / self.std)

    def std_error(self, std: Tensor) -> float:
        """RMS over pixels of std / exact std - 1."""
        return rms(std.cpu() / self.std - 1)

    def psnr(self, mean: Tensor) -> float:
        """Against the true image."""
        return psnr(mean.cpu(), self.truth)


def load(model: str, given_floor: bool = True) -> Reference:
    """One of MODELS, with the floor of its exact posterior or else the default one."""
    with np.load(FOLDER / f"{model}.npz") as file:
        floor = float(file["floor"]) if given_floor else None
        if model == "poisson":
            likelihood = ps.Poisson(file["data"], ps.Blur(file["psf"]), floor=floor)
        elif model == "binomial":
            likelihood = ps.Binomial(file["data"], file["trials"], floor=floor)
        else:
            likelihood = ps.Geometric(file["data"], floor=floor)
        images = (torch.from_numpy(file[key]) for key in ("truth", "mean", "std"))
        return Reference(likelihood, float(file["weight"]), *images)
