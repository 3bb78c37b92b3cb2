"""The stage that runs the trained loop, in place of a chain."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..operators import Blur
from ..posterior import Posterior
from ..priors import Learned, Prior
from ..priors.loop import update
from ..priors.loop.problem import Problem
from ..priors.loop.solution import SETTLED, Solution
from ..run.outcome import Mixing, Sampled
from ..run.plan import Extras, Function
from ..run.ranks import Ranks
from ..run.recorder import DRAWS, Recorder
from ..run.runner import Runner
from ..stats.apertures import Apertures
from ..stats.photometry import probes_for
from ..support import memory

SAMPLES = 128  # for what is tracked, unless more are kept or the budget is given
MOST_REGIONS = 2000  # whose covariance is worked out; more are sampled


def serves(prior: Prior) -> bool:
    """Whether this prior runs in the loop."""
    return isinstance(prior, Learned) and prior.looped


def solve(posterior: Posterior, runner: Runner, most: int | None = None) -> Solution:
    """In at most so many rounds."""
    prior, likelihood = posterior.prior, posterior.likelihood
    assert isinstance(prior, Learned)
    memory.keep_warm()
    network, problem = (
        prior.network_on(likelihood.counts.device),
        Problem.of(likelihood, prior.timed),
    )
    if len(likelihood.parts()) > 1 and likelihood.blurred:
        # Beside a deep, blurred observation the network makes too little of a sharp, faint one.
        sharpest = max(
            (Problem.of(p, prior.timed) for p in likelihood.parts()), key=lambda p: float(p.grain)
        )
        if sharpest.grain > 2 * problem.grain:
            first = Solution(network, sharpest, most)
            problem.start = update.updated(problem, first.mean, first.covariance)
    found = Solution(network, problem, most, runner.teller("sampling"))
    if not float(found.mean.mean()) < prior.runaway * likelihood.level or math.isnan(found.change):
        raise FloatingPointError('The learned prior\'s loop diverged. Use prior="auto-tv".')
    return found


def _is_sum(function: Function | None) -> bool:
    if isinstance(function, Apertures):
        return len(function.present) <= MOST_REGIONS
    return function is None or hasattr(function, "flux_weights")


def _covariance(found: Solution, likelihood: Likelihood, regions: Apertures) -> Tensor:
    """Each probe gives every region's link with the nearest of that probe's own."""
    mean, gaps = found.mean[0], np.array(list(regions.gaps()))
    np.fill_diagonal(gaps, -np.inf)
    matrix = mean.new_zeros(gaps.shape, dtype=torch.float64)
    for signs in probes_for(likelihood, regions).numpy():
        links = found.covariance_of(regions.painted(signs, regions.regions, mean)[None])[0]
        nearest = np.where(signs != 0, gaps, np.inf).argmin(1)
        matrix[range(len(gaps)), nearest] = regions(links) * matrix.new_tensor(signs[nearest])
    return found.freed(
        matrix.where(matrix.abs() < matrix.T.abs(), matrix.T), lambda x: regions(x[0])
    )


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
        light = (weights * mean).sum(dtype=torch.float64)
        matrix = light.new_tensor([[found.std_of(weights.view_as(found.mean)) ** 2]])
    std = matrix.diagonal().abs().sqrt().clamp_min(1e-150)
    sizes, axes = torch.linalg.eigh(matrix / std / std[:, None])
    white = light.new_empty(chains * DRAWS, len(std)).normal_(generator=noise)
    linked = (white * sizes.clamp_min(1e-12).sqrt()) @ axes.T
    ratio = (std / light.clamp_min(1e-150)).clamp_max(2)
    drawn = (1 - ratio**2 / 9 + (linked - linked.mean(0)) / linked.std(0) * ratio / 3).clamp_min(
        0
    ) ** 3
    return (light * drawn / drawn.mean(0)).view(chains, DRAWS, *light.shape)


def sampled(
    found: Solution,
    likelihood: Likelihood,
    extras: Extras,
    chains: int,
    count: int | None,
    runner: Runner,
) -> Sampled:
    """As a chain would give it. Every process draws the same `count` samples, if any are needed."""
    mean, generator = found.mean.view(likelihood.shape), runner.generator("sampling", shared=True)
    tracked: dict[str, Function | None] = {"flux": None, **extras.track}
    plain, samples, analysis = all(map(_is_sum, tracked.values())), None, None
    if plain and not (extras.samples or extras.analyse):
        traces = {
            n: _draws_of_sum(found, likelihood, f, generator, chains) for n, f in tracked.items()
        }
        last = next(found.samples(1, generator))
    else:
        fourier = any(isinstance(part, Blur) for part in likelihood.operator.modules())
        recorder = Recorder(replace(extras, intervals=False), Ranks(), chains, fourier)
        wanted = max(extras.samples, count or SAMPLES * (not plain or extras.analyse), 4)
        each, tell = math.ceil(wanted / chains), runner.teller("samples")
        draws = found.samples((each + 2) * chains, generator)
        for done in range(-1, each + 1):
            images = torch.stack([next(draws) for _ in range(chains)])
            (recorder.add if done > 0 else recorder.warm)(images, done + 2)
            if done == 0:
                recorder.end_window(last=True)
            tell(done + 2, each + 2)
        kept, last = recorder.finish(1), images[0]
        traces, samples, analysis = kept.traces, kept.samples, kept.analysis
        if len(next(iter(traces.values()))[0]) * chains < SAMPLES / 2 and plain:  # too few to use
            traces = {
                n: _draws_of_sum(found, likelihood, f, generator, chains)
                for n, f in tracked.items()
            }
    return Sampled(
        mean=mean,
        std=found.std.view_as(mean),
        error=torch.zeros_like(mean),
        ess=torch.full_like(mean, torch.inf),
        rhat=torch.ones_like(mean),
        diagnostics=Mixing(found.change <= SETTLED, 0.0, 1.0),
        traces=traces,
        samples=samples,
        analysis=analysis,
        last=last,
        u=mean[None],
        weight=1.0,
        settled=True,
        drift=0.0,
        gradients=found.rounds,
        warmup_gradients=0,
        compiled=False,
        sampler={"name": "loop", "rounds": found.rounds, "last_change": found.change},
    )
