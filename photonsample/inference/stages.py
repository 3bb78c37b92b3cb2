"""One image's reconstruction, from start to end."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..likelihoods import Likelihood
from ..posterior import Posterior
from ..run.outcome import Sampled, Warmed
from ..run.plan import Plan
from ..run.runner import Runner
from ..samplers import Kinetic
from . import looping, movie
from .choose import Choice, choose
from .judge import judge
from .pilots import sparing_threads
from .result import Result
from .settings import Settings

WEIGHT_STAGE = 4000  # gradients per chain, at most


@dataclass(frozen=True)
class Start:
    """Where the sampling begins. `weighing` is the run that found the weight, if one did."""

    posterior: Posterior
    u: Tensor | None
    spent: int
    weighing: Warmed | None = None


def solve(likelihood: Likelihood, settings: Settings, runner: Runner) -> Result:
    """Choose a prior, find its weight, sample the posterior, and judge the outcome."""
    with sparing_threads(likelihood, settings.priors):
        settings = movie.with_step(settings, movie.find_step(likelihood, settings, runner))
        choice = choose(likelihood, settings, runner)
        if looping.serves(choice.posterior.prior):
            sampled = runner.once("sampling", Sampled, lambda: loop(choice, settings, runner))
        else:
            later = runner.during(0.3 * bool(choice.spent), 1)
            sampled = sample(weigh(choice, settings, later.during(0, 0.1)), settings, later)
        return judge(choice, sampled, settings, runner)


def loop(choice: Choice, settings: Settings, runner: Runner) -> Sampled:
    """Run the loop, unless the choice has, and draw the samples that are asked for."""
    solution = choice.solution or looping.solve(choice.posterior, runner.during(0, 0.3))
    count = settings.gradients if len(settings.priors) == 1 else None
    likelihood, later = choice.posterior.likelihood, runner.during(0.3, 1)
    found = looping.sampled(solution, likelihood, settings.extras, settings.chains, count, later)
    return replace(found, gradients=found.gradients + choice.spent)


def weigh(choice: Choice, settings: Settings, runner: Runner) -> Start:
    """Find the weight now, unless it is given or the sampler's own warm-up can."""
    posterior = choice.posterior
    u = choice.u if settings.start is None else posterior.variable(settings.start)
    if not settings.weighs_apart(posterior.prior):
        return Start(posterior, u, choice.spent)
    budget = settings.budget(posterior, choice.spent) // 2
    found = find_weight(posterior, runner, settings.chains // runner.ranks.size, u, budget)
    return Start(posterior, found.u, choice.spent + found.gradients, found)


def find_weight(
    posterior: Posterior,
    runner: Runner,
    chains: int = 1,
    u: Tensor | None = None,
    budget: int = WEIGHT_STAGE,
) -> Warmed:
    """Estimate the prior's weight, and set it.

    The weight belongs to the posterior, not to a sampler, and the kinetic one finds it with a
    hundredth of the others' gradients.
    """
    plan = Plan(min(budget, WEIGHT_STAGE), "weight", True)
    found = runner.warm("weight", Kinetic().start(posterior, chains, u), plan)
    posterior.prior.weight.fill_(found.weight)
    return found


def sample(start: Start, settings: Settings, runner: Runner) -> Sampled:
    """The main run. What it returns counts the gradients of the stages before it too."""
    prior, weighing = start.posterior.prior, start.weighing
    plan = Plan(
        settings.budget(start.posterior, start.spent),
        "converged" if settings.gradients is None else "budget",
        prior.given_weight is None and weighing is None,
        settings.extras,
    )
    sampler = settings.sampler_for(start.posterior)
    chain = sampler.start(start.posterior, settings.chains // runner.ranks.size, start.u)
    if start.spent:  # it goes on from its pilot run
        chain.settling = chain.settling * 2 // 3
    found = runner.sample("sampling", chain, plan)
    weighed = weighing or found
    spent = found.gradients + start.spent
    return replace(found, gradients=spent, settled=weighed.settled, drift=weighed.drift)
