"""Masks, and the maps that go with the data."""

from collections.abc import Collection
from typing import Any

import numpy as np

from .. import io
from .setup import Setup, Source, note

NAMES = ("mask", "background", "exposure", "trials", "gain", "offset", "read_noise")
Shapes = Collection[tuple[int, ...]]


def read_map(
    source: Source, name: str, shape: tuple[int, ...], others: Shapes = (), lazy: bool = False
) -> Any:
    """A number, or an array shaped like the data, like one frame of it, or like one of `others`."""
    flag = f"--{name.replace('_', '-')}"
    try:
        values = np.asarray(float(source) if isinstance(source, str) else source)
    except ValueError:
        values = io.load(str(source), lazy=lazy).array
    if values.shape not in ((), shape, shape[-2:], *others):
        name = f"{flag} {source}" if isinstance(source, str) else flag
        raise ValueError(f"{name} has shape {values.shape}, but the data has shape {shape}.")
    return values


def read_maps(
    setup: Setup, shape: tuple[int, ...], image: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Those that are given, by the names of their fields."""
    given = {name: getattr(setup, name) for name in NAMES if getattr(setup, name) is not None}
    maps = {name: read_map(source, name, shape, [image]) for name, source in given.items()}
    mask = maps.get("mask", np.ones(()))
    if len(np.unique(mask[mask != 0])) > 1 or not np.isfinite(mask).all():
        raise ValueError("--mask must hold only 0 and one other value, for pixels to use.")
    return maps


def pixels_to_use(data: np.ndarray, maps: dict[str, np.ndarray]) -> np.ndarray:
    """Takes the mask out of `maps`, and the NaNs out of the others."""
    seen: np.ndarray = np.ones(data.shape, bool) & (maps.pop("mask", 1) != 0)
    for name, values in ({"data": data} | maps).items():
        if values.ndim and (missing := np.isnan(values) & seen).any():
            note(f"The {name} is NaN at {int(missing.sum())} pixels, which are masked.")
            seen &= ~missing
    for name, values in maps.items():
        maps[name] = np.where(np.isnan(values), name == "gain", values) if values.ndim else values
    return seen
