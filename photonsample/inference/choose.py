"""The first stage: which prior to use."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..likelihoods import Likelihood
from ..posterior import Posterior
from ..priors import PRIORS, WEIGHTED, Prior, resolve
from ..run.runner import Runner
from ..samplers import SPA, Sampler
from ..support import checks
from .pilots import PILOT, labels, run_pilots, scores_of
from .settings import Settings

EXPLICIT = ("sqrt-tv", "smooth-tv", "smooth-log-tv", "log-tv")
CHOICES = {"auto": EXPLICIT, "auto-tv": EXPLICIT}
FIRST_CHOICES = {"auto": ("sqrt-tv", "tv", "log-tv")}  # for the first release's checkpoints
SHORTEST_PILOT = 150
PILOT_SHARE = 0.4  # of a fixed budget, at most


@dataclass(frozen=True)
class Standing:
    """A candidate's `Score`, and the handicap that was added to it."""

    deviance: float
    difference: float
    error: float
    handicap: float


@dataclass(frozen=True)
class Choice:
    """The posterior to sample, the last state of its pilot run, and the gradients spent."""

    posterior: Posterior
    u: Tensor | None = None
    spent: int = 0
    scores: dict[str, Standing] = field(default_factory=dict)


def candidates(
    prior: str | Prior, spacing: Sequence[float] | None, sampler: Sampler, likelihood: Likelihood
) -> list[Prior]:
    """The priors that the argument `prior` stands for, each checked against the problem."""
    choices = FIRST_CHOICES if likelihood.first_release else CHOICES
    names: Sequence[str | Prior] = [prior]
    if isinstance(prior, str) and prior not in PRIORS:
        names = choices[checks.one_of(prior, "prior", [*choices, *PRIORS])]
        names = ["tv"] if isinstance(sampler, SPA) else names
    if spacing is None:
        priors = [resolve(one) for one in names]
    elif all(one in WEIGHTED for one in names):
        priors = [PRIORS[str(one)](spacing=spacing) for one in names]
    else:
        raise ValueError("spacing applies to a TV prior given by name. Use TV(spacing=...).")
    for one in priors:
        sampler.check(Posterior(likelihood, one))
    return priors


def choose(likelihood: Likelihood, settings: Settings, runner: Runner) -> Choice:
    """The candidate whose pilot run did best, or the first if there is no room for pilots."""
    priors, each = settings.priors, _pilot_budget(likelihood, settings)
    if not each:
        return Choice(Posterior(likelihood, priors[0]))
    pilots = run_pilots(likelihood, priors, each, runner)
    standings = [
        Standing(float(score), score.difference, score.error, pilot.handicap)
        for score, pilot in zip(scores_of(pilots), pilots, strict=True)
    ]
    best = min(range(len(priors)), key=lambda i: standings[i].deviance + standings[i].handicap)
    posterior = Posterior(likelihood, priors[best])
    posterior.prior.weight.fill_(pilots[best].weight)
    spent = sum(pilot.gradients for pilot in pilots)
    return Choice(
        posterior, pilots[best].u, spent, dict(zip(labels(priors), standings, strict=True))
    )


def _pilot_budget(likelihood: Likelihood, settings: Settings) -> int:
    """Gradients for each candidate prior; 0 if there is no choosing among them."""
    each, count, total = PILOT, len(settings.priors), settings.gradients
    if total is not None:
        each = min(each, int(min(PILOT_SHARE * total, total - settings.fewest_gradients()) / count))
    enough = float(likelihood.counts.sum()) >= (50 if likelihood.first_release else 10)
    enough &= likelihood.counts.numel() >= 50
    return each if count > 1 and each >= SHORTEST_PILOT and enough else 0
