"""The picture of a map of lifetimes or of delays."""

import numpy as np
from matplotlib import colormaps, colors
from torch import Tensor

from ..likelihoods.timing.base import Timing, pooled
from .panels import Figure, array, intensity_scale, show


def plot_times(data: Timing, mean: Tensor, std: Tensor, title: str, origin: str) -> Figure:
    """The map shaded by its brightness, its std, and the summed histogram with its fit."""
    light = pooled(data.photons, data.photons * 0 + 1, data.photons, 20)
    times, errors, shade = (array(x[len(x) // 2] if x.ndim == 3 else x) for x in (mean, std, light))
    figure, name = Figure((13, 4.9), dpi=110, layout="constrained"), type(data).__name__
    left, middle, right = figure.subplots(1, 3)
    norm = colors.Normalize(*np.quantile(times[shade >= np.median(shade) / 2], [0.01, 0.99]))
    shade = np.sqrt(shade / (np.quantile(shade, 0.98) + 1e-30)).clip(0, 1)
    show(left, times, f"{name} in ns, shaded by brightness", cmap="turbo", norm=norm, origin=origin)
    if left.images:
        left.imshow(colormaps["turbo"](norm(times))[..., :3] * shade[..., None], origin=origin)
    show(
        middle,
        errors,
        "Its std, in ns",
        cmap="viridis",
        norm=intensity_scale(errors),
        origin=origin,
    )
    counts, fit = data.curves["counts"], data.curves["fit"]
    bins = np.arange(len(counts)) * data.bin_width
    right.semilogy(
        bins, np.where(counts > 0, counts, np.nan), ".", markersize=3, label="All pixels"
    )
    right.semilogy(bins, np.where(fit > 0.1, fit, np.nan), label="Fit")
    right.set(xlabel="Time in ns", ylabel="Photons in a bin")
    right.legend()
    figure.suptitle(title, parse_math=False)
    return figure
