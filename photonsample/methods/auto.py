"""What "auto" and "auto-tv" stand for, and the choice among those priors."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..compat.checkpoints import Rules
from ..likelihoods import Geometric, Likelihood, rough
from ..posterior import Posterior
from ..priors import BUILT_IN, PRIORS, TV, WEIGHTED, Learned, Prior, resolve
from ..run.runner import Runner
from ..samplers import SPA, Kinetic, Sampler
from ..stats import misfit
from ..support import checks
from .base import Answer, Start
from .chain.method import Chain
from .handicaps import EXPLICIT as EXPLICIT_HANDICAP
from .handicaps import ISOLATED, handicap, isolation
from .handicaps import LEARNED as LEARNED_HANDICAP
from .pilots import PILOT, SHARE, Pilot, labels, run_pilots, scores_of
from .registry import method_for
from .scene import InMemory
from .settings import Settings

EXPLICIT = ("sqrt-tv", "smooth-tv", "smooth-log-tv", "log-tv")
CHOICES = {"auto": ("learned", *EXPLICIT), "auto-tv": EXPLICIT}
TRIFLE = 5.0  # of deviance, over all pixels
UNEVEN = 2.0  # the contrast above which a scene has a few bright structures
STARRY = 20.0  # the same, of the loop's image, for point sources
PART = {2: 128, 3: 32}  # pixels a side, for pilot runs, by number of axes
SHORTEST_PILOT = 150
PILOT_SHARE = 0.4  # of a fixed budget, at most


def candidates(
    prior: str | Prior,
    spacing: Sequence[float] | None,
    sampler: Sampler | None,
    likelihood: Likelihood,
    roomy: bool,
    rules: Rules,
) -> list[Prior]:
    """The priors that the argument `prior` stands for.

    `sampler` is the one that was asked for, if any.
    """
    choices = CHOICES | ({"auto": rules.auto} if rules.auto else {})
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
    if likelihood.space.timed and priors[0].offers == "unrolled":
        return priors[:1]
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
    uneven = waits and any(rough.contrast(one) > UNEVEN for one in likelihood.images())
    movie = likelihood.space.timed
    pooling = not movie or Learned.can_pool(likelihood)
    return Learned.suits(likelihood.space.image, movie) and pooling and not uneven


def choose(
    likelihood: Likelihood, settings: Settings, runner: Runner
) -> tuple[Start, Answer | None]:
    """The prior for one channel of one image, and its answer if it took that to decide.

    The unrolled network is kept unless its image shows point sources. Otherwise the candidate
    whose pilot run does best is taken.
    """
    first = Start(Posterior(likelihood, settings.priors[0]))
    if not (each := pilot_budget(likelihood, settings)):
        return first, None
    part, answer = middle_part(likelihood) if likelihood.space.timed else likelihood, None
    if settings.priors[0].offers == "unrolled" and not runner.has_done("pilot"):
        with contextlib.suppress(FloatingPointError):
            answer = method_for(settings.priors[0]).run(first, settings, runner)
            # Under a wrong PSF, held-out photons would favour whichever prior fits the fault.
            if not has_points(likelihood, answer.mean) or misfit.share_of(likelihood, answer.mean):
                return first, answer
            part = _around(
                likelihood, np.unravel_index(int(answer.mean.argmax()), likelihood.shape)
            )
    start = _by_pilots(part, likelihood, settings, each, runner.during(0, 0.3))
    if answer and start.posterior.prior.offers == "unrolled":
        return start, replace(answer, gradients=answer.gradients + start.spent)
    return start, None


def has_points(likelihood: Likelihood, image: Tensor) -> bool:
    """Whether much of the image is blurred point sources, which a log scale may resolve better."""
    uneven = likelihood.blurred and float((image / image.mean()).square().mean()) > STARRY
    return uneven and isolation(likelihood, image) > ISOLATED


def middle_part(likelihood: Likelihood) -> Likelihood:
    """A part that is small enough for pilot runs, if the data can be cut."""
    return _around(likelihood, [n // 2 for n in likelihood.shape])


def _around(likelihood: Likelihood, place: Sequence[Any]) -> Likelihood:
    shape, side = likelihood.shape, PART.get(len(place), 0)
    if likelihood.space.lead or not side or math.prod(shape) <= 2 * side ** len(shape):
        return likelihood
    starts = np.clip(np.subtract(place, side // 2), 0, np.subtract(shape, side).clip(0)).tolist()
    window = tuple([slice(at, min(at + side, n))] for at, n in zip(starts, shape, strict=True))
    try:
        part = InMemory([likelihood]).part(0, window)
    except ValueError:
        return likelihood
    if part is not None:
        part.level = likelihood.level  # so that the weight means the same
    return part or likelihood


def _by_pilots(
    part: Likelihood, whole: Likelihood, settings: Settings, each: int, runner: Runner
) -> Start:
    priors = settings.priors
    learned, brightness = priors[0].offers != "gradient", rough.brightness(part)
    pilots = run_pilots(
        part, priors, each, runner, True, "pilot" if part is whole else "part's pilot"
    )
    scores = scores_of(pilots)
    handicaps = [_unit(brightness) * LEARNED_HANDICAP] * learned
    handicaps += _handicaps(part, brightness, priors[learned:], pilots[learned:])
    standings = [
        {"deviance": float(score), **vars(score), "handicap": extra * settings.rules.handicaps}
        for score, extra in zip(scores, handicaps, strict=True)
    ]
    best = min(range(len(priors)), key=lambda i: scores[i] + standings[i]["handicap"])
    if not math.isfinite(scores[best]):
        raise FloatingPointError("Every pilot run diverged. Name a prior, and give it a weight.")
    posterior = Posterior(whole, priors[best])
    posterior.prior.weight.fill_(pilots[best].weight)
    u, spent = pilots[best].u if part is whole else None, sum(one.gradients for one in pilots)
    return Start(posterior, u, spent, dict(zip(labels(priors), standings, strict=True)))


def _unit(brightness: float) -> float:
    """Of the handicaps: a pixel or, in dim light, a held-out photon."""
    return min(1.0, (1 - SHARE) * brightness)


def _handicaps(
    likelihood: Likelihood, brightness: float, priors: list[Prior], pilots: list[Pilot]
) -> list[float]:
    """Of the explicit priors."""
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


def pilot_budget(likelihood: Likelihood, settings: Settings) -> int:
    """Gradients for each candidate prior; 0 if there is no choosing among them."""
    each, count, total = PILOT, len(settings.priors), settings.gradients
    if total is not None:
        least = Chain(settings.asked or Kinetic()).fewest(settings.priors[-1], settings.chains)
        each = min(each, int(min(PILOT_SHARE * total, total - least) / count))
    enough = float(likelihood.counts.sum()) >= settings.rules.fewest_photons
    enough &= likelihood.counts.numel() >= 50
    return each if count > 1 and each >= SHORTEST_PILOT and enough else 0
