"""A movie's problem, restated for frames that have pooled their photons."""

from functools import partial

import torch
from torch import Tensor

from ....numerics.smoothing import smooth, smooth_along
from ....operators import Identity, Operator
from ....operators.base import Composition
from ....operators.stacked import Stacked
from ..problem import TINY, Problem
from .motion import binned
from .pooling import LAGS, Frames, Gates, Pool

STEPS = 3  # at most, toward the rate of data that is not linear in it
PATCH = 16  # pixels a side, on which frames' brightness is compared


def _bare(operator: Operator) -> Operator:
    """Without the masks and exposures at the detector. Other frames can fill what they hide."""
    if isinstance(operator, Stacked):
        pairs = operator.pairs()
        return Stacked([_bare(one) for one, _ in pairs], [shape for _, shape in pairs])
    if isinstance(operator, Composition) and not operator.pixelwise:
        outer, inner = operator.outer, operator.inner
        return _bare(inner) if outer.pixelwise else _bare(outer) @ inner
    return Identity() if operator.pixelwise else operator


def _light(frames: Frames) -> Tensor:
    """The brightness of each frame, which bleaching or a lamp changes and one source does not."""
    photons, seen, noise = (
        binned(frames.exposure * one, PATCH) * PATCH**2 for one in (frames.rate, 1, frames.hidden)
    )
    usual, least = seen * (photons.sum(0) / (seen.sum(0) + TINY)).clamp_min(0), 1 + noise.sqrt()
    logs = ((photons.clamp_min(0) + least) / (usual + least)).log()
    weight = usual.square() / (usual + noise + 1)
    weight = weight.minimum(weight.mean())
    total = weight.sum((1, 2), keepdim=True) + 1e-3
    own = (weight * logs).sum((1, 2), keepdim=True) / total
    slow = smooth_along(own * total, 2.0, 0) / smooth_along(total, 2.0, 0)
    # A flicker is a change that all patches share. Their scatter says what chance would give.
    scatter = (weight * (logs - own)).square().sum((1, 2), keepdim=True) / total
    excess = ((own - slow).square() * total / (scatter + 1)).mean().clamp_min(1)
    return torch.lerp(own, slow, 1 / excess).exp()


def _as_frames(problem: Problem, signal: Tensor) -> list[Frames]:
    """Each detector's data as a rate in the image's units, by one step from `signal`."""
    (score, information), reach = problem.linearise(signal), problem.reach + TINY
    exposure = information * (signal + problem.shift) * problem.reach
    seen = exposure > 1e-6 * exposure.mean()
    maps = (signal + score / (information + TINY)) / reach, exposure, problem.shift / reach
    parts = [one.where(seen, 0) for one in maps]
    if not isinstance(operator := problem.operator, Stacked):
        return [Frames(*parts)]
    return [Frames(*one) for one in zip(*map(operator.separate, parts), strict=True)]


def _joined(problem: Problem, parts: list[Tensor]) -> Tensor:
    return problem.operator.join(parts) if isinstance(problem.operator, Stacked) else parts[0]


@torch.no_grad()
def _rough(frames: Frames) -> Tensor:
    return smooth(frames.rate * frames.exposure, 0.8, 2) / (smooth(frames.exposure, 0.8, 2) + TINY)


def _alike(old: Frames, new: Frames) -> bool:
    return float((new.exposure - old.exposure).abs().sum()) < 0.01 * float(old.exposure.sum())


def pooled(gates: Gates, problem: Problem) -> list[Frames]:
    """The data by itself, and after each level of pooling."""
    data = _as_frames(problem, problem.signal(smooth_along(problem.start, 1.5, 0)))
    # Pools hold photons of a typical pixel, with the changes of the overall brightness taken out.
    units = [one.exposure.mean() + TINY for one in data]
    units = [unit / _light(one.times(unit)) for one, unit in zip(data, units, strict=True)]
    pools = [Pool(gates, one, problem.correlation) for one in map(Frames.times, data, units)]

    # Detections and saturation are not linear in the rate, so step again from the pooled one.
    for _ in range(STEPS):
        rates = [_rough(pool.levels[-1]) / unit for pool, unit in zip(pools, units, strict=True)]
        signal = _joined(problem, rates).maximum(0.05 * problem.start.mean()) * problem.reach
        last, data = data, _as_frames(problem, signal)
        if all(map(_alike, last, data)):
            break
        for pool, one, unit in zip(pools, data, units, strict=True):
            pool.repeat(one.times(unit))

    def level(index: int) -> Frames:
        parts = (pool.levels[: index + 1][-1] for pool in pools)
        maps = zip(*map(Frames.times, parts, (1 / unit for unit in units)), strict=True)
        return Frames(*(_joined(problem, list(one)) for one in maps))

    return [level(index) for index in range(len(LAGS) + 1)]


def _of_counts(
    counts: Tensor, trials: Tensor, shift: Tensor, signal: Tensor
) -> tuple[Tensor, Tensor]:
    variance = signal + shift
    return torch.addcmul(counts, trials, signal, value=-1) / variance, trials / variance


def restated(problem: Problem, data: Frames, frames: int | None = None) -> Problem:
    """With this data, which may be of fewer `frames`."""
    operator, flat = _bare(problem.operator), problem.flat[:frames]
    reach = operator.forward(torch.ones_like(flat)).clamp_min(1e-12)
    shift = (data.hidden + 1e-5 * flat.mean()) * reach
    linearise = partial(_of_counts, data.rate * data.exposure, data.exposure / reach, shift)
    new = Problem(operator, linearise, shift, flat, problem.correlation, True, problem.blurred)
    new.deep = bool(new.exposure > 4 * problem.exposure)
    return new
