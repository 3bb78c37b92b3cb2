"""Local averages, for first guesses that need no prior."""

import math

import torch
from torch import Tensor
from torch.nn import functional


def box_mean(x: Tensor, width: int) -> Tensor:
    """The mean over a window of odd `width` along every axis, cut off at the border."""
    return _box(x, width, mean=True)


def box_sum(x: Tensor, width: int) -> Tensor:
    """The sum over the same window."""
    return _box(x, width, mean=False)


def _box(x: Tensor, width: int, mean: bool) -> Tensor:
    for axis, size in enumerate(x.shape):
        half = min(width // 2, size - 1)
        if half:
            moved = x.movedim(axis, -1)
            sums = functional.pad(moved.cumsum(-1, dtype=torch.float64), (1, 0))
            index = torch.arange(size, device=x.device)
            low, high = (index - half).clamp_min(0), (index + half + 1).clamp_max(size)
            inside = sums[..., high].sub_(sums[..., low])
            x = (inside.div_(high - low) if mean else inside).to(x.dtype).movedim(-1, axis)
    return x.contiguous()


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
    lit, trials, lowest, width = counts > 0, trials.expand_as(counts), math.inf, 1
    while lit.any() and width < 3 * max(counts.shape):
        ratio = (box_sum(counts, width) + 4) / box_sum(trials, width)
        lowest, width = min(lowest, float(ratio[lit].min())), 3 * width
    return lowest


def divergence(seen: Tensor, due: Tensor) -> Tensor:
    """The log likelihood ratio of Poisson counts, at their own mean and at the one that is due."""
    ratio = seen.clamp_min(0).div_(due.clamp_min(1e-12))
    return torch.xlogy(seen, ratio, out=ratio).add_(due).sub_(seen).clamp_min_(0)
