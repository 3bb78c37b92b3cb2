"""The last stage: has the run converged, and does the model fit?"""

import numpy as np

from ..priors import Learned, Prior
from ..run.outcome import Sampled
from ..run.recorder import TARGET_ERROR, WORST_RHAT
from ..run.runner import Runner
from ..samplers import Kinetic, Sampler
from ..stats import fit, photometry
from ..support import memory
from ..support.records import to_tree
from .choose import Choice
from .result import Result
from .settings import Settings


def judge(choice: Choice, found: Sampled, settings: Settings, runner: Runner) -> Result:
    """The result, with its verdict and its warnings."""
    posterior = choice.posterior
    likelihood, prior = posterior.likelihood, posterior.prior
    check = runner.agree(fit.check(likelihood, found.mean, found.last, runner.generator("check")))
    memory.release(found.last.numel())
    converged = found.diagnostics.mixed and found.settled
    notes = [] if converged else [_advice(found, settings.sampler, prior)]
    if not check.ok and (converged or check.cause not in fit.VAGUE):  # or that would explain it
        notes.append(fit.advice(check))
    return Result(
        mean=found.mean,
        std=found.std,
        error=found.error,
        ess=found.ess,
        rhat=found.rhat,
        residual=likelihood.residual(likelihood.rate(found.mean)),
        prior=prior.name,
        weight=prior.given_weight or found.weight,
        gradients=found.gradients,
        converged=converged,
        seed=runner.seed,
        warnings=notes,
        details={
            **likelihood.about(),
            **({"movie": True} if settings.movie else {}),
            "floor": likelihood.floor,
            "level": float(posterior.scale.level),
            "prior": prior.settings(),
            "scores": {name: to_tree(standing) for name, standing in choice.scores.items()},
            "sampler": found.sampler,
            "chains": settings.chains,
            "warmup_gradients": found.warmup_gradients,
            "compiled": found.compiled,
            "diagnostics": {
                "mean_error": found.diagnostics.mean_error,
                "worst_rhat": found.diagnostics.worst_rhat,
                "restless_pixels": int((found.rhat > WORST_RHAT).sum()),
                "most_restless": [
                    int(i) for i in np.unravel_index(int(found.rhat.argmax()), found.rhat.shape)
                ],
                "weight_settled": found.settled,
                "weight_drift": found.drift,
            },
            "fit": to_tree(check),
        },
        traces=found.traces,
        histogram=found.histogram or {},
        samples=found.samples,
        analysis=found.analysis,
        photometry={
            name: photometry.measure(likelihood, found.mean, found.last, regions)
            for name, regions in settings.extras.regions.items()
        },
    )


def _advice(found: Sampled, sampler: Sampler, prior: Prior) -> str:
    if found.sampler["name"] == "loop":
        return (
            f"Not converged: the loop's last round moved the image by "
            f'{found.sampler["last_change"]:.1f} stds. Compare it with prior="auto-tv".'
        )
    error, rhat = found.diagnostics.mean_error, found.diagnostics.worst_rhat
    causes = []
    if error > TARGET_ERROR:
        causes.append(f"the mean's Monte Carlo error is {error:.2f} std (target {TARGET_ERROR})")
    if rhat > WORST_RHAT:
        causes.append(f"the worst pixel has R-hat {rhat:.2f} (target {WORST_RHAT})")
    more = max(found.gradients * max(3, 1.5 * (error / TARGET_ERROR) ** 2), 5000)
    remedies = [f"Run again with gradients={float(f'{more:.1g}'):.0f}"]
    if isinstance(prior, Learned):
        remedies = [f"Run again with gradients={max(3 * found.gradients, 1000)}"]
    if not found.settled:
        causes.append("the prior's weight had not settled")
        remedies.append("give the prior a weight")
    if not isinstance(sampler, Kinetic) and not isinstance(prior, Learned):
        remedies.append('use sampler="kinetic"')
    why, what = "; ".join(causes), ", or ".join(remedies)
    return f"Not converged after {found.gradients} gradients: {why}. {what}."
