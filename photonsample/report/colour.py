"""The picture of a result with three channels."""

import numpy as np
from torch import Tensor

from ..likelihoods import Likelihood
from .panels import Figure, array, intensity_scale, show


def plot_colour(
    likelihood: Likelihood, mean: Tensor, std: Tensor, truth: Tensor | None, title: str, origin: str
) -> Figure:
    """The channels are red, green and blue, on one scale. The std is their root mean square."""
    norm, data = intensity_scale(array(mean if truth is None else truth)), likelihood.parts()[0]
    pictures = {} if truth is None else {"Truth": truth}
    if data.counts.ndim == 3 and len(data.counts) == 3:
        reach = data.operator(data.counts.new_ones(data.shape))
        pictures["Data"] = data.counts / data.trials.clamp_min(1) / reach[reach > 0].mean()
    pictures["Posterior mean"] = mean
    height = 3.2 * min(max(mean.shape[1] / mean.shape[2], 0.25), 2) + 1.1
    figure = Figure((3.2 * (len(pictures) + 1), height), dpi=110, layout="constrained")
    *row, last = figure.subplots(1, len(pictures) + 1)
    for axes, (name, image) in zip(row, pictures.items(), strict=True):
        colours = np.asarray(norm(array(image).ravel())).clip(0, 1).reshape(image.shape)
        show(axes, colours.transpose(1, 2, 0), name, False, origin=origin, aspect="equal")
    show(last, array(std.square().mean(0).sqrt()), "Posterior std", cmap="viridis", origin=origin)
    figure.suptitle(title, parse_math=False)
    return figure
