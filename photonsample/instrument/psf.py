"""Point spread functions, from files and from formulas."""

import math

import numpy as np

from .. import io
from .setup import note


def numbers(text: str, flag: str) -> list[float]:
    """Positive numbers that are separated by commas."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(0 < value < math.inf for value in values):
        raise ValueError(f"{flag} takes positive numbers, separated by commas, not {text!r}.")
    return values


def gaussian(sigmas: list[float]) -> np.ndarray:
    """With one width for each axis, in pixels, and cut off at four of them."""
    psf = np.ones(())
    for sigma in sigmas:
        reach = math.ceil(4 * sigma)
        psf = np.multiply.outer(psf, np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2))
    return psf / psf.sum()


def normalised(psf: np.ndarray) -> np.ndarray:
    """Scaled to a sum of 1, with a notice."""
    total = psf.sum()
    if total > 0 and abs(total - 1) > 1e-5:
        note(f"The PSF summed to {total:.6g}, and is normalised to 1.")
    return psf / total if total > 0 else psf


def read_psf(
    source: str | np.ndarray, shape: tuple[int, ...], spacing: tuple[float, ...] | None
) -> np.ndarray:
    """The PSF that an array, a file or "gaussian:SIGMA" stands for, in an image of this shape."""
    if not isinstance(source, str):
        return normalised(np.asarray(source, float))
    if not source.lower().startswith("gaussian:"):
        return normalised(io.read_image(source).astype(float))
    sigmas = numbers(source.partition(":")[2], "--psf gaussian:")
    if len(sigmas) == 1:  # the same width in space along every axis
        sigmas = [sigmas[0] * spacing[-1] / s for s in spacing] if spacing else sigmas * len(shape)
    if len(sigmas) > len(shape) or max(sigmas) > max(shape):
        raise ValueError(f"--psf {source} does not fit an image of shape {shape}.")
    return gaussian(sigmas)
