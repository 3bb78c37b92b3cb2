"""Masks, and the maps that go with the data."""

from collections.abc import Collection
from typing import Any

import numpy as np

from .. import io
from ..io import sky
from .setup import Setup, Source, note

NAMES = ("mask", "background", "exposure", "trials", "gain", "offset", "read_noise")
Shapes = Collection[tuple[int, ...]]


def _on_grid(file: io.Image, data: io.Image, name: str) -> Any:
    """A map of the sky on the data's pixels, with NaN where it does not reach."""
    own, wanted = (sky.wcs_of(one) for one in (file, data)) if name in NAMES[:3] else (None, None)
    if own is None or wanted is None:
        return file.array
    from astropy.wcs.utils import pixel_to_pixel, proj_plane_pixel_area
    from scipy import ndimage

    shape = data.array.shape[-2:]
    y, x = np.meshgrid(*(np.linspace(0, n - 1, 5) for n in shape))
    moved = np.abs(np.subtract(pixel_to_pixel(wanted, own, x, y), (x, y))).max()
    if moved < 0.1 and file.array.shape[-2:] == shape:
        return file.array
    places = np.nan_to_num(pixel_to_pixel(wanted, own, *np.indices(shape)[::-1])[::-1], nan=-9)
    inside = ((places.T > -0.5) & (np.array(file.array.shape[-2:]) - 0.5 > places.T)).all(-1).T
    if file.array.ndim != 2 or not inside.any():
        raise ValueError(
            f"--{name} lies on another grid of the sky, which does not suit the data's."
        )
    whole = np.asarray(file.array[slice(None), slice(None)], float)
    values = ndimage.map_coordinates(whole, places, order=int(name != "mask"), mode="nearest")
    if name == "background":  # which is for each pixel, so it goes with their area
        values *= proj_plane_pixel_area(wanted) / proj_plane_pixel_area(own)
    note(f"The {name} lies on another grid, and is aligned with the data by its WCS.")
    return np.where(inside, values, 0 if name == "mask" else np.nan)


def read_map(
    source: Source, name: str, data: io.Image, others: Shapes = (), lazy: bool = False
) -> Any:
    """A number, or an array shaped like the data, like one frame of it, or like one of `others`."""
    flag, shape = f"--{name.replace('_', '-')}", data.array.shape
    try:
        values = np.asarray(float(source) if isinstance(source, str) else source)
    except ValueError:
        values = _on_grid(io.load(str(source), lazy=lazy), data, name)
    if values.shape not in ((), shape, shape[-2:], *others):
        name = f"{flag} {source}" if isinstance(source, str) else flag
        raise ValueError(f"{name} has shape {values.shape}, but the data has shape {shape}.")
    return values


def read_maps(setup: Setup, data: io.Image, image: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Those that are given, by the names of their fields."""
    given = {name: getattr(setup, name) for name in NAMES if getattr(setup, name) is not None}
    maps = {name: read_map(source, name, data, [image]) for name, source in given.items()}
    mask = maps.get("mask", np.ones(()))
    if len(np.unique(mask[mask != 0])) > 1 or not np.isfinite(mask).all():
        raise ValueError("--mask must hold only 0 and one other value, for pixels to use.")
    return maps


def pixels_to_use(data: np.ndarray, maps: dict[str, np.ndarray]) -> np.ndarray:
    """Takes the mask out of `maps`, and the NaNs out of the others."""
    from ..calibration import missing

    seen: np.ndarray = np.ones(data.shape, bool) & (maps.pop("mask", 1) != 0)
    if "gain" in maps and (bad := missing.bad_gains(maps["gain"])).any():
        note(f"The gain is not a positive number at {int(bad.sum())} pixels, which are masked.")
        seen, maps["gain"] = seen & ~bad, np.where(bad, np.median(maps["gain"][~bad]), maps["gain"])
    for name, values in ({"data": data} | maps).items():
        if values.ndim and (gaps := np.isnan(values) & seen).any():
            note(f"The {name} is NaN at {int(gaps.sum())} pixels, which are masked.")
            seen &= ~gaps
    for name, values in maps.items():
        maps[name] = np.where(np.isnan(values), name == "gain", values) if values.ndim else values
    return seen
