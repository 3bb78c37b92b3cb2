"""The demo's picture: results beside the best that Richardson-Lucy can do."""

from collections.abc import Mapping, Sequence

from matplotlib import colors

from ..inference.result import Result
from ..instrument.experiments import Experiment
from ..stats.metrics import snr
from .panels import Figure, array
from .rivals import richardson_lucy


def plot_comparison(cases: Mapping[str, Experiment], results: Sequence[Result]) -> Figure:
    """A row for each case. The rival's smoothing and stopping point are picked with the truth."""
    figure = Figure((13, 2.85 * len(cases)), dpi=100, layout="constrained")
    rows = figure.subplots(len(cases), 5, squeeze=False)
    for row, (name, case), result in zip(rows, cases.items(), results, strict=True):
        truth, counts, mean = case.truth, case.likelihood.counts, result.mean.cpu()
        rival = max(richardson_lucy(counts, case.likelihood.operator), key=lambda x: snr(x, truth))
        panels = {
            "Truth": truth,
            f"Counts, {name}": counts,
            f"Richardson–Lucy, {snr(rival, truth):.1f} dB": rival,
            f"photonsample, {snr(mean, truth):.1f} dB": mean,
            "Its error bars (std)": result.std,
        }
        shared = colors.PowerNorm(0.7, 0, float(truth.quantile(0.998)))
        for axes, (title, image) in zip(row, panels.items(), strict=True):
            is_std = image is result.std
            axes.imshow(array(image), "viridis" if is_std else "gray", None if is_std else shared)
            axes.set_title(title, size=11)
            axes.axis("off")
    return figure
