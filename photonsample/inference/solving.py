"""Running one piece of the data: an image with its channels, or a batch of such."""

import contextlib
import math
from dataclasses import replace
from functools import partial

from ..likelihoods import Likelihood
from ..methods import pacing
from ..methods.auto import choose, has_points
from ..methods.base import Start
from ..methods.pilots import sparing_threads
from ..methods.recorder import evaluate
from ..methods.registry import method_for
from ..methods.settings import Settings
from ..posterior import Posterior
from ..run.runner import Runner
from ..space import Space
from ..stats import fit, misfit
from ..stats.trace import thin
from ..support.records import from_tree
from .joining import nested
from .judge import judge
from .result import Result
from .spreading import with_calibration

SAMPLES = 128  # of channels that ran apart, for a function of all of them


def solve(likelihood: Likelihood, settings: Settings, runner: Runner) -> list[Result]:
    """A result for each image of the batch."""
    space, prior, several = likelihood.space, settings.priors[0], len(settings.priors) > 1
    with sparing_threads(likelihood, settings.priors):
        if not likelihood.apart:
            return [_one(likelihood, settings, runner)]
        if prior.colour and not space.timed and not (several and prior.offers != "unrolled"):
            with contextlib.suppress(*[FloatingPointError] * several):
                return _together(likelihood, settings, runner)
        items = range(space.size("b"))
        if items:
            return [
                solve(likelihood.cut((k,)), settings.of(k), runner.within(f"image {k}"))[0]
                for k in items
            ]
        return [_by_channel(likelihood, settings, runner)]


def _one(likelihood: Likelihood, settings: Settings, runner: Runner) -> Result:
    settings = pacing.with_step(settings, pacing.find_step(likelihood, settings, runner))
    start, answer = choose(likelihood, settings, runner)
    method = method_for(start.posterior.prior, settings.asked)
    result = judge(start, answer or method.run(start, settings, runner), settings, runner)[0]
    if not (share := _misfit(likelihood, result, settings)):
        return result
    prior = next(one for one in settings.priors if one.name == result.prior)
    start, on = Start(Posterior(misfit.as_noise(likelihood, share), prior)), runner.within("again")
    calm = judge(start, method.run(start, settings, on), replace(settings, tile=True), on)[0]
    calm = replace(
        calm,
        residual=likelihood.residual(likelihood.rate(calm.mean)),
        gradients=result.gradients + calm.gradients,
        warnings=[*calm.warnings[: not calm.converged], fit.advice(_fit(result), share)],
        details=calm.details | likelihood.about() | {"fit": result.details["fit"], "misfit": share},
    )
    return calm if settings.tile else with_calibration(calm, likelihood, settings.extras.track)


def _fit(result: Result) -> fit.Fit:
    return from_tree(fit.Fit, result.details["fit"])


def _misfit(likelihood: Likelihood, result: Result, settings: Settings) -> float:
    """The share of the light that is to count as noise in a second run, if the budget allows."""
    if settings.gradients is not None or _fit(result).cause not in fit.OPTICS:
        return 0.0
    return misfit.share_of(likelihood, result.mean)


def _together(likelihood: Likelihood, settings: Settings, runner: Runner) -> list[Result]:
    """With the first prior. An image for which "auto" may prefer another runs again alone."""
    start, space = Start(Posterior(likelihood, settings.priors[0])), likelihood.space
    answer = method_for(start.posterior.prior, settings.asked).run(start, settings, runner)
    planes, count = judge(start, answer, settings, runner), space.size("b")
    channels = Space(space.shape[: likelihood.apart], space.axes[: likelihood.apart]).without("b")
    size, results = math.prod(channels.shape), []
    images = likelihood.images() if likelihood.blurred else []

    def needs_more(image: Likelihood, result: Result) -> bool:
        points = len(settings.priors) > 1 and has_points(image, result.mean)
        return points or (
            answer.method == "unrolled" and not image.apart and _misfit(image, result, settings) > 0
        )

    for k in range(max(count, 1)):
        own = slice(k * size, (k + 1) * size)
        if any(map(needs_more, images[own], planes[own])):
            item, alone = likelihood.cut((k,)) if count else likelihood, runner.within(f"image {k}")
            results.append(
                (_by_channel if item.apart else _one)(
                    item, settings.of(k) if count else settings, alone
                )
            )
            continue
        result = nested(planes[own], channels)
        others = {n: v[:, :, k] if count else v for n, v in answer.traces.items()}
        results.append(replace(result, traces=others | result.traces, gradients=answer.gradients))
    return results


def _by_channel(likelihood: Likelihood, settings: Settings, runner: Runner) -> Result:
    """Each channel by itself. They are independent, so their samples can be paired up."""
    extras = settings.extras
    functions = {name: f for name, f in extras.track.items() if name not in extras.regions}
    track = {name: f for name, f in extras.track.items() if name in extras.regions}
    own = replace(extras, track=track, samples=max(extras.samples, SAMPLES * bool(functions)))
    names = [f"channel {k}" for k in range(likelihood.shape[0])]

    def work(k: int, on: Runner) -> Result:
        return _one(likelihood.cut((k,)), replace(settings.of(k), extras=own), on)

    parts = [
        runner.once(
            name,
            Result,
            partial(work, k, runner.within(name).during(k / len(names), (k + 1) / len(names))),
        )
        for k, name in enumerate(names)
    ]
    result = nested(parts, Space((len(parts),), "c"))
    if result.samples is not None:
        result.traces |= {name: evaluate(f, result.samples)[None] for name, f in functions.items()}
        result.samples = thin(result.samples, extras.samples) if extras.samples else None
    return result
