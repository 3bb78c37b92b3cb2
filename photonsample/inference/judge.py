"""From a method's answer to a result for each image and channel, with the check of its fit."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compat.results import with_chain_details
from ..likelihoods import Likelihood
from ..methods.base import Answer, Start, Verdict
from ..methods.recorder import Extras
from ..methods.settings import Settings
from ..run.runner import Runner
from ..stats import fit, photometry
from ..support import memory
from ..support.records import to_tree
from .result import Result
from .spreading import with_calibration, with_doubt

EXACT = {"error": 0, "ess": torch.inf, "rhat": 1}  # for a method with no Monte Carlo error


def judge(start: Start, found: Answer, settings: Settings, runner: Runner) -> list[Result]:
    """One for each of the likelihood's `images`. They trace only sums, unless there is just one."""
    whole, prior = start.posterior.likelihood, start.posterior.prior
    maps = found.monte_carlo or {k: torch.full_like(found.mean, v) for k, v in EXACT.items()}
    maps = maps | {"mean": found.mean, "std": found.std}
    sums = [n for n in found.traces if not whole.apart or n in ("flux", *settings.extras.regions)]
    images, generator = whole.images(), runner.generator("check", shared=True)
    checks = fit.check(whole, found.mean, found.last, generator)

    def judged(at: Any, data: Likelihood, verdict: Verdict, check: fit.Fit) -> Result:
        mean, last, doubt, check = (
            found.mean[at],
            found.last[at],
            verdict["doubt"],
            runner.agree(check),
        )
        memory.release(last.numel())
        notes = [doubt] if doubt else []
        if not check.ok and not (doubt and check.cause in fit.VAGUE):  # or that would explain it
            notes.append(fit.advice(check))
        own: dict[str, Tensor] = {name: values[at] for name, values in maps.items()}
        traces = {name: found.traces[name][:, :, *at] for name in sums}
        result = Result(
            **own,
            residual=data.residual(data.rate(mean)),
            axes=data.space.axes,
            prior=prior.name,
            method=found.method,
            weight=verdict["weight"],
            gradients=found.gradients,
            converged=not doubt,
            seed=runner.seed,
            warnings=notes,
            details={
                **data.about(),
                **({"movie": True} if data.space.timed else {}),
                "floor": data.floor,
                "level": float(data.levels()),
                "prior": prior.settings(),
                "scores": start.scores,
                "chains": settings.chains,
                **with_chain_details(verdict["details"]),
                "fit": to_tree(check),
            },
            traces=_spanning(traces, data, mean, settings.extras, generator),
            histogram={name: values[at] for name, values in (found.histogram or {}).items()},
            samples=None if found.samples is None else found.samples[:, *at],
            analysis=found.analysis,
            photometry={
                name: photometry.measure(data, mean, own["std"], last, regions)
                for name, regions in settings.extras.regions.items()
            },
        )
        if (unsure := getattr(data, "doubt", None)) is not None:
            result = with_doubt(result, unsure, generator)
        return result if settings.tile else with_calibration(result, data, settings.extras.track)

    places = np.ndindex(whole.shape[: whole.apart])
    return list(map(judged, places, images, found.verdicts, checks))


def _spanning(
    traces: dict[str, Tensor],
    data: Likelihood,
    mean: Tensor,
    extras: Extras,
    generator: torch.Generator,
) -> dict[str, Tensor]:
    """The sums' draws, widened by the light that a detector near saturation could be hiding."""
    if (hidden := data.hidden_light(data.rate(mean))) is None:
        return traces
    light = hidden / data.operator(torch.ones_like(mean)).clamp_min(1e-30)
    for name in (name for name in traces if name in ("flux", *extras.regions)):
        size = extras.track[name](light) if name in extras.track else light.sum()
        noise = traces[name].new_empty(traces[name].shape[:2]).normal_(generator=generator)
        noise = (noise - noise.mean()).view(*noise.shape, *[1] * (traces[name].ndim - 2))
        traces[name] = traces[name] + noise * size
    return traces
