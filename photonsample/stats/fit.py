"""A posterior predictive check: does the data look like data that the model would make?"""

import torch
from torch import Tensor

from .. import memory
from ..archive import Tree
from ..likelihoods import Geometric, Likelihood

# Among many pixels even a harmless misfit is significant, so a warning also needs a size.
SIGNIFICANT = 5.0  # stds of the replicates
DISPERSION = 1.25
SHAPE = 0.1


def _value_shares(data: Likelihood, top: int) -> Tensor:
    """How often each whole number occurs in the data."""
    values = data.trials if isinstance(data, Geometric) else data.counts
    bins = values.clamp_max(top).int().masked_fill_(data.trials == 0, top + 1)
    seen = bins.flatten().bincount(minlength=top + 2)[:-1]
    return seen / seen.sum()


def predictive_check(data: Likelihood, sample: Tensor, generator: torch.Generator) -> Tree:
    """Compare the data with replicates drawn from one posterior sample of the image.

    `dispersion` is the data's deviance over the replicates'. `shape` is the total variation
    between the histograms of values, less what the replicates show among themselves. A gain
    leaves gaps in that histogram, even where the image has absorbed the extra noise.
    """
    rate, top = data.rate(sample), 1000
    deviances, shares = [], []
    for _ in range(12 if rate.numel() < 2**20 else 4):
        memory.release(rate.numel())
        replicate = data.replicate(rate, generator)
        deviances.append(replicate.deviance(rate).sum())
        shares.append(_value_shares(replicate, top))
    del replicate
    memory.release(rate.numel())
    expected, observed = torch.stack(deviances), data.deviance(rate).sum()
    usual = torch.stack(shares).mean(0)
    distances = (torch.stack(shares) - usual).abs().sum(1) / 2
    # A replicate is part of the mean that it is compared with, and the data is not.
    distances *= ((len(shares) + 1) / (len(shares) - 1)) ** 0.5
    shape = (_value_shares(data, top) - usual).abs().sum() / 2 - distances.mean()
    dispersion = float(observed / expected.mean().clamp_min(1e-30))
    spread = expected.std().clamp_min(1)
    scattered = abs(observed - expected.mean()) > SIGNIFICANT * spread
    misfit = (scattered and not 1 / DISPERSION < dispersion < DISPERSION) or (
        shape > SHAPE and shape > SIGNIFICANT * distances.std()
    )
    return {"dispersion": dispersion, "shape": max(float(shape), 0.0), "ok": not misfit}


def advice(data: Likelihood, fit: Tree) -> str:
    """What to tell the user when the check fails."""
    text = (
        f"The data does not fit the model: it scatters {fit['dispersion']:.2f} times as much as "
        f"expected, and its histogram of values is {fit['shape']:.0%} off. Check the gain and "
        "offset, the PSF, the background and the prior, and look at the residual map."
    )
    if data.floor > 1:
        text += (
            f" The floor, {data.floor:.3g} photons a pixel, may outshine dark regions: lower it."
        )
    return text
