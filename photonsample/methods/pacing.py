"""Movies: how strongly an explicit prior ties each frame to the next."""

from dataclasses import replace

from ..likelihoods import Likelihood
from ..priors import Prior
from ..priors.variation import Variation
from ..run.runner import Runner
from ..support.copies import clone
from .auto import middle_part, pilot_budget
from .pilots import run_pilots, scores_of
from .settings import Settings

STEPS = (4.0, 1.0, 0.3, 0.1)  # the times between frames that are tried, in pixels


def _is_open(prior: Prior) -> bool:
    return isinstance(prior, Variation) and prior.spacing is None


def _paced(prior: Prior, step: float) -> Prior:
    paced = clone(prior)
    if isinstance(paced, Variation) and _is_open(paced):
        paced.space([step, 1.0, 1.0])
    return paced


def with_step(settings: Settings, step: float | None) -> Settings:
    """With this time between frames, in pixels, for the priors that have no spacing."""
    return (
        replace(settings, priors=[_paced(p, step) for p in settings.priors]) if step else settings
    )


def find_step(likelihood: Likelihood, settings: Settings, runner: Runner) -> float | None:
    """The one that best predicts held-out photons; None if there is none to find."""
    if not (likelihood.space.timed and _is_open(settings.priors[0])):
        return None
    trials = [_paced(settings.priors[0], step) for step in STEPS]
    half = settings.gradients and settings.gradients // 2
    if not (each := pilot_budget(likelihood, replace(settings, priors=trials, gradients=half))):
        return 1.0
    part = middle_part(likelihood)
    scores = scores_of(run_pilots(part, trials, each, runner, True, "time's pilot"))
    return STEPS[scores.index(min(scores))]
