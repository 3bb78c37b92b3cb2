"""Allowing for what held-out photons cannot see. docs/method.md has the reasons."""

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..priors import Prior, SmoothTV

# In deviance a pixel or, in dim light, a held-out photon.
LEARNED, EXPLICIT = 0.004, 0.012
BEADS = (0.1, 0.01)  # on top of that, for TV and for SmoothTV on the log scale
ISOLATED = 0.5  # true point sources have an `isolation` above 0.6, and most beads below 0.4
BRIGHTEST = 24  # pixels


def isolation(likelihood: Likelihood, image: Tensor) -> float:
    """How much of the blurred light around the brightest pixels is their own, from 0 to 1.

    A log scale gathers any bright structure into points, and the blur hides that. But points that
    stand in for a line or a disc overlap once they are blurred, and true point sources do not.
    """
    operator, top = likelihood.operator, image.flatten().topk(min(BRIGHTEST, image.numel()))
    signal, shares = operator(image), []
    for index, value in zip(top.indices, top.values, strict=True):
        point = torch.zeros_like(image)
        point.view(-1)[index] = value
        own = operator(point)
        shares.append(own.square().sum() / (own * signal).sum().clamp_min(1e-30))
    return float((torch.stack(shares) * top.values).sum() / top.values.sum())


def handicap(prior: Prior, points: bool, blurred: bool, brightness: float) -> float:
    """How much better an explicit prior's score must be than another's, for a better image.

    `points` says that its pilot run found true point sources.
    """
    smooth = isinstance(prior, SmoothTV)
    if prior.scale != "log" or not blurred:
        return EXPLICIT
    if points:
        return EXPLICIT if smooth else 0.0
    # In dim light no bead has a fixed place, so the mean has none.
    return EXPLICIT + BEADS[smooth] * min(1.0, brightness)
