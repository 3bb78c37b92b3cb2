"""The stage that runs the trained loop, in place of a chain."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..likelihoods import Joint, Likelihood
from ..operators import Blur
from ..posterior import Posterior
from ..priors import Learned, Prior
from ..priors.loop import update
from ..priors.loop.problem import Problem
from ..priors.loop.solution import SETTLED, Solution
from ..priors.movie import network as movie
from ..run.outcome import Mixing, Sampled
from ..run.plan import Extras, Function
from ..run.ranks import Ranks
from ..run.recorder import DRAWS, Recorder
from ..run.runner import Runner
from ..stats.apertures import Apertures
from ..stats.fit import worst_window
from ..stats.photometry import probes_for
from ..support import memory
from .settings import Surroundings

SAMPLES = 128  # for what is tracked, unless more are kept or the budget is given
SHARPER = 8.0  # the factor by which an observation passes more of the finest detail than all do
MOST_REGIONS = 2000  # whose covariance is worked out; more are sampled


def serves(prior: Prior) -> bool:
    """Whether this prior runs in the loop."""
    return isinstance(prior, Learned) and prior.looped


def solve(
    posterior: Posterior,
    runner: Runner,
    most: int | None = None,
    around: Surroundings | None = None,
) -> Solution:
    """In at most so many rounds. A movie also borrows light from the frames `around` it."""
    prior, likelihood = posterior.prior, posterior.likelihood
    assert isinstance(prior, Learned)
    memory.keep_warm()
    device, tell = likelihood.counts.device, runner.teller("sampling")
    loop = partial(Solution, prior.network_on(device), most=most)
    problem = Problem.of(likelihood, prior.timed)
    if prior.timed:
        network = movie.shipped(device)
        pools = (
            network.pools(problem)
            if around is None
            else network.pools(Problem.of(around.likelihood, True), around.frames)
        )
        found = network.solve(problem, pools, partial(loop, tell=tell))
    elif (guide := _in_turn(likelihood, problem, loop)) is None:
        found = loop(problem, tell=tell)
    else:
        problem.start = guide
        found = loop(problem, tell=tell)
        found.revise((found.mean + guide) / 2, found.std)
    if not float(found.mean.mean()) < prior.runaway * likelihood.level or math.isnan(found.change):
        raise FloatingPointError('The learned prior\'s loop diverged. Use prior="auto-tv".')
    _allow_for_nothing(found, likelihood)
    return found


def _in_turn(
    data: Likelihood, whole: Problem, loop: Callable[[Problem], Solution]
) -> Tensor | None:
    """The image of a sharp, faint observation alone, updated by the others; None if there is none.

    Beside deep, blurred ones, the network makes too little of it.
    """
    if len(parts := data.parts()) < 2 or not data.blurred:
        return None
    problems = [Problem.of(part) for part in parts]
    best = max(range(len(parts)), key=lambda k: float(problems[k].grain))
    if problems[best].grain < SHARPER * whole.grain:
        return None
    first, others = loop(problems[best]), Joint(parts[:best] + parts[best + 1 :])
    rest = Problem.of(others)
    rest.iterations *= 2
    return update.updated(rest, first.mean, first.covariance)


def _allow_for_nothing(found: Solution, likelihood: Likelihood) -> None:
    """If no window of the data tells the field from a flat one, give that even odds.

    The network sees only what is near, so it cannot know that all the rest is empty too.
    """
    problem = found.problem
    level = problem.total(found.pull * problem.signal(found.mean))
    level = level / problem.total(found.pull * problem.reach).clamp_min(1e-30)
    half = (level - found.mean) / 2
    if not (half / found.std).square().mean() < 1:
        return
    flat = level.flatten().expand(likelihood.shape).contiguous()
    spots = (worst_window(part, part.bare_rate(flat), lenient=False) for part in likelihood.parts())
    if all(abs(spot.stds) < spot.limit for spot in spots):
        found.revise(found.mean + half, found.std.hypot(half))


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
    errors = (linked - linked.mean(0)) / linked.std(0) * ratio
    drawn = (1 - ratio**2 / 9 + errors / 3).clamp_min(0) ** 3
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

    def sums() -> dict[str, Tensor]:
        return {
            n: _draws_of_sum(found, likelihood, f, generator, chains) for n, f in tracked.items()
        }

    if plain and not (extras.samples or extras.analyse):
        traces = sums()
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
            traces = sums()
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
