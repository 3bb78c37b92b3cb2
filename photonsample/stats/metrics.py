"""Distances between images."""

import math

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
