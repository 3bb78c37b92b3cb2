"""The stage that runs the trained loop, in place of a chain."""

import math
from dataclasses import replace

import torch

from ..operators import Blur
from ..posterior import Posterior
from ..priors import Learned, Prior
from ..priors.loop.problem import Problem
from ..priors.loop.solution import SETTLED, Solution
from ..run.outcome import Mixing, Sampled
from ..run.plan import Extras
from ..run.ranks import Ranks
from ..run.recorder import DRAWS, Recorder
from ..run.runner import Runner
from ..support import memory

SAMPLES = 128  # for what is tracked, unless more are kept or the budget is given


def serves(prior: Prior) -> bool:
    """Whether this prior runs in the loop."""
    return isinstance(prior, Learned) and prior.looped


def solve(posterior: Posterior, runner: Runner, most: int | None = None) -> Solution:
    """In at most so many rounds."""
    prior, likelihood = posterior.prior, posterior.likelihood
    assert isinstance(prior, Learned)
    memory.keep_warm()
    network = prior.network_on(likelihood.counts.device)
    found = Solution(network, Problem.of(likelihood), most, runner.teller("sampling"))
    if not float(found.mean.mean()) < prior.runaway * likelihood.level or math.isnan(found.change):
        raise FloatingPointError('The learned prior\'s loop diverged. Use prior="auto-tv".')
    return found


def sampled(
    found: Solution, extras: Extras, chains: int, count: int | None, runner: Runner
) -> Sampled:
    """As a chain would give it. Every process draws the same `count` samples, if any are needed."""
    mean, generator = found.mean[0], runner.generator("sampling", shared=True)
    flux = extras.track.get("flux")
    plain = set(extras.track) <= ({"flux"} if hasattr(flux, "weights") else set())
    traces, samples, analysis = {}, None, None
    if plain and not (extras.samples or extras.analyse):
        weights = flux.weights(mean) if flux else torch.ones_like(mean)  # type: ignore[attr-defined]
        noise = mean.new_empty(chains, DRAWS, dtype=torch.float64).normal_(generator=generator)
        light, std = (weights * mean).sum(dtype=torch.float64), found.std_of(weights[None])
        shape = (light / std) ** 2  # of a Gamma law, which stays above zero
        drawn = (1 - 1 / (9 * shape) + (noise - noise.mean()) / (3 * shape.sqrt())).clamp_min(
            0
        ) ** 3
        traces["flux"] = light * drawn / drawn.mean().clamp_min(1e-300)
        last = next(found.samples(1, generator))[0]
    else:
        fourier = any(isinstance(part, Blur) for part in found.problem.operator.modules())
        recorder = Recorder(replace(extras, intervals=False), Ranks(), chains, fourier)
        each = -(
            -max(extras.samples, count or SAMPLES * (not plain or extras.analyse), 4) // chains
        )
        draws = (x for batch in found.samples((each + 2) * chains, generator) for x in batch)
        tell = runner.teller("samples")
        for done in range(-1, each + 1):
            images = torch.stack([next(draws) for _ in range(chains)])
            (recorder.add if done > 0 else recorder.warm)(images, done + 2)
            if done == 0:
                recorder.end_window(last=True)
            tell(done + 2, each + 2)
        kept, last = recorder.finish(1), images[0]
        traces, samples, analysis = kept.traces, kept.samples, kept.analysis
    return Sampled(
        mean=mean,
        std=found.std[0],
        error=torch.zeros_like(mean),
        ess=torch.full_like(mean, torch.inf),
        rhat=torch.ones_like(mean),
        diagnostics=Mixing(found.change <= SETTLED, 0.0, 1.0),
        traces=traces,
        samples=samples,
        analysis=analysis,
        last=last,
        u=found.mean,
        weight=1.0,
        settled=True,
        drift=0.0,
        gradients=found.rounds,
        warmup_gradients=0,
        compiled=False,
        sampler={"name": "loop", "rounds": found.rounds, "last_change": found.change},
    )
