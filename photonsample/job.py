"""One image's reconstruction, stage by stage: choose the prior, find its weight, sample, judge."""

from dataclasses import asdict, dataclass

from torch import Tensor

from . import memory
from .archive import Tree
from .likelihoods import Likelihood
from .posterior import Posterior
from .priors import Prior
from .run.driver import Driver
from .run.loop import FEWEST_STEPS
from .run.plan import Extras, Plan
from .run.recorder import TARGET_ERROR, WORST_RHAT
from .samplers import Kinetic, Sampler
from .selection import PILOT, labels, run_pilots
from .stats import fit

SHORTEST_PILOT = 150
PILOT_SHARE = 0.4  # of a fixed budget, at most
MAPS = ("mean", "std", "error", "ess", "rhat")
RECORDS = ("gradients", "traces", "histogram", "samples", "analysis")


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

    def _pilot_budget(self, likelihood: Likelihood) -> int:
        """Gradients for each candidate prior; 0 if there is no choosing among them."""
        each = PILOT
        if self.gradients is not None:
            spare = min(PILOT_SHARE * self.gradients, self.gradients - self.fewest_gradients())
            each = min(each, int(spare / len(self.priors)))
        enough = float(likelihood.counts.sum()) >= (50 if likelihood.first_release else 10)
        enough &= likelihood.counts.numel() >= 50
        return each if len(self.priors) > 1 and each >= SHORTEST_PILOT and enough else 0

    def _choose(
        self, likelihood: Likelihood, driver: Driver
    ) -> tuple[Posterior, Tensor | None, int, Tree]:
        """The best prior's posterior, its pilot's last state, the gradients spent, and scores."""
        each = self._pilot_budget(likelihood)
        if not each:
            return Posterior(likelihood, self.priors[0]), None, 0, {}
        scores, pilots = run_pilots(likelihood, self.priors, each, driver)
        handicaps = [0.0 if likelihood.first_release else one["handicap"] for one in pilots]
        best = min(range(len(scores)), key=lambda i: scores[i] + handicaps[i])
        posterior = Posterior(likelihood, self.priors[best])
        posterior.prior.weight.fill_(pilots[best]["weight"])
        table = {
            label: {"deviance": float(score), **vars(score), "handicap": handicap}
            for label, score, handicap in zip(labels(self.priors), scores, handicaps, strict=True)
        }
        return posterior, pilots[best]["u"], sum(pilot["gradients"] for pilot in pilots), table

    def run(self, likelihood: Likelihood, driver: Driver) -> Tree:
        """The fields of a `Result`."""
        posterior, u, spent, table = self._choose(likelihood, driver)
        if self.start is not None:
            u = posterior.variable(self.start)
        prior, own = posterior.prior, self.chains // driver.ranks.size
        total = self.gradients or min(self.sampler.cap, prior.cap or self.sampler.cap) * self.chains

        weighing = None
        if self._needs_weight_stage(prior):
            weighing = driver.weigh(posterior, own, u, (total - spent) // self.chains // 2)
            u, spent = weighing["u"], spent + weighing["gradients"]

        plan = Plan(
            (total - spent) // self.chains,
            "converged" if self.gradients is None else "budget",
            prior.given_weight is None and weighing is None,
            self.extras,
        )
        found = driver.drive("sampling", self.sampler.start(posterior, own, u), plan)
        found["gradients"] += spent
        found |= {key: (weighing or found)[key] for key in ("settled", "drift")}
        return self._judge(posterior, found, table, driver)

    def _judge(self, posterior: Posterior, found: Tree, scores: Tree, driver: Driver) -> Tree:
        likelihood, prior = posterior.likelihood, posterior.prior
        check = fit.check(likelihood, found["mean"], found["last"], driver.generator("check"))
        own = {"fit": asdict(check), "notes": [] if check.ok else [fit.advice(check)]}
        verdict = driver.ranks.gather(own, driver.device)[0]
        memory.release(found["last"].numel())
        diagnostics = found["diagnostics"] | {
            "weight_settled": found["settled"],
            "weight_drift": found["drift"],
        }
        converged = diagnostics.pop("mixed") and found["settled"]
        notes = [] if converged else [self._advice(diagnostics, found["gradients"])]
        return {key: found.get(key) for key in MAPS + RECORDS} | {
            "residual": likelihood.residual(likelihood.rate(found["mean"])),
            "prior": prior.name,
            "weight": prior.given_weight or found["weight"],
            "converged": converged,
            "seed": driver.seed,
            "warnings": notes + verdict["notes"],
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
                "fit": verdict["fit"],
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
        why, what = "; ".join(causes), ", or ".join(remedies)
        return f"Not converged after {gradients} gradients: {why}. {what}."
