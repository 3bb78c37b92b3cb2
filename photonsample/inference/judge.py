"""One image's reconstruction: choose a prior, run its method, and check the fit."""

import torch

from ..compat.results import with_chain_details
from ..likelihoods import Likelihood
from ..methods import pacing
from ..methods.auto import choose
from ..methods.base import Answer, Start
from ..methods.pilots import sparing_threads
from ..methods.registry import method_for
from ..methods.settings import Settings
from ..run.runner import Runner
from ..stats import fit, photometry
from ..support import memory
from ..support.records import to_tree
from .result import Result


def solve(likelihood: Likelihood, settings: Settings, runner: Runner) -> Result:
    """From the data to its result."""
    with sparing_threads(likelihood, settings.priors):
        settings = pacing.with_step(settings, pacing.find_step(likelihood, settings, runner))
        start, answer = choose(likelihood, settings, runner)
        method = method_for(start.posterior.prior, settings.asked)
        return judge(start, answer or method.run(start, settings, runner), settings, runner)


def judge(start: Start, found: Answer, settings: Settings, runner: Runner) -> Result:
    """The result, with its verdict and its warnings."""
    posterior, (verdict,) = start.posterior, found.verdicts
    likelihood, prior, doubt = posterior.likelihood, posterior.prior, verdict["doubt"]
    check = runner.agree(fit.check(likelihood, found.mean, found.last, runner.generator("check")))
    memory.release(found.last.numel())
    notes = [doubt] if doubt else []
    if not check.ok and not (doubt and check.cause in fit.VAGUE):  # or that would explain it
        notes.append(fit.advice(check))
    if settings.start is not None and found.u is None:
        notes.append(f"The method {found.method} has no use for start, which changed nothing.")
    exact = {"error": 0, "ess": torch.inf, "rhat": 1}  # with no Monte Carlo error
    return Result(
        mean=found.mean,
        std=found.std,
        **found.monte_carlo or {k: torch.full_like(found.mean, v) for k, v in exact.items()},
        residual=likelihood.residual(likelihood.rate(found.mean)),
        prior=prior.name,
        method=found.method,
        weight=verdict["weight"],
        gradients=found.gradients,
        converged=not doubt,
        seed=runner.seed,
        warnings=notes,
        details={
            **likelihood.about(),
            **({"movie": True} if settings.movie else {}),
            "floor": likelihood.floor,
            "level": float(posterior.scale.level),
            "prior": prior.settings(),
            "scores": start.scores,
            "chains": settings.chains,
            **with_chain_details(verdict["details"]),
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
