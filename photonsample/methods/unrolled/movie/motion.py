"""How a movie's scene moves from frame to frame, as far as its photons show it.

A flow is shaped (frames, 2, rows, columns). For each cell of `CELL` pixels a side, it holds how
many pixels the scene there moves across and down.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from ....numerics.smoothing import smooth
from ....support.pieces import piecewise

CELL = 8
OUTLYING = 12.0  # times the usual squared change
# The windows that share a motion. A wide one needs little light, and each of the others adds what
# the photons show beyond that. Each has its stds in frames and in cells, how strongly a weak sign
# of motion is damped, and the chi-squared up to which that counts as chance.
WINDOWS = ((8, 8, 1, 2), (8, 2.5, 2, 1.5), (0.2, 8, 3, 6), (6, 1.2, 3, 1.5), (3, 0.7, 6, 2))


def binned(x: Tensor, side: int) -> Tensor:
    """The means of blocks of the last two axes."""
    return functional.avg_pool2d(x, side, ceil_mode=True)


def enlarged(x: Tensor, side: int, like: Tensor) -> Tensor:
    """Smoothly, from such blocks back to the pixels of `like`. x has four axes."""
    large = functional.interpolate(x, scale_factor=side, mode="bilinear")
    return large[..., : like.shape[-2], : like.shape[-1]]


def _followed(x: Tensor, flow: Tensor, outside: str = "border") -> Tensor:
    """x at the places to which a flow, in x's own pixels, leads."""
    rows, columns = (torch.arange(size, device=x.device).to(x) + 0.5 for size in x.shape[-2:])
    places = [(flow[:, 0] + columns) / len(columns), (flow[:, 1] + rows[:, None]) / len(rows)]
    grid = torch.stack(places, -1).mul_(2).sub_(1)
    return functional.grid_sample(x, grid, padding_mode=outside, align_corners=False)


def chained(flow: Tensor, lag: int, times: int) -> Tensor:
    """From the flow over `lag` frames, that over so many times as long."""
    count = len(flow) - lag * (times - 1)
    whole = flow[:count]
    for k in range(1, times):
        whole = whole + _followed(flow[k * lag : k * lag + count], whole / CELL)
    return whole


def reverse(flow: Tensor) -> Tensor:
    """From the later frames back to the earlier."""
    back = -flow
    for _ in range(2):
        back = -_followed(flow, back / CELL)
    return back


def _slopes(x: Tensor) -> Tensor:
    x = functional.pad(x, (1, 1, 1, 1), mode="replicate")
    return torch.cat(
        [x[..., 1:-1, 2:] - x[..., 1:-1, :-2], x[..., 2:, 1:-1] - x[..., :-2, 1:-1]], 1
    )


def _summed(x: Tensor, frames: float, cells: float) -> Tensor:
    """With Gaussian weights that are 1 in the middle."""
    for axis, width in ((0, frames), (2, cells), (3, cells)):
        places = torch.arange(x.shape[axis], device=x.device).to(x) / width
        weights = (-0.5 * (places[:, None] - places).square().clamp_max(40)).exp()
        x = (x.movedim(axis, -1) @ weights).movedim(-1, axis)
    return x


def _outer(a: Tensor, b: Tensor) -> Tensor:
    """The three entries of the symmetric part of a bᵀ."""
    cross = (a[:, 0] * b[:, 1] + a[:, 1] * b[:, 0]) / 2
    return torch.stack([a[:, 0] * b[:, 0], cross, a[:, 1] * b[:, 1]], 1)


def _times(matrix: Tensor, v: Tensor) -> Tensor:
    return matrix[:, :2] * v[:, :1] + matrix[:, 1:] * v[:, 1:]


def _solved(matrix: Tensor, ridge: Tensor, v: Tensor) -> Tensor:
    """The matrix's eigenvalues are first raised, so that the lower one is at least `ridge`."""
    a, b, c = matrix.unbind(1)
    ridge = ridge + (((a - c) / 2).hypot(b) - (a + c) / 2).clamp_min(0) + 1e-3 * (a + c).abs()
    a, c = a + ridge, c + ridge
    return _times(torch.stack([c, -b, a], 1), v) / (a * c - b * b).clamp_min(1e-30)[:, None]


def _step(score: Tensor, curvature: Tensor, lag: int) -> Tensor:
    """Newton's step for each window in turn, shrunk as James and Stein do.

    Its noise is measured by the scatter of the cells, so a flash or a cut is not taken for motion.
    """
    whole = torch.zeros_like(score)
    for frames, cells, damping, chance in WINDOWS:
        left = score - _times(curvature, whole)
        pull, bend = _summed(torch.cat([left, curvature], 1), frames, cells).split([2, 3], 1)
        # Frames that have been pooled share their noise with the `lag` around them.
        noise = _summed(_outer(left, left), frames / 2**0.5, cells / 2**0.5)
        noise = noise * min(lag, 1 + 3 * frames)
        size = noise[:, 0] + noise[:, 2] + 1e-12
        surprise = (pull * _solved(noise, 0.02 * size, pull)).sum(1, keepdim=True)
        whole += _solved(bend, damping * size.sqrt(), pull) * (
            1 - chance / surprise.clamp_min(chance)
        )
    return whole


def _compared(maps: tuple[Tensor, ...], at: slice) -> list[Tensor]:
    """The later frames as the flow brings them back, their weight, and their squared change."""
    earlier, seen, both, flow = (one[at] for one in maps)
    later, weight = _followed(both, enlarged(flow, CELL // 2, seen) / 2, "zeros").split(1, 1)
    later = later.add(earlier, alpha=1e-3).div_(weight + 1e-3)
    weight = weight * seen / (weight + seen + 1e-6)
    return [later, weight, smooth((earlier - later).square_().mul_(weight), 1.5, 2)]


def _gradients(maps: tuple[Tensor, ...], at: slice) -> list[Tensor]:
    """The score of a further move in each cell, and its curvature."""
    earlier, later, weight = (one[at] for one in maps)
    first, second = _slopes(earlier) / 4, _slopes(later) / 4
    score = (first + second) * (weight * (earlier - later) / 2)
    # Each frame's slopes are noisy, but their product with the other's is not biased by that.
    return [binned(one, CELL // 2) for one in (score, _outer(first * weight, second))]


def refined(flow: Tensor, rate: Tensor, exposure: Tensor, lag: int, widths: list[float]) -> Tensor:
    """The flow over `lag` frames, after a step of Lucas and Kanade's method at each sharpness.

    `rate` includes whatever adds to its noise. The work is done on blocks of two pixels a side,
    which `widths` are counted in.
    """
    counts, seen = binned(rate * exposure, 2)[:, None], binned(exposure, 2)[:, None]
    for width in widths:
        root = smooth(counts, width, 2).clamp_min_(0).add_(0.03).div_(smooth(seen, width, 2) + 1e-3)
        both = torch.cat([root.sqrt_() * seen, seen], 1)[lag:]
        maps = root[:-lag], seen[:-lag], both, flow
        later, weight, change = piecewise(partial(_compared, maps), both)
        # A change far above the usual one is a flash or a cut, and says little of the motion.
        usual = OUTLYING * change.sqrt().mean().square() + 1e-12
        weight = weight.div_(change.div_(usual).square_().add_(1))
        score, curvature = piecewise(partial(_gradients, (root[:-lag], later, weight)), both)
        flow = flow + _step(score, curvature, lag).clamp(-3 * width, 3 * width)
    return flow
