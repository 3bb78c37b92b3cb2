"""The first stage: which prior to use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..likelihoods import Geometric, Likelihood
from ..posterior import Posterior
from ..priors import BUILT_IN, PRIORS, TV, WEIGHTED, Learned, Prior, resolve
from ..run.runner import Runner
from ..samplers import SPA, Sampler
from ..support import checks
from .handicaps import EXPLICIT as EXPLICIT_HANDICAP
from .handicaps import ISOLATED, handicap
from .handicaps import LEARNED as LEARNED_HANDICAP
from .pilots import PILOT, SHARE, Pilot, labels, run_pilots, scores_of
from .settings import Settings

EXPLICIT = ("sqrt-tv", "smooth-tv", "smooth-log-tv", "log-tv")
CHOICES = {"auto": ("learned", *EXPLICIT), "auto-tv": EXPLICIT}
FIRST_CHOICES = {"auto": ("sqrt-tv", "tv", "log-tv")}  # for the first release's checkpoints
LEARNED_BUDGET = 20_000  # gradients; a smaller budget leaves no time for the learned prior
TRIFLE = 5.0  # of deviance, over all pixels
UNEVEN = 2.0  # the contrast above which a scene has a few bright structures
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
    prior: str | Prior,
    spacing: Sequence[float] | None,
    sampler: Sampler | None,
    likelihood: Likelihood,
    roomy: bool,
) -> list[Prior]:
    """The priors that the argument `prior` stands for, each checked against the problem.

    `sampler` is the one that was asked for, if any.
    """
    choices = FIRST_CHOICES if likelihood.first_release else CHOICES
    if isinstance(prior, str) and prior not in PRIORS:
        names = list(choices[checks.one_of(prior, "prior", [*choices, *PRIORS])])
        if sampler or not roomy or not _learnable(likelihood):
            names = ["tv"] if isinstance(sampler, SPA) else [n for n in names if n != "learned"]
        priors = [BUILT_IN[n](spacing=spacing) if n in WEIGHTED else Learned() for n in names]
    elif spacing is None or prior == "learned":
        priors = [resolve(prior)]
    elif isinstance(prior, str) and prior in WEIGHTED:
        priors = [BUILT_IN[prior](spacing=spacing)]
    else:
        raise ValueError("spacing applies to a TV prior given by name. Use TV(spacing=...).")
    for one in priors:
        posterior = Posterior(likelihood, one)
        if sampler:
            sampler.check(posterior)
    return priors


def extra_memory(prior: str | Prior, sampler: Sampler | None) -> int:
    """The most that any prior that the argument stands for needs, as `Prior.extra_memory`."""
    if isinstance(prior, Prior):
        return prior.extra_memory
    kind = "learned" if prior == "auto" and sampler is None else prior
    return int(getattr(PRIORS.get(kind) if isinstance(kind, str) else None, "extra_memory", 0))


def _learnable(likelihood: Likelihood) -> bool:
    # First-photon data exposes a dark pixel far longer than a bright one, and the network's counts
    # have one exposure. At high contrast its error bars then fail, unseen by held-out data.
    waits = all(isinstance(part, Geometric) for part in likelihood.parts())
    uneven = waits and likelihood.contrast() > UNEVEN
    return Learned.suits(likelihood.shape) and not uneven


def choose(likelihood: Likelihood, settings: Settings, runner: Runner) -> Choice:
    """The candidate whose pilot run did best, or the first if there is no room for pilots."""
    priors, each = settings.priors, _pilot_budget(likelihood, settings)
    if not each:
        return Choice(Posterior(likelihood, priors[0]))
    learned = isinstance(priors[0], Learned)
    brightness = likelihood.brightness()
    own = [_unit(brightness) * LEARNED_HANDICAP] * learned

    def bar(others: list[Pilot]) -> float:
        """The score that wins. More steps would only take Monte Carlo error out of it."""
        extras = _handicaps(likelihood, brightness, priors[1:], others)
        return min(a + b for a, b in zip(scores_of(others), extras, strict=True)) - own[0]

    # The winner's pilot is also its warm-up, and bright structures need all of that.
    brief = learned and likelihood.contrast() <= UNEVEN
    pilots = run_pilots(likelihood, priors, each, runner, True, bar if brief else None)
    scores = scores_of(pilots)
    handicaps = own + _handicaps(likelihood, brightness, priors[learned:], pilots[learned:])
    if learned and not likelihood.blurred:  # where it seldom loses, but for chance
        handicaps[0] -= 2 * scores[0].error
    standings = [
        Standing(float(score), score.difference, score.error, extra)
        for score, extra in zip(scores, handicaps, strict=True)
    ]
    best = min(range(len(priors)), key=lambda i: standings[i].deviance + standings[i].handicap)
    if not math.isfinite(standings[best].deviance):
        raise FloatingPointError("Every pilot run diverged. Name a prior, and give it a weight.")
    posterior = Posterior(likelihood, priors[best])
    posterior.prior.weight.fill_(pilots[best].weight)
    spent = sum(pilot.gradients for pilot in pilots)
    return Choice(
        posterior, pilots[best].u, spent, dict(zip(labels(priors), standings, strict=True))
    )


def _unit(brightness: float) -> float:
    """Of the handicaps: a pixel or, in dim light, a held-out photon."""
    return min(1.0, (1 - SHARE) * brightness)


def _handicaps(
    likelihood: Likelihood, brightness: float, priors: list[Prior], pilots: list[Pilot]
) -> list[float]:
    """Of the explicit priors."""
    if likelihood.first_release:
        return [0.0] * len(priors)
    handicaps, unit, blurred = [], _unit(brightness), likelihood.blurred
    for prior, pilot, score in zip(priors, pilots, scores_of(pilots), strict=True):
        # Beads that lie far enough apart to look isolated also show in the held-out photons.
        chance = 2 * score.error + TRIFLE / len(pilot.deviance)
        points = pilot.isolation > ISOLATED and score.difference <= chance
        handicaps.append(unit * handicap(prior, points, blurred, SHARE * brightness))
        if points and blurred and isinstance(prior, TV):
            # In a few pixels, chance must not outvote true points.
            handicaps[-1] -= max(chance - 2 * EXPLICIT_HANDICAP, 0)
    return handicaps


def _pilot_budget(likelihood: Likelihood, settings: Settings) -> int:
    """Gradients for each candidate prior; 0 if there is no choosing among them."""
    each, count, total = PILOT, len(settings.priors), settings.gradients
    if total is not None:
        each = min(each, int(min(PILOT_SHARE * total, total - settings.fewest_gradients()) / count))
    enough = float(likelihood.counts.sum()) >= (50 if likelihood.first_release else 10)
    enough &= likelihood.counts.numel() >= 50
    return each if count > 1 and each >= SHORTEST_PILOT and enough else 0
