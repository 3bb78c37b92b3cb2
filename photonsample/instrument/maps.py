"""Masks, and the maps that go with the data."""

import numpy as np

from .. import io
from .setup import Setup, Source, note


def read_map(source: Source, flag: str, shape: tuple[int, ...]) -> np.ndarray:
    """A number, or an array shaped like the data or like one frame of it."""
    try:
        values = np.asarray(float(source) if isinstance(source, str) else source)
    except ValueError:
        values = io.read_image(str(source))
    if values.shape not in ((), shape, shape[-2:]):
        name = f"{flag} {source}" if isinstance(source, str) else flag
        raise ValueError(f"{name} has shape {values.shape}, but the data has shape {shape}.")
    return values


def read_maps(setup: Setup, data: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The background, exposure and trials that are given, and which pixels are to be used."""
    seen: np.ndarray = np.ones(data.shape, bool)
    if setup.mask is not None:
        mask = read_map(setup.mask, "--mask", data.shape)
        if len(np.unique(mask[mask != 0])) > 1 or not np.isfinite(mask).all():
            raise ValueError("--mask must hold only 0 and one other value, for pixels to use.")
        seen &= mask != 0
    given = {"background": setup.background, "exposure": setup.exposure, "trials": setup.trials}
    maps = {k: read_map(v, f"--{k}", data.shape) for k, v in given.items() if v is not None}
    for name, values in ({"data": data} | maps).items():
        if values.ndim and (missing := np.isnan(values) & seen).any():
            note(f"The {name} is NaN at {int(missing.sum())} pixels, which are masked.")
            seen &= ~missing
    return {name: np.where(np.isnan(v), 0, v) if v.ndim else v for name, v in maps.items()}, seen
