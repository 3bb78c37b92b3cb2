"""Samples from the unrolled network's posterior: of sums over regions, or of whole images."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...likelihoods import Likelihood
from ...run.ranks import Ranks
from ...run.runner import Runner
from ...stats.apertures import Apertures
from ...stats.photometry import probes_for
from ...support.archive import Tree
from ..recorder import DRAWS, Extras, Function, Recorder
from .solution import Solution

SAMPLES = 128  # for what is tracked, unless more are kept or the budget is given
MOST_REGIONS = 2000  # whose covariance is worked out; more are sampled


def _is_sum(function: Function | None) -> bool:
    if isinstance(function, Apertures):
        return len(function.present) <= MOST_REGIONS
    return function is None or hasattr(function, "flux_weights")


def _covariance(found: Solution, likelihood: Likelihood, regions: Apertures) -> Tensor:
    """Each probe gives every region's link with the nearest of that probe's own."""
    mean, gaps = found.mean, np.array(list(regions.gaps()))
    np.fill_diagonal(gaps, -np.inf)
    matrix = mean.new_zeros(len(mean), *gaps.shape, dtype=torch.float64)

    def sums(x: Tensor) -> Tensor:
        return torch.stack([regions(one) for one in x])

    for signs in probes_for(likelihood, regions).numpy():
        painted = regions.painted(signs, regions.regions, mean[0]).expand_as(mean)
        nearest = np.where(signs != 0, gaps, np.inf).argmin(1)
        links = sums(found.covariance_of(painted))
        matrix[:, range(len(gaps)), nearest] = links * matrix.new_tensor(signs[nearest])
    return found.freed(matrix.where(matrix.abs() < matrix.mT.abs(), matrix.mT), sums)


def _draws_of_sum(
    found: Solution,
    likelihood: Likelihood,
    function: Function | None,
    noise: torch.Generator,
    chains: int,
) -> Tensor:
    """With no sample of the image: from Gamma laws with the sums' means and covariances."""
    mean = found.mean.view(likelihood.shape)
    if isinstance(function, Apertures):
        if not len(function.present):
            return mean.new_zeros(chains, DRAWS, 0, dtype=torch.float64)
        light, matrix = function(mean), _covariance(found, likelihood, function)
    else:
        weights = getattr(function, "flux_weights", torch.ones_like)(mean)
        light = (weights * mean).flatten(likelihood.apart).sum(-1, dtype=torch.float64)
        matrix = found.std_of(weights.view_as(found.mean)).double().square().view(-1, 1, 1)
    std = matrix.diagonal(0, 1, 2).abs().sqrt().clamp_min(1e-150)[:, None]
    sizes, axes = torch.linalg.eigh(matrix / std / std.mT)
    white = light.new_empty(len(std), chains * DRAWS, std.shape[-1]).normal_(generator=noise)
    linked = ((white * sizes[:, None].clamp_min(1e-12).sqrt()) @ axes.mT).transpose(0, 1).flatten(1)
    ratio = (std.flatten() / light.flatten().clamp_min(1e-150)).clamp_max(2)
    errors = (linked - linked.mean(0)) / linked.std(0) * ratio
    drawn = (1 - ratio**2 / 9 + errors / 3).clamp_min(0) ** 3
    return (light.flatten() * drawn / drawn.mean(0)).view(chains, DRAWS, *light.shape)


def drawn(
    found: Solution,
    likelihood: Likelihood,
    extras: Extras,
    chains: int,
    count: int | None,
    runner: Runner,
) -> Tree:
    """Those fields of an `Answer`. Every process draws the same `count` samples, if any at all."""
    generator = runner.generator("sampling", shared=True)
    tracked: dict[str, Function | None] = {"flux": None, **extras.track}
    plain = all(map(_is_sum, tracked.values())) and likelihood.apart == likelihood.space.lead

    def sums() -> dict[str, Tensor]:
        return {
            n: _draws_of_sum(found, likelihood, f, generator, chains) for n, f in tracked.items()
        }

    if plain and not (extras.samples or extras.analyse):
        return {"traces": sums(), "last": found.exact_sample(generator).view(likelihood.shape)}
    recorder = Recorder(replace(extras, intervals=False), Ranks(), chains, likelihood)
    wanted = max(extras.samples, count or SAMPLES * (not plain or extras.analyse), 4)
    each, tell = math.ceil(wanted / chains), runner.teller("samples")
    draws = found.samples((each + 2) * chains, generator)
    for done in range(-1, each + 1):
        images = torch.stack([next(draws).view(likelihood.shape) for _ in range(chains)])
        (recorder.add if done > 0 else recorder.warm)(images, done + 2)
        if done == 0:
            recorder.end_window(last=True)
        tell(done + 2, each + 2)
    kept = recorder.finish(1)
    traces = sums() if plain and each * chains < SAMPLES / 2 else kept.traces  # too few to use
    last = found.exact_sample(generator).view(likelihood.shape)
    return {"traces": traces, "samples": kept.samples, "analysis": kept.analysis, "last": last}
