"""One image's reconstruction, stage by stage: choose the prior, find its weight, sample, judge."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .archive import Tree
from .likelihoods import Likelihood
from .posterior import Posterior
from .priors import Prior
from .run.driver import Driver
from .run.loop import FEWEST_STEPS, Run
from .run.recorder import TARGET_ERROR, WORST_RHAT, Extras
from .samplers import Kinetic, Sampler
from .selection import PILOT, labels, run_pilots
from .stats import fit

SHORTEST_PILOT = 150
PILOT_SHARE = 0.4  # of a fixed budget, at most
WEIGHT_STAGE = 4000  # gradients per chain, at most


@dataclass(frozen=True)
class Job:
    """The checked settings of `reconstruct`. The first prior is used if none can be chosen."""

    priors: list[Prior]
    sampler: Sampler
    gradients: int | None
    chains: int
    start: Tensor | None
    extras: Extras

    def fewest_gradients(self) -> int:
        """The smallest budget that leaves every stage a few steps."""
        each = self.sampler.setup + FEWEST_STEPS * self.sampler.cost
        return self.chains * each * (2 if self._needs_weight_stage(self.priors[0]) else 1)

    def _needs_weight_stage(self, prior: Prior) -> bool:
        return prior.given_weight is None and not isinstance(self.sampler, Kinetic)

    def _choose(self, likelihood: Likelihood, driver: Driver) -> tuple[Posterior, int, Tree]:
        """The posterior to sample, the gradients spent on choosing it, and the scores."""
        each = PILOT
        if self.gradients is not None:
            spare = min(PILOT_SHARE * self.gradients, self.gradients - self.fewest_gradients())
            each = min(each, int(spare / len(self.priors)))
        informative = int(likelihood.counts.count_nonzero()) >= 50
        if len(self.priors) == 1 or each < SHORTEST_PILOT or not informative:
            return Posterior(likelihood, self.priors[0]), 0, {}
        scores, pilots = run_pilots(likelihood, self.priors, each, driver)
        best = scores.index(min(scores))
        posterior = Posterior(likelihood, self.priors[best])
        posterior.prior.weight.fill_(pilots[best]["weight"])
        table = {
            label: {"deviance": float(score), "difference": score.difference, "error": score.error}
            for label, score in zip(labels(self.priors), scores, strict=True)
        }
        return posterior, sum(pilot["gradients"] for pilot in pilots), table

    def run(self, likelihood: Likelihood, driver: Driver) -> Tree:
        """The fields of a `Result`."""
        posterior, spent, scores = self._choose(likelihood, driver)
        prior, ranks = posterior.prior, driver.ranks
        own = self.chains // ranks.size
        cap = min(self.sampler.cap, prior.cap or math.inf)
        budget = int(((self.gradients or cap * self.chains) - spent) // self.chains)
        u = None if self.start is None else posterior.variable(self.start)
        estimate, weighing = prior.given_weight is None, None
        if self._needs_weight_stage(prior):
            # The weight belongs to the posterior, not to a sampler, and the kinetic one finds it
            # with a hundredth of the others' gradients.
            scout, most = Kinetic().start(posterior, own, u), min(WEIGHT_STAGE, budget // 2)
            light = Extras(intervals=False)
            weighing = driver.drive(
                "weight",
                lambda noise: Run(
                    scout, noise, ranks, most, light, estimate=True, weight_only=True
                ),
            )
            prior.weight.fill_(weighing["weight"])
            u, estimate = weighing["u"], False
            spent, budget = (
                spent + weighing["gradients"],
                budget - weighing["gradients"] // self.chains,
            )

        def main(noise: torch.Generator) -> Run:
            chain, open_ended = self.sampler.start(posterior, own, u), self.gradients is None
            return Run(
                chain,
                noise,
                ranks,
                budget,
                self.extras,
                estimate=estimate,
                until_converged=open_ended,
            )

        found = driver.drive("sampling", main)
        found["gradients"] += spent
        found |= {key: (weighing or found)[key] for key in ("settled", "drift")}
        return self._judge(posterior, found, scores, driver)

    def _judge(self, posterior: Posterior, found: Tree, scores: Tree, driver: Driver) -> Tree:
        likelihood, prior = posterior.likelihood, posterior.prior
        check = fit.predictive_check(likelihood, found["last"], driver.generator("check"))
        check = driver.ranks.gather(check, driver.device)[0]
        diagnostics = found["diagnostics"] | {
            "weight_settled": found["settled"],
            "weight_drift": found["drift"],
        }
        converged = diagnostics.pop("mixed") and found["settled"]
        notes = [] if converged else [self._advice(diagnostics, found["gradients"])]
        kept = (
            "mean",
            "std",
            "error",
            "ess",
            "rhat",
            "gradients",
            "traces",
            "histogram",
            "samples",
            "analysis",
        )
        return {key: found.get(key) for key in kept} | {
            "residual": likelihood.residual(likelihood.rate(found["mean"])),
            "prior": prior.name,
            "weight": prior.given_weight or found["weight"],
            "converged": converged,
            "seed": driver.seed,
            "warnings": notes + ([] if check["ok"] else [fit.advice(likelihood, check)]),
            "details": {
                "model": type(likelihood).__name__.lower(),
                "floor": likelihood.floor,
                "level": float(posterior.scale.level),
                "prior": prior.settings(),
                "scores": scores,
                "sampler": found["sampler"],
                "chains": self.chains,
                "warmup_gradients": found["warmup_gradients"],
                "compiled": found["compiled"],
                "diagnostics": diagnostics,
                "fit": check,
            },
        }

    def _advice(self, diagnostics: Tree, gradients: int) -> str:
        error, rhat = diagnostics["mean_error"], diagnostics["worst_rhat"]
        causes = []
        if error > TARGET_ERROR:
            causes.append(
                f"the mean's Monte Carlo error is {error:.2f} std (target {TARGET_ERROR})"
            )
        if rhat > WORST_RHAT:
            causes.append(f"the worst pixel has R-hat {rhat:.2f} (target {WORST_RHAT})")
        if not diagnostics["weight_settled"]:
            causes.append("the prior's weight had not settled")
        more = max(gradients * max(3, 1.5 * (error / TARGET_ERROR) ** 2), 5000)
        remedies = [f"Run again with gradients={float(f'{more:.1g}'):.0f}"]
        if not diagnostics["weight_settled"]:
            remedies.append("give the prior a weight")
        if not isinstance(self.sampler, Kinetic):
            remedies.append('use sampler="kinetic"')
        return f"Not converged after {gradients} gradients: {'; '.join(causes)}. {', or '.join(remedies)}."
