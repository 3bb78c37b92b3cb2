"""Sampling the posterior with a Markov chain."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...posterior import Posterior
from ...priors import Prior
from ...run.runner import Runner
from ...samplers import Kinetic, Sampler
from ..base import Answer, Method, Start, Verdict
from ..recorder import TARGET_ERROR, WORST_RHAT, Extras, Mixing, verdicts
from ..settings import Settings
from .driver import FEWEST_STEPS, sampled, warmed
from .plan import Plan, Sampled, Warmed

WEIGHT_STAGE = 4000  # gradients per chain, at most


@dataclass
class Chain(Method):
    """Finds the prior's weight, warms up, and samples until it has converged."""

    sampler: Sampler

    def __post_init__(self) -> None:
        self.extra_memory, self.batches = self.sampler.extra_memory, self.sampler.batches

    def _weighs_apart(self, prior: Prior) -> bool:
        """Whether the weight needs a run of its own, as only the kinetic sampler can find it."""
        return prior.given_weight is None and not isinstance(self.sampler, Kinetic)

    def fewest(self, prior: Prior, chains: int) -> int:
        """The smallest budget that leaves every stage a few steps."""
        each = self.sampler.setup + self.sampler.recording + FEWEST_STEPS * self.sampler.cost
        return chains * each * (2 if self._weighs_apart(prior) else 1)

    def budget(self, prior: Prior, settings: Settings, spent: int = 0) -> int:
        """The gradients that are left for each chain."""
        cap = (prior.cap or self.sampler.cap) + self.sampler.recording * 5 * settings.extras.samples
        return ((settings.gradients or cap * settings.chains) - spent) // settings.chains

    def check(self, posterior: Posterior, settings: Settings) -> None:
        self.sampler.check(posterior)
        posterior.prior.examine()
        fewest = self.fewest(posterior.prior, settings.chains)
        if (settings.gradients or fewest) < fewest:
            raise ValueError(
                f"gradients={settings.gradients} is too few: {settings.chains} {self.sampler.name} "
                f"chain(s) need at least {fewest}, and thousands to converge."
            )

    def run(self, start: Start, settings: Settings, runner: Runner) -> Answer:
        posterior, prior, spent = start.posterior, start.posterior.prior, start.spent
        u = start.u if settings.start is None else posterior.variable(settings.start)
        runner, chains = runner.during(0.3 * bool(spent), 1), settings.chains // runner.ranks.size
        weighing = None
        if self._weighs_apart(prior):
            budget = self.budget(prior, settings, spent) // 2
            weighing = find_weight(posterior, runner.during(0, 0.1), chains, u, budget)
            u, spent = weighing.u, spent + weighing.gradients
        plan = Plan(
            self.budget(prior, settings, spent),
            "converged" if settings.gradients is None else "budget",
            prior.given_weight is None and weighing is None,
            replace(settings.extras, intervals=settings.extras.intervals and self.sampler.binned),
        )
        chain = self.sampler.start(posterior, chains, u)
        if spent:  # it goes on from its pilot run
            chain.settling = chain.settling * 2 // 3
        found = sampled("sampling", chain, plan, runner)
        weighed, spent = weighing or found, found.gradients + spent
        found = replace(found, gradients=spent, settled=weighed.settled, drift=weighed.drift)
        return self._answer(found, posterior)

    def trial(self, posterior: Posterior, gradients: int, samples: int, runner: Runner) -> Answer:
        budget = min(gradients, 2 * self.sampler.settling or gradients)
        plan = Plan(budget, "score", posterior.prior.given_weight is None, Extras(samples=samples))
        return self._answer(sampled("fit", self.sampler.start(posterior), plan, runner), posterior)

    def for_tiles(self, posterior: Posterior, settings: Settings) -> Settings:
        self.sampler.pin(posterior)
        whole = settings.gradients and self.budget(posterior.prior, settings) * settings.chains
        return replace(settings, priors=[posterior.prior], gradients=whole)

    def _answer(self, found: Sampled, posterior: Posterior) -> Answer:
        shared = ("mean", "std", "last", "gradients", "traces", "samples", "analysis", "histogram")
        apart = posterior.likelihood.apart
        rhats = found.rhat.reshape(-1, *found.rhat.shape[apart:])
        return Answer(
            method=found.sampler["name"],
            **{name: getattr(found, name) for name in (*shared, "u")},
            verdicts=[
                self._verdict(found, posterior.prior, k, mixing, rhat)
                for k, (mixing, rhat) in enumerate(zip(verdicts(found, apart), rhats, strict=True))
            ],
            monte_carlo={"error": found.error, "ess": found.ess, "rhat": found.rhat},
        )

    def _verdict(
        self, found: Sampled, prior: Prior, k: int, mixing: Mixing, rhat: Tensor
    ) -> Verdict:
        weight, settled, drift = (x[k % len(x)] for x in (found.weight, found.settled, found.drift))
        gradients = found.gradients
        diagnostics = {
            "mean_error": mixing.mean_error,
            "worst_rhat": mixing.worst_rhat,
            "restless_pixels": int((rhat > WORST_RHAT).sum()),
            "most_restless": [int(i) for i in np.unravel_index(int(rhat.argmax()), rhat.shape)],
            "weight_settled": settled,
            "weight_drift": drift,
        }
        own = {name: getattr(found, name) for name in ("sampler", "warmup_gradients", "compiled")}
        return Verdict(
            doubt=None
            if mixing.mixed and settled
            else self._advice(mixing, bool(settled), gradients, prior),
            weight=prior.given_weight or weight,
            details=own | {"diagnostics": diagnostics},
        )

    def _advice(self, mixing: Mixing, settled: bool, gradients: int, prior: Prior) -> str:
        error, rhat = mixing.mean_error, mixing.worst_rhat
        causes = []
        if error > TARGET_ERROR:
            causes.append(
                f"the mean's Monte Carlo error is {error:.2f} std (target {TARGET_ERROR})"
            )
        if rhat > WORST_RHAT:
            causes.append(f"the worst pixel has R-hat {rhat:.2f} (target {WORST_RHAT})")
        more = gradients * max(3, 1.5 * (error / TARGET_ERROR) ** 2)
        more = max(more, min(self.sampler.cap, 5000))
        remedies = [f"Run again with gradients={float(f'{more:.1g}'):.0f}"]
        if not settled:
            causes.append("the prior's weight had not settled")
            remedies.append("give the prior a weight")
        if not isinstance(self.sampler, Kinetic) and prior.offers == "gradient":
            remedies.append('use sampler="kinetic"')
        why, what = "; ".join(causes), ", or ".join(remedies)
        return f"Not converged after {gradients} gradients: {why}. {what}."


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
    found = warmed("weight", Kinetic().start(posterior, chains, u), plan, runner)
    weight = posterior.prior.weight
    weight.copy_(weight.new_tensor(found.weight).view_as(weight))
    return found
