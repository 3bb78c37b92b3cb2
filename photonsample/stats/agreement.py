"""Do several observations show the same scene?"""

import torch
from scipy import ndimage, special
from torch import Tensor

from ..likelihoods import Likelihood
from ..numerics.smoothing import noise_gain, smooth

DIFFERENT = 0.15  # of the light; a smaller difference may be a fault of one PSF
WIDESPREAD = (0.15, 5)  # the share of the image, or the number of places, that makes another scene


def _noise_left(like: Tensor, scale: float) -> Tensor:
    """The variance of white noise after smoothing, which is higher by a mirrored border."""
    left = like.new_full((), noise_gain(like.ndim, scale))
    for size in like.shape:
        places = torch.arange(size, device=like.device).to(like) + 0.5
        mirrored = (-(places / scale).square()).exp()
        left = left[..., None] * (1 + mirrored + mirrored.flip(0)).clamp_min(4 * scale / size)
    return left


def disagreement(data: Likelihood, mean: Tensor) -> str | None:
    """The cause "variable" if they differ in a few places, "scenes" if in many, or else None.

    A prior that is too strong leaves the same misfit in all of them, and so does not count.
    """
    parts, axes = data.parts(), mean.ndim
    maps = []
    for part in parts:
        score, information = part.linearised(part.rate(mean))
        weight = information * part.operator(torch.ones_like(mean))
        maps.append(part.operator.adjoint(torch.stack([score, weight])))
    limit = special.chdtri(len(parts) - 1, 1e-3 / mean.numel())
    width = max(2.0, *(part.operator.width / 1.5 for part in parts))
    differs = torch.zeros_like(mean, dtype=torch.bool)
    for scale in (width, 3 * width):
        pull, weight = smooth(torch.stack(maps), scale, axes).unbind(1)
        weight = weight.clamp_min(1e-6 * weight.max())
        scatter = (weight * (pull / weight - pull.sum(0) / weight.sum(0)).square()).sum(0)
        large = scatter > weight.sum(0) * (DIFFERENT / 2 * smooth(mean, scale, axes)).square()
        differs |= large & (scatter > limit * _noise_left(mean, scale))
        if differs.any():
            break
    if not (places := ndimage.label(differs.cpu().numpy())[1]):
        return None
    many = differs.float().mean() > WIDESPREAD[0] or places >= WIDESPREAD[1]
    return "scenes" if many else "variable"
