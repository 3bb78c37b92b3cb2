"""One grid for several observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import io
from ..io import sky
from .setup import Setup, note

TOLERANCE = 0.1  # pixels


@dataclass(frozen=True)
class Place:
    """The size of an observation's pixels, and where its first corner is, in those of a grid."""

    pixel: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True)
class Grid:
    """The image's grid, which holds every observation and has the finest of their pixels."""

    shape: tuple[int, ...]
    places: list[Place]
    like: io.Image  # the first file, with this grid's coordinates


def align(setups: Sequence[Setup], sources: Sequence[io.Image], shapes: Sequence[tuple]) -> Grid:
    """By --shift, by the WCS or the stated pixel sizes, or else pixel for pixel."""
    if len({len(shape) for shape in shapes}) > 1:
        raise ValueError(f"Images and volumes cannot be joined, as in the shapes {list(shapes)}.")
    shifted = any(setup.shift for setup in setups)
    pairs = zip(setups, sources, shapes, strict=True)
    places = [_place(*one, sources[0], shapes[0], shifted, i == 0) for i, one in enumerate(pairs)]
    starts = np.array([place.offset for place in places])
    ends = starts + [place.pixel * shape for place, shape in zip(places, shapes, strict=True)]
    meets = (np.minimum(ends[:, None], ends) - np.maximum(starts[:, None], starts) > 0.5).all(-1)
    linked = np.linalg.matrix_power(meets, len(meets))[0]
    if not linked.all():
        raise ValueError(f"{setups[int(linked.argmin())].data} does not overlap {setups[0].data}.")
    if setups[0].upsample < 1:
        raise ValueError(f"--upsample must be at least 1, not {setups[0].upsample}.")
    size = np.min([place.pixel for place in places], 0)
    size[-2:] /= np.where(np.array(shapes[0][-2:]) > 1, setups[0].upsample, 1)
    first = places[0].offset
    corner = first + np.floor((starts.min(0) - first) / size + 1e-3) * size
    shape = tuple(math.ceil(n - 1e-3) for n in (ends.max(0) - corner) / size)
    places = [Place(_tidy(p.pixel / size), _tidy((p.offset - corner) / size)) for p in places]
    if shape == shapes[0]:
        return Grid(shape, places, sources[0])
    note(f"The image has shape {shape}, and pixels {size[-1]:.3g} times the first file's in size.")
    return Grid(shape, places, _moved(sources[0], size, corner - first))


def _tidy(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values - values.round()) < 1e-4, values.round(), values)


def _place(
    setup: Setup,
    source: io.Image,
    shape: tuple[int, ...],
    first: io.Image,
    first_shape: tuple[int, ...],
    shifted: bool,
    is_first: bool,
) -> Place:
    """In the first file's pixels."""
    pixel, offset = np.ones(len(shape)), np.zeros(len(shape))
    own, other = (image.spacing("ZYX"[-len(shape) :]) for image in (source, first))
    if sized := bool(own and other and source.unit and source.unit == first.unit):
        pixel = np.divide(own or 1, other or 1)
    if setup.shift:
        if len(setup.shift) != len(shape):
            raise ValueError(f"--shift has {len(setup.shift)} values, for {len(shape)} axes.")
        offset = np.array(setup.shift)
    if shifted or is_first:
        return Place(pixel, offset)
    systems = [sky.wcs_of(image) for image in (source, first)]
    if None not in systems:
        pixel[-2:], offset[-2:] = _by_wcs(setup.data, shape[-2:], *systems)
    elif systems != [None, None]:
        raise ValueError("Only some of the files have sky coordinates. Give each a --shift.")
    elif np.abs(pixel * shape - first_shape).max() > TOLERANCE:
        raise ValueError(
            f"{setup.data} has shape {shape} and the first file {first_shape}, and no coordinates "
            "say how they lie. Give each a --shift."
        )
    else:
        note(f"{setup.data} is taken to show the same field{'' if sized else ', pixel for pixel'}.")
    return Place(pixel, offset)


def _by_wcs(name: str, shape: tuple[int, ...], own: object, first: object) -> tuple[list, list]:
    from astropy.wcs.utils import pixel_to_pixel

    corners = np.meshgrid(*(np.linspace(0, n, 5) for n in shape), indexing="ij")
    there = np.array(pixel_to_pixel(own, first, corners[1] - 0.5, corners[0] - 0.5))[::-1] + 0.5
    if (
        not np.isfinite(there).all()
        or np.abs(there).min((1, 2)).max() > 30 * max(shape) * np.ptp(there[0]) / shape[0]
    ):
        raise ValueError(f"{name} does not overlap the first file.")
    lines = [np.polyfit(a.ravel(), b.ravel(), 1) for a, b in zip(corners, there, strict=True)]
    misses = [np.polyval(line, a) - b for line, a, b in zip(lines, corners, there, strict=True)]
    finest = min(1, *(abs(line[0]) for line in lines))
    if np.abs(misses).max() > TOLERANCE * finest or min(line[0] for line in lines) <= 0:
        raise ValueError(
            f"{name} is rotated, flipped or distorted relative to the first file, or does not "
            "overlap it. Bin its events onto that file's grid, or use a Matrix in Python."
        )
    return [line[0] for line in lines], [line[1] for line in lines]


def _moved(source: io.Image, size: np.ndarray, corner: np.ndarray) -> io.Image:
    factors = dict(zip("XYZ", size[::-1], strict=False))
    sizes = {axis: value * factors.get(axis, 1) for axis, value in source.sizes.items()}
    if source.format == "fits":
        header = sky.regridded(source.metadata["header"], list(size[::-1]), list(corner[::-1]))
        return replace(source, sizes=sizes, metadata=source.metadata | {"header": header})
    if source.suffix in (".tif", ".ome.tif", ".nii", ".mrc"):  # a fresh description
        suffix = source.suffix if source.suffix == ".tif" else ".ome.tif"
        return replace(source, format="tiff", sizes=sizes, metadata={}, suffix=suffix)
    return replace(source, sizes=sizes)
