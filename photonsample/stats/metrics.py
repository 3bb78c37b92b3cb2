"""Distances between images."""

import math

from scipy import ndimage
from torch import Tensor


def rms(x: Tensor) -> float:
    """The root of the mean square."""
    return float(x.double().square().mean().sqrt())


def psnr(estimate: Tensor, truth: Tensor) -> float:
    """Peak signal-to-noise ratio in dB, with the truth's maximum as the peak."""
    return 20 * math.log10(float(truth.max()) / rms(estimate - truth))


def snr(estimate: Tensor, truth: Tensor) -> float:
    """The truth's mean square over the error's, in dB."""
    return -20 * math.log10(nrmse(estimate, truth))


def nrmse(estimate: Tensor, truth: Tensor) -> float:
    """The error's norm over the truth's."""
    return rms(estimate - truth) / rms(truth)


def ssim(estimate: Tensor, truth: Tensor, axes: int = 2) -> float:
    """The structural similarity of Wang et al. (2004), in Gaussian windows on the last `axes`."""
    x, y, peak = estimate.double().numpy(), truth.double().numpy(), float(truth.max())
    widths = [0] * (x.ndim - axes) + [1.5] * axes
    a, b, xx, yy, xy = (
        ndimage.gaussian_filter(one, widths, truncate=3.5) for one in (x, y, x * x, y * y, x * y)
    )
    bright = (2 * a * b + (0.01 * peak) ** 2) / (a * a + b * b + (0.01 * peak) ** 2)
    shape = (2 * (xy - a * b) + (0.03 * peak) ** 2) / (xx - a * a + yy - b * b + (0.03 * peak) ** 2)
    inside = (slice(5, -5) if size > 10 else slice(None) for size in x.shape[-axes:])
    return float((bright * shape)[(..., *inside)].mean())
