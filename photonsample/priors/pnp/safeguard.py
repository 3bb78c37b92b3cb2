"""Two properties of a true posterior-mean denoiser, imposed on a network that only nears one.

A chain applies the denoiser thousands of times. Any pattern that it amplifies by even 1% grows
until the data stops it, and in dim light the data hardly does.
"""

import functools
import itertools

import torch
from torch import Tensor
from torch.nn import functional

MARGIN = 0.25  # in sigmas
OCTAVES = 5


def bound_extremes(clean: Tensor, noisy: Tensor, sigma: float) -> Tensor:
    """Keep each pixel a little inside the range of the 5 x 5 noisy pixels around it.

    A network that has learnt of stars would otherwise brighten a speck without limit.
    """
    rows = functional.max_pool2d(torch.stack([noisy, -noisy], 1), (5, 1), 1, (2, 0))
    high, minus_low = functional.max_pool2d(rows, (1, 5), 1, (0, 2)).unbind(1)
    margin = ((high + minus_low) / 20).clamp_max(MARGIN * sigma)
    return clean.clamp(margin - minus_low, high - margin)


def octaves(images: Tensor) -> list[Tensor]:
    """Split (batch, height, width) into bands of detail, from the finest."""
    levels, coarse = [images], images[:, None]
    for _ in range(OCTAVES):
        size = [(n + 1) // 2 for n in coarse.shape[-2:]]
        coarse = functional.interpolate(coarse, size, mode="bilinear", antialias=True)
        levels.append(functional.interpolate(coarse, images.shape[-2:], mode="bilinear")[:, 0])
    return [fine - coarse for fine, coarse in itertools.pairwise(levels)]


@functools.cache
def noise_shares() -> tuple[float, ...]:
    """The share of white noise's variance that falls to each octave."""
    noise = torch.randn(1, 256, 256, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    return tuple(float((band * noise).mean()) for band in octaves(noise))


def bound_octaves(clean: Tensor, noisy: Tensor, least: list[float]) -> Tensor:
    """Shrink each octave until what is removed from the image overlaps it by `least`.

    By Stein's identity a true denoiser's overlap is, on average, the noise's variance there.
    """
    for band, wanted in zip(octaves(noisy), least, strict=True):
        overlap = (band * (noisy - clean)).mean((-2, -1), keepdim=True)
        power = band.square().mean((-2, -1), keepdim=True) + wanted
        clean = clean - (wanted - overlap).clamp_min(0) / power * band
    return clean
