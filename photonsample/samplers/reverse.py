"""Drawing a clean image, given a noisy one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..priors.denoising import Denoising

CALLS = 8
RATIO = 0.72  # of each noise level to the one before


def reversed_diffusion(
    prior: Denoising,
    noisy: Tensor,
    clean: Tensor,
    sigmas: Sequence[float],
    generator: torch.Generator,
) -> Tensor:
    """By the second-order stochastic solver of Lu et al. (2022), DPM-Solver++.

    `clean` is the denoised image, and `sigmas` the noise's level in each image of the batch.
    """
    rows = [[prior.nearest(sigma * RATIO**k) for sigma in sigmas] for k in range(CALLS + 1)]
    levels, shape = noisy.new_tensor(rows), (-1, *[1] * (noisy.ndim - 2))
    before, last_length = clean, noisy.new_full((), math.inf)
    for k in range(1, CALLS + 1):
        high, low = levels[k - 1].view(shape), levels[k].view(shape)
        length, kept = (high / low).log(), (low / high).square()
        aim = clean + (clean - before) * (length / 2 / last_length.clamp_min(0.05))
        noise = torch.empty_like(noisy).normal_(generator=generator)
        noisy = aim.lerp(noisy, kept) + noise * low * (1 - kept).sqrt()
        before, clean, last_length = clean, prior.denoise(noisy, rows[k], levels[k], True), length
    return clean
