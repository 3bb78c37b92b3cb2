"""A description of the data and of the instrument that took it."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from ..io import Image

Source = str | float | np.ndarray  # a file's name, a number or an array


@dataclass(frozen=True)
class Setup:
    """Each field means what the flag of its name does, and so messages name the flags."""

    data: str
    model: str | None = None
    trials: Source | None = None
    stack: str | None = None
    axes: str | None = None
    channels: str | None = None
    times: str | None = None
    spacing: tuple[float, ...] | None = None
    bin: str | float | None = None
    energy: str | None = None
    gain: Source | None = None
    offset: Source | None = None
    read_noise: Source | None = None
    excess: float | None = None
    dark: Source | None = None
    saturation: float | None = None
    clip_negative: bool = False
    psf: str | np.ndarray | Image | None = None
    psf_pixel: float | None = None
    psf_grid: str | None = None
    psf_as_is: bool = False
    psf_wings: bool = False
    psf_error: float | None = None
    recentre: bool = False
    boundary: str = "reflect"
    background: Source = 0.0
    background_error: float | None = None
    exposure: Source | None = None
    mask: Source | None = None
    floor: float | None = None
    shift: tuple[float, ...] | None = None
    upsample: int = 1
    response: str | None = None
    bin_width: float | None = None
    period: float | None = None
    one_array: bool = False  # no flag: frames stay together, as older checkpoints have them


def note(text: str) -> None:
    """Announce a change to the user's data, or an assumption about it."""
    warnings.warn(text, stacklevel=3)


def numbers(text: str, flag: str, signed: bool = False) -> list[float]:
    """Numbers that are separated by commas. They must be positive, unless `signed`."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(math.isfinite(value) and (signed or value > 0) for value in values):
        kind = "numbers" if signed else "positive numbers"
        raise ValueError(f"{flag} takes {kind}, separated by commas, not {text!r}.")
    return values
