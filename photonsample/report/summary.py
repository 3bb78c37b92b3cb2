"""The picture of a result."""

import math

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure

from ..inference.result import Result
from ..likelihoods import Binomial, Geometric, Likelihood
from ..likelihoods.pooling import box_mean
from ..support.checks import Array, as_tensor
from .panels import array, intensity_scale, show


def _data_panel(likelihood: Likelihood) -> tuple[np.ndarray, str]:
    if isinstance(likelihood, Geometric):
        return array(likelihood.counts / likelihood.trials.clamp_min(1)), "1 / wait"
    return array(likelihood.counts), "Detections" if isinstance(likelihood, Binomial) else "Counts"


def _pooled_residual(likelihood: Likelihood, result: Result) -> np.ndarray:
    """One pixel's residual is mostly noise, and a misfit shows in the sum of its neighbours."""
    rate = likelihood.rate(result.mean.to(likelihood.counts))
    pull, variance = -likelihood.slope(rate), likelihood.information(rate)
    if pull.ndim == 3:
        pull, variance = pull[len(pull) // 2], variance[len(pull) // 2]
    cells = math.prod(min(5, n) for n in pull.shape)
    return array(box_mean(pull, 5) * (cells / box_mean(variance, 5).clamp_min(1e-30)).sqrt())


def plot_summary(
    result: Result,
    likelihood: Likelihood,
    truth: Array | None = None,
    title: str | None = None,
    origin: str = "upper",
) -> Figure:
    """The data, mean and std, with the truth if it is given and otherwise the residual.

    Of a volume or stack it shows the middle slice. FITS images want `origin="lower"`.
    """
    data, data_title = _data_panel(likelihood)
    mean, std = array(result.mean), array(result.std)
    real = None if truth is None else array(as_tensor(truth, "truth"))
    parts = [] if title is None else [title]
    if mean.ndim == 3:
        middle = len(mean) // 2
        parts.append(f"slice {middle} of 0..{len(mean) - 1}")
        mean, std, real = mean[middle], std[middle], None if real is None else real[middle]
    if data.ndim == 3:
        data = data[len(data) // 2]
    scale = intensity_scale(mean if real is None else real)
    picture = "inferno" if isinstance(scale, colors.AsinhNorm) else "gray"
    top = float(np.quantile(data, 0.999)) or float(data.max()) or 1.0
    panels = [
        (data, data_title, picture, colors.PowerNorm(0.6 if picture == "inferno" else 1, 0, top)),
        (
            mean,
            "Posterior mean" + ", above the background" * bool(likelihood.background.any()),
            picture,
            scale,
        ),
        (std, "Posterior std", "viridis", _std_scale(std)),
    ]
    if real is None:
        score = _pooled_residual(likelihood, result)
        panels.append(
            (score, "Residual over 5 × 5 pixels, in stds", "RdBu_r", colors.Normalize(-4, 4))
        )
    else:
        panels.insert(0, (real, "Truth", picture, scale))

    shape = mean.shape[-2] / mean.shape[-1] if mean.ndim == 2 else 0.5
    wide = shape < 0.7
    size = (13, 13 * max(shape, 0.3) + 1.7) if wide else (13, 3.2 * min(shape, 2) + 1.2)
    figure = Figure(size, dpi=110, layout="constrained")
    for axes, (image, name, palette, norm) in zip(
        figure.subplots(*((2, 2) if wide else (1, 4))).flat, panels, strict=True
    ):
        show(axes, image, name, cmap=palette, norm=norm, origin=origin)
    if isinstance(result.prior, str):
        parts.append(f"prior {result.prior}")
    parts += [
        f"{result.gradients:,} gradients",
        "converged" if result.converged else "not converged",
    ]
    figure.suptitle(" · ".join(parts), parse_math=False)
    return figure


def _std_scale(std: np.ndarray) -> colors.Normalize:
    low, high = np.quantile(std, [0.002, 0.9995])
    return colors.LogNorm(low, high) if 0 < 10 * low < high else colors.Normalize(low, high)
