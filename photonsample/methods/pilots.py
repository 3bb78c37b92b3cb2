"""Scoring priors on photons that their fits never saw."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..posterior import Posterior, placed
from ..priors import TV, Prior, SmoothTV, resolve
from ..run.ranks import Ranks
from ..run.runner import Runner
from ..support import checks, memory, modes, threads
from .handicaps import isolation
from .registry import method_for

SHARE = 0.8  # of the data, for fitting
SHORT = 2**21  # pixels; an operation on more outlasts the scheduler's time slice
PILOT = 3000  # gradients, at most; most pilot runs need 800


class Score(float):
    """Held-out deviance per pixel; lower is better.

    `difference` is the excess over the best prior's, and `error` its standard error.
    """

    difference: float
    error: float

    def __new__(cls, deviance: float, difference: float = 0.0, error: float = 0.0) -> Self:
        score = super().__new__(cls, deviance)
        score.difference, score.error = difference, error
        return score

    def __repr__(self) -> str:
        return f"{float(self):.5f} ({self.difference:+.5f} ± {self.error:.5f})"


def labels(priors: Sequence[str | Prior]) -> list[str]:
    """Each prior's name, numbered where several share one."""
    names = [prior if isinstance(prior, str) else prior.name for prior in priors]
    return [
        name if names.count(name) == 1 else f"{name} #{names[: i + 1].count(name)}"
        for i, name in enumerate(names)
    ]


@dataclass(frozen=True)
class Pilot:
    """A short run of one prior: each held-out pixel's deviance, and where the run ended."""

    deviance: Tensor
    weight: float
    gradients: int
    u: Tensor
    isolation: float = 0.0  # of its mean; measured only on the log scale


def sparing_threads(
    likelihood: Likelihood, priors: Sequence[Prior]
) -> AbstractContextManager[None]:
    """`threads.held_back`, if the operations are short and none of them is the user's own."""
    ours = all(type(p) in (TV, SmoothTV) or p.offers == "unrolled" for p in priors)
    short = likelihood.counts.is_cpu and math.prod(likelihood.shape) <= SHORT
    return threads.held_back() if ours and short and likelihood.operator.fusable else nullcontext()


def run_pilots(
    likelihood: Likelihood,
    priors: Sequence[Prior],
    gradients: int,
    runner: Runner,
    forgiving: bool = False,
    stage: str = "pilot",
) -> list[Pilot]:
    """Fit each prior to the same share of the data, and score it on the rest.

    If `forgiving`, a run that diverges gets the worst possible score in place of an error.
    """
    fitted, held = likelihood.split(SHARE, runner.generator("split", shared=True))
    if not fitted.trials.any() or not held.trials.any():
        raise ValueError('There is too little data to hold any out. Name a prior, such as "tv".')

    seen = (held.trials > 0).expand_as(held.counts)
    names = [f"{stage} {label}" for label in labels(priors)]

    def pilot(index: int, solo: Runner) -> Pilot:
        posterior = Posterior(fitted, priors[index])
        try:
            found = method_for(posterior.prior).trial(
                posterior, gradients, held.scoring_samples, solo
            )
        except FloatingPointError:
            if not forgiving:
                raise
            return Pilot(torch.full_like(held.counts, torch.inf), 1.0, gradients, posterior.start())
        deviance = held.held_out_deviance(found.mean, found.samples).float()
        extra = isolation(fitted, found.mean) if posterior.prior.scale == "log" else 0.0
        u = found.mean[None] if found.u is None else found.u
        return Pilot(deviance, found.verdicts[0]["weight"], found.gradients, u, extra)

    return [replace(one, deviance=one.deviance[seen]) for one in runner.share(names, Pilot, pilot)]


def scores_of(pilots: Sequence[Pilot]) -> list[Score]:
    """Each pilot's score, beside the best."""
    deviances = [pilot.deviance.double() for pilot in pilots]
    best = min(deviances, key=lambda deviance: float(deviance.mean()))
    return [
        Score(
            float(d.mean()),
            float((d - best).mean()),
            float((d - best).std(correction=0).nan_to_num()) / len(d) ** 0.5,
        )
        for d in deviances
    ]


@modes.plain()
def compare(
    likelihood: Likelihood,
    priors: Sequence[str | Prior] = ("tv", "sqrt-tv", "log-tv"),
    *,
    gradients: int = PILOT,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> dict[str, Score]:
    """Fit each prior to 80% of the data, in up to `gradients`, and score it on the rest.

    Returns the scores by name, in the order given. `min(scores, key=scores.get)` is the best.
    """
    likelihood = placed(likelihood, device)
    if likelihood.space.size("b"):
        raise ValueError("compare takes one image at a time, and not a batch.")
    if isinstance(priors, str | Prior) or not priors:
        raise ValueError('priors must be a list of one or more, such as ["tv", "log-tv"].')
    candidates = [resolve(prior) for prior in priors]
    for prior in candidates:
        Posterior(likelihood, prior)  # so that a bad one fails before any has run
    memory.require(likelihood.counts.numel(), free=memory.free_on(likelihood.counts.device))
    runner = Runner(seed, likelihood.counts.device, Ranks(), progress, None)
    with runner.running(), sparing_threads(likelihood, candidates):
        pilots = run_pilots(
            likelihood, candidates, checks.integer(gradients, "gradients", 20), runner
        )
    return dict(zip(labels(candidates), scores_of(pilots), strict=True))
