"""Gaussian smoothing as small matrix products along each axis, which beat a convolution."""

import functools

import torch
from torch import Tensor

WHOLE = 192  # a longer axis is done in bands, to skip the matrix's zeros
BAND = 64
SCALES = {2: (0.0, 0.8, 1.7, 4.0, 10.0), 3: (0.0, 0.7, 1.3, 2.5, 5.0)}  # of Gaussians, in pixels


def taps(width: float) -> Tensor:
    """The Gaussian's weights."""
    reach = int(4 * width + 0.5)
    weights = torch.exp(
        -0.5 * (torch.arange(-reach, reach + 1, device="cpu").double() / width) ** 2
    )
    return weights / weights.sum()


def _rows(size: int, width: float, start: int, stop: int) -> tuple[int, Tensor]:
    """Some rows of the smoothing matrix for mirrored ends, from their first column that counts."""
    weights = taps(width)
    offsets = torch.arange(len(weights), device="cpu") - len(weights) // 2
    places = (torch.arange(start, stop, device="cpu")[:, None] + offsets) % (2 * size)
    places = torch.minimum(places, 2 * size - 1 - places)
    first, last = int(places.min()), int(places.max())
    rows = weights.new_zeros(stop - start, last - first + 1)
    return first, rows.scatter_add_(1, places - first, weights.expand_as(places))


@functools.lru_cache(maxsize=256)
def _bands(
    size: int, width: float, device: torch.device, dtype: torch.dtype
) -> list[tuple[int, Tensor]]:
    step = size if size <= WHOLE else BAND
    bands = (_rows(size, width, at, min(at + step, size)) for at in range(0, size, step))
    with torch.inference_mode(False):  # the training uses them too
        return [(at, rows.to(device, dtype)) for at, rows in bands]


def smooth_along(x: Tensor, width: float, axis: int) -> Tensor:
    """Convolve one axis with a Gaussian of std `width`."""
    shape, axis = x.shape, axis % x.ndim - x.ndim
    bands = _bands(shape[axis], width, x.device, x.dtype)
    if axis == -1:
        parts = [x.narrow(-1, at, rows.shape[1]) @ rows.T for at, rows in bands]
    else:
        parts = [rows @ x.flatten(axis + 1).narrow(-2, at, rows.shape[1]) for at, rows in bands]
    return (torch.cat(parts, max(axis, -2)) if len(parts) > 1 else parts[0]).view(shape)


def smooth(x: Tensor, width: float, axes: int) -> Tensor:
    """The same for the last `axes`. It is a symmetric map that keeps sums and means."""
    for axis in range(-1, -axes - 1 if width else -1, -1):
        x = smooth_along(x, width, axis)
    return x


def window_sum(x: Tensor, width: float, axes: int) -> Tensor:
    """The same under a Gaussian whose peak is 1."""
    return smooth(x, width, axes) / float(taps(width).max()) ** axes


@functools.cache
def noise_gain(axes: int, *widths: float) -> float:
    """The variance of white noise after it is smoothed with each of these widths in turn."""
    row = torch.zeros(191, dtype=torch.float64, device="cpu")
    row[95] = 1
    for width in widths:
        row = smooth(row, width, 1)
    return float(row.square().sum()) ** axes
