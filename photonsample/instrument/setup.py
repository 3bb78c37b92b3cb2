"""A description of the data and of the instrument that took it."""

import warnings
from dataclasses import dataclass

import numpy as np

Source = str | float | np.ndarray  # a file's name, a number or an array


@dataclass(frozen=True)
class Setup:
    """Each field means what the flag of its name does, and so messages name the flags."""

    data: str
    model: str | None = None
    trials: Source | None = None
    stack: str | None = None
    spacing: tuple[float, ...] | None = None
    gain: float | None = None
    offset: float | None = None
    clip_negative: bool = False
    psf: str | np.ndarray | None = None
    boundary: str = "reflect"
    background: Source = 0.0
    exposure: Source | None = None
    mask: Source | None = None
    floor: float | None = None


def note(text: str) -> None:
    """Announce a change to the user's data, or an assumption about it."""
    warnings.warn(text, stacklevel=3)
