"""Local averages, for first guesses that need no prior."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

SHORT = 128  # pixels; along such an axis a matrix product is the quickest way
HUGE = 2**21  # pixels, above which not every window is tried for the floor


def box_mean(x: Tensor, width: int) -> Tensor:
    """The mean over a window of odd `width` along every axis, cut off at the border."""
    return _box(x, width, mean=True)


def box_sum(x: Tensor, width: int) -> Tensor:
    """The sum over the same window."""
    return _box(x, width, mean=False)


def _box(x: Tensor, width: int, mean: bool) -> Tensor:
    windows = Windows(x.shape, width)
    return windows(x).div_(windows(x.new_ones(()))) if mean else windows(x)


class Windows:
    """Those of odd `width` about every `stride`th pixel, cut off at the border."""

    def __init__(self, shape: Sequence[int], width: int, stride: int = 1, lead: int = 0) -> None:
        """So many `lead` axes are of separate images."""
        self.shape, self.half, self.stride, self.lead = shape, width // 2, stride, lead

    def __call__(self, x: Tensor) -> Tensor:
        """The sum of a map or a number over each."""
        x = x.expand(self.shape) if x.ndim else x.view([1] * len(self.shape))
        for axis, size in reversed(
            list(enumerate(self.shape))[self.lead :]
        ):  # the last is the quickest
            half, every = (
                min(self.half, size - 1),
                (*[slice(None)] * axis, slice(None, None, self.stride)),
            )
            if x.shape[axis] < size:  # a number, times the windows' lengths
                index = torch.arange(0, size, self.stride, device=x.device)
                lengths = (index + half + 1).clamp_max(size) - (index - half).clamp_min(0)
                x = x * lengths.view(-1, *[1] * (x.ndim - 1 - axis))
                continue
            if size <= SHORT and x.is_floating_point():
                band = _band(size, half, self.stride, x.device, x.dtype)
                x = (x.movedim(axis, -1) @ band).movedim(-1, axis)
                continue
            pads = [0, 0] * (x.ndim - 1 - axis) + [half + 1, half]
            padded = functional.pad(x, pads)
            if half < 4:
                shifts = (padded.narrow(axis, k + 1, size)[every] for k in range(2 * half + 1))
                x = functools.reduce(torch.add, shifts).contiguous()
            else:
                sums = padded.cumsum(axis, dtype=torch.float64)
                low, high = (sums.narrow(axis, at, size)[every] for at in (0, 2 * half + 1))
                x = (high - low).to(x.dtype)
        return x.contiguous()


@functools.lru_cache(maxsize=256)
def _band(size: int, half: int, stride: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    places = torch.arange(size, device=device)
    return ((places[:, None] - places[::stride]).abs() <= half).to(dtype)


def width_holding(amount: float, x: Tensor) -> int:
    """The odd width of a window in which x sums to about `amount`."""
    axes = max(1, sum(size > 1 for size in x.shape))
    pixels = amount * x.numel() / max(float(x.sum()), 1.0)
    return int(pixels ** (1 / axes)) // 2 * 2 + 1


def pooled_ratio(counts: Tensor, trials: Tensor, photons: float) -> Tensor:
    """Counts per trial in windows of about `photons` photons, never zero or undefined."""
    trials = trials.expand_as(counts)
    width = width_holding(photons, counts)
    # Half a photon's worth of the whole image's ratio fills windows that hold no data.
    extra = 0.5 / min(width**counts.ndim, counts.numel())
    overall = counts.sum().clamp_min(0.5) / trials.sum()
    counts, trials = (box_mean(box_mean(x, width), width) for x in (counts, trials))
    return (counts + extra) / (trials + torch.minimum(extra / overall, trials.mean()))


def darkest(counts: Tensor, trials: Tensor) -> float:
    """A bound on the lowest counts per trial around any photon, over windows of every size."""
    lit, lowest, width = counts > 0, math.inf, 1
    while lit.any() and width < 3 * max(counts.shape):
        sums = Windows(counts.shape, width, max(width // 3, 1) if counts.numel() > HUGE else 1)
        photons = sums(counts)
        ratio = ((photons + 4) / sums(trials)).where(
            photons > 0 if sums.stride > 1 else lit, math.inf
        )
        lowest, width = min(lowest, float(ratio.min())), 3 * width
    return lowest


def divergence(seen: Tensor, due: Tensor) -> Tensor:
    """The log likelihood ratio of Poisson counts, at their own mean and at the one that is due."""
    ratio = seen.clamp_min(0).div_(due.clamp_min(1e-12))
    return torch.xlogy(seen, ratio, out=ratio).add_(due).sub_(seen).clamp_min_(0)
