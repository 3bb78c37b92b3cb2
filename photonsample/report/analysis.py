"""The paper's three plots of a sampler's behaviour."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colors

from ..inference.result import Result
from ..support.archive import Tree
from .panels import Figure, array, show


def plot_analysis(results: Mapping[str, Result] | Result) -> dict[str, Figure]:
    """Figures "std", "autocorrelation" and, given a truth, "nrmse", of runs with `analyse=True`.

    `results` is one result, or several of the same problem by label.
    """
    named = {"": results} if isinstance(results, Result) else dict(results)
    analyses = {}
    for label, result in named.items():
        if result.analysis is None:
            raise ValueError(f"The result {label} has no analysis. Reconstruct with analyse=True.")
        # The space is there because a legend hides a label that starts with _.
        text = f" {label or result.details['sampler']['name']}"
        analyses[text] = result.analysis | {"std": result.std}
    figures = {"std": _std(analyses), "autocorrelation": _autocorrelation(analyses)}
    if curves := {label: found["nrmse"] for label, found in analyses.items() if "nrmse" in found}:
        figures["nrmse"] = _nrmse(curves)
    return figures


def _literal(label: str) -> str:
    """A legend reads $...$ as mathematics."""
    return label.replace("$", r"\$")


def _std(analyses: dict[str, Tree]) -> Figure:
    maps = {label: {"1": a["std"]} | a["block_std"] for label, a in analyses.items()}
    sizes = list(next(iter(maps.values())))
    figure = Figure((2.2 * len(sizes), 2.3 * len(maps) + 0.5), dpi=90, layout="constrained")
    grid = figure.subplots(len(maps), len(sizes), squeeze=False)
    for column, size in enumerate(sizes):
        images = [array(stds[size]) for stds in maps.values()]
        images = [image[len(image) // 2] if image.ndim == 3 else image for image in images]
        low, high = np.quantile(images, [0.005, 0.995])
        scale = colors.LogNorm(max(low, 1e-3 * high), high)
        for row, (label, image) in enumerate(zip(maps, images, strict=True)):
            title = f"{label}, {size} × {size}"
            show(grid[row, column], image, title, row == len(maps) - 1, norm=scale)
    figure.suptitle("Posterior std of block means")
    return figure


def _autocorrelation(analyses: dict[str, Tree]) -> Figure:
    figure = Figure((11, 3.2), dpi=90, layout="constrained")
    row = figure.subplots(1, 3, sharey=True)
    for axes, which in zip(row, ("fastest", "median", "slowest"), strict=True):
        for label, found in analyses.items():
            lags, curve = array(found["lags"]), array(found["autocorrelation"][which])
            axes.plot(lags[1:], curve[1:], label=_literal(label))
            axes.set(title=f"{which.capitalize()} {found['basis']} component")
        axes.set(xscale="log", xlabel="Lag, in gradients")
        axes.axhline(0, color="0.7", linewidth=0.8)
    row[0].set_ylabel("Autocorrelation")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def _nrmse(curves: Tree) -> Figure:
    figure = Figure((5.5, 3.6), dpi=90, layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.plot(*array(curve).T, label=_literal(label))
    axes.set(xscale="log", xlabel="Gradients", ylabel="NRMSE of the running mean")
    axes.legend()
    return figure
