"""The offset and the read noise, from frames with no light."""

from typing import Any

import numpy as np


def from_dark(dark: np.ndarray, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """The offset and the noise. They are maps as far as pixels really differ."""
    frame = shape[-2:]
    if dark.shape[-len(frame) :] != frame or not np.isfinite(dark).all():
        raise ValueError(f"dark must be finite frames of shape {frame}, but has {dark.shape}.")
    dark = dark.reshape(-1, *frame)
    if len(dark) == 1:
        return float(dark.mean()), float(dark.std())
    variance = dark.var(0, ddof=1)
    chance = 2 * np.mean(variance**2) / (len(dark) + 1)
    variances = _shrunk(variance, chance)
    return _shrunk(dark.mean(0), variance.mean() / len(dark)), variances**0.5


def _shrunk(estimates: np.ndarray, error: float) -> Any:
    """Drawn toward their mean by the share of their scatter that `error`, a variance, explains."""
    real = 1 - error / max(estimates.var(), 1e-300)
    if real < 8 / estimates.size**0.5:
        return float(estimates.mean())
    return estimates.mean() + real * (estimates - estimates.mean())
