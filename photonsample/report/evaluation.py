"""Scoring priors on images whose truth is known."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..inference.reconstruction import reconstruct
from ..inference.result import Result, names_in
from ..likelihoods import Likelihood
from ..methods.pilots import labels
from ..priors import Prior
from ..space import Space
from ..stats import metrics
from ..support import checks
from ..support.archive import FilePath
from ..support.checks import Array
from .panels import Figure

LEVELS = (50, 68, 80, 90, 95, 99)  # percent
Row = dict[str, Any]


def evaluate(
    priors: Mapping[str, str | Prior | Mapping[str, Any]] | Sequence[str | Prior],
    truths: Mapping[str, Array] | Sequence[Array],
    observe: Callable[[Any], Likelihood],
    *,
    seed: int = 0,
    figure: FilePath | None = None,
    **options: Any,
) -> list[Row]:
    """Reconstruct each truth with each prior, and return a row of scores for each pair.

    `observe(truth)` simulates the data and returns its likelihood. It is called once for each
    truth, so all priors get the same data. `options` go to `reconstruct`, and a prior may be a
    dictionary of further ones, such as {"prior": "tv", "sampler": "skrock"}. `figure` is a file
    for the curves of coverage. `pandas.DataFrame(rows)` makes a table.
    """
    if isinstance(priors, str | Prior) or not len(priors) or not len(truths):
        raise ValueError('priors and truths must be lists or dictionaries, such as ["auto", "tv"].')
    if not isinstance(priors, Mapping):
        priors = dict(zip(labels(priors), priors, strict=True))
    named = truths.items() if isinstance(truths, Mapping) else enumerate(truths)
    cases = [
        (name, checks.as_tensor(truth, "truth").cpu(), observe(truth)) for name, truth in named
    ]
    for name, truth, data in cases:
        if not isinstance(data, Likelihood):
            raise TypeError(f"observe must return a likelihood, not a {type(data).__name__}.")
        if (shape := data.order[0].shape if data.order else data.shape) != truth.shape:
            raise ValueError(
                f"The truth {name!r} has shape {tuple(truth.shape)}, but its image has {shape}."
            )
    rows = []
    for label, prior in priors.items():
        own = {
            "progress": False,
            **options,
            **(prior if isinstance(prior, Mapping) else {"prior": prior}),
        }
        for name, truth, data in cases:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the row has them
                begun = time.perf_counter()
                result = reconstruct(data, seed=seed, **own)
            rows.append(
                {
                    "prior": label,
                    "image": name,
                    **_scores(result, truth, time.perf_counter() - begun),
                }
            )
    if figure is not None:
        plot_coverage(rows).savefig(figure)
    return rows


def _scores(result: Result, truth: torch.Tensor, seconds: float) -> Row:
    mean, space, held = result.mean.cpu().double(), Space(tuple(truth.shape), result.axes), {}
    for level in LEVELS:
        low, high = (end.cpu() for end in result.interval(level / 100))
        held[f"coverage_{level}"] = float(((low <= truth) & (truth <= high)).double().mean())
    return {
        "psnr": metrics.psnr(mean, truth),
        "ssim": metrics.ssim(
            space.standardised(mean), space.standardised(truth), len(space.spatial)
        ),
        **held,
        "flux": float(mean.sum() / truth.sum()),
        "gradients": result.gradients,
        "seconds": seconds,
        "method": ", ".join(sorted(names_in(result.method))),
        "converged": result.converged,
        "warnings": " ".join(result.warnings),
    }


def plot_coverage(rows: Sequence[Row]) -> Figure:
    """Each prior's mean over the images, with their range shaded."""
    figure = Figure((5.2, 4.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    axes.plot([45, 100], [45, 100], color="0.6", linewidth=1, linestyle="--")
    for label in dict.fromkeys(row["prior"] for row in rows):
        held = 100 * np.array(
            [[r[f"coverage_{n}"] for n in LEVELS] for r in rows if r["prior"] == label]
        )
        (line,) = axes.plot(LEVELS, held.mean(0), marker="o", label=f" {label}".replace("$", r"\$"))
        axes.fill_between(
            LEVELS, held.min(0), held.max(0), color=line.get_color(), alpha=0.15, linewidth=0
        )
    axes.set(
        xlabel="Credible interval, in percent",
        ylabel="Pixels whose interval holds the truth, in percent",
    )
    axes.legend()
    return figure
