"""What a movie's network is shown of the frames around each one. The batch's axis is time."""

import functools

import torch
from torch import Tensor

from .scaling import squashed_root
from .smoothing import SCALES, noise_gain, smooth_along

SPANS = (0.8, 2.0, 5.0, 15.0)  # of Gaussians, in frames
MEMORY = 3.0  # frames, of the averages over the past alone and over the future alone
FEATURES, COPIES = 24, 14


@functools.lru_cache(maxsize=16)
def _past(frames: int) -> Tensor:
    lags = torch.arange(frames, device="cpu")[:, None] - torch.arange(frames, device="cpu")
    return (-lags.clamp(0, 60) / MEMORY).exp() * (lags >= 0)


def _shifted(x: Tensor, lag: int) -> Tensor:
    """Each frame's neighbour, or the nearest to it that there is."""
    return x[(torch.arange(len(x), device=x.device) + lag).clamp(0, len(x) - 1)]


def neighbours(
    counts: list[Tensor], seen: list[Tensor], x: Tensor, exposure: Tensor, hidden: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """Features, and copies of each frame that are averages over time, in its own photons.

    `counts` and their exposure `seen` are smoothed on each of the first four `SCALES`.
    """
    # Averages follow the overall brightness, so that bleaching does not bias them.
    light = smooth_along(x.mean((1, 2), keepdim=True), 1.5, 0)
    light = light / light.mean()
    lack = 0.01 * exposure  # where there is no data at all, x stands in
    sums = [torch.addcmul(one, lack, x) for one in counts]
    weights = [(one + lack).mul_(light) for one in seen]
    unit, ground = exposure * light, hidden + 0.02
    features, copies = [], []
    for k, scale in enumerate(SCALES[2][:4]):
        before, share = sums[k] / weights[k] * unit, 1.0
        for span in SPANS[1::2] if k == 3 else SPANS:
            copy = (smooth_along(sums[k], span, 0) / smooth_along(weights[k], span, 0)).mul_(unit)
            gain = (noise_gain(2, scale) * share) ** -0.5
            features.append(squashed_root(before + ground, copy + ground, gain))
            before, share = copy, noise_gain(1, span)
            copies += [copy] * (k < 3)
    own, past = x * exposure + ground, _past(len(x)).to(x)
    for matrix in (past, past.T):
        copy = (matrix @ sums[1].flatten(1)).div_(matrix @ weights[1].flatten(1)).view_as(x) * unit
        features.append(squashed_root(copy + ground, own, 4))
        copies.append(copy)
    for values, lags, gain in (
        (x / light, (-2, -1, 1, 2), 4.0),
        (sums[0] / weights[0], (-1, 1), 1.0),
        (sums[1] / weights[1], (-1, 1), 2.0),
    ):
        features += [squashed_root(_shifted(values, k) * unit + ground, own, gain) for k in lags]
    return features, copies
