"""The unrolled network as a method: a few rounds, and samples only if they are asked for."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from ...likelihoods import Joint, Likelihood
from ...posterior import Posterior
from ...priors import Learned
from ...run.runner import Runner
from ...stats.fit import worst_windows
from ...support import memory
from ..base import Answer, Method, Start, Verdict
from ..recorder import Extras
from ..settings import Settings, Surroundings
from . import update
from .channels import borrow, guided
from .draws import drawn
from .movie import network as movie
from .problem import Problem
from .solution import SETTLED, Solution

SHARPER = 8.0  # the factor by which an observation passes more of the finest detail than all do


class Unrolled(Method):
    """A trained approximation of the posterior. It is deterministic, and has no chain."""

    pools_frames = True

    def check(self, posterior: Posterior, settings: Settings) -> None:
        if settings.asked:
            settings.asked.check(posterior)

    def run(self, start: Start, settings: Settings, runner: Runner) -> Answer:
        extras, posterior = settings.extras, start.posterior
        share = 0.3 if extras.track or extras.samples else 0.9
        count = settings.gradients if len(settings.priors) == 1 else None

        def work() -> Answer:
            found = solve(posterior, runner.during(0, share), settings.gradients, settings.around)
            return _answer(
                found, posterior, extras, settings.chains, count, runner.during(share, 1)
            )

        answer = runner.once("unrolled", Answer, work)
        return replace(answer, gradients=answer.gradients + start.spent)

    def trial(self, posterior: Posterior, gradients: int, samples: int, runner: Runner) -> Answer:
        return _answer(
            solve(posterior, runner), posterior, Extras(samples=samples), 1, None, runner
        )

    def for_tiles(self, posterior: Posterior, settings: Settings) -> Settings:
        return replace(settings, priors=[posterior.prior], gradients=None)


def _answer(
    found: Solution,
    posterior: Posterior,
    extras: Extras,
    chains: int,
    count: int | None,
    runner: Runner,
) -> Answer:
    likelihood = posterior.likelihood
    return Answer(
        method="unrolled",
        mean=found.mean.view(likelihood.shape),
        std=found.std.view(likelihood.shape),
        gradients=found.rounds,
        verdicts=[_verdict(found.rounds, change) for change in found.change],
        **drawn(found, likelihood, extras, chains, count, runner),
    )


def _verdict(rounds: int, change: float) -> Verdict:
    doubt = (
        f"Not converged: the last of the network's {rounds} round(s) moved the image by "
        f'{change:.1f} stds. Compare it with prior="auto-tv", and leave out a small gradients.'
    )
    details = {"diagnostics": {"rounds": rounds, "last_change": change}}
    return Verdict(doubt=None if change <= SETTLED else doubt, weight=1.0, details=details)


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
    problem = Problem.of(likelihood)
    if likelihood.space.timed:
        network = movie.shipped(device)
        pools = (
            network.pools(problem)
            if around is None
            else network.pools(Problem.of(around.likelihood), around.frames)
        )
        found = network.solve(problem, pools, partial(loop, tell=tell))
    elif guide := likelihood.guide():
        image, doubt = (one.reshape_as(problem.flat) for one in guide)
        found = guided(problem, image, partial(loop, tell=tell, least=doubt / image))
    elif (first := _in_turn(likelihood, problem, loop)) is None:
        found = loop(problem, tell=tell)
    else:
        problem.start = first
        found = loop(problem, tell=tell)
        found.revise((found.mean + first) / 2, found.std)
    if likelihood.space.size("c") > 1 and likelihood.apart == likelihood.space.lead:
        borrow(likelihood, found, loop)
    brightness = float(problem.mean(found.mean / problem.flat).max())
    if not brightness < prior.runaway or math.isnan(sum(found.change)):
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
    best = max(range(len(parts)), key=lambda k: float(problems[k].grain.mean()))
    if problems[best].grain.mean() < SHARPER * whole.grain.mean():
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
    change = level - found.mean
    empty = problem.mean((change / 2 / found.std).square()).flatten() < 1
    if not empty.any():
        return
    flat = level.expand_as(found.mean).reshape(likelihood.shape)
    for part in likelihood.parts():
        spots = worst_windows(part, part.bare_rate(flat), lenient=False)
        empty &= empty.new_tensor([abs(spot.stds) < spot.limit for spot in spots])
    if empty.any():
        found.halve(change * empty.view_as(level))
