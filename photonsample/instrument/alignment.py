"""One grid for several observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import io
from ..io import sky
from .reprojection import local_map
from .setup import Setup, note

TOLERANCE = 0.1  # pixels


@dataclass(frozen=True)
class Place:
    """The size of an observation's pixels, and where its first corner is, in those of a grid.

    One that is turned or distorted has the `corners` of all its pixels, shaped (2, rows, columns).
    """

    pixel: np.ndarray
    offset: np.ndarray
    corners: np.ndarray | None = None

    def span(self, shape: tuple[int, ...]) -> np.ndarray:
        """Where it starts and ends along each axis."""
        if self.corners is None:
            return np.array([self.offset, self.offset + self.pixel * shape])
        return np.array([self.corners.min((1, 2)), self.corners.max((1, 2))])

    def on(self, size: np.ndarray, corner: np.ndarray) -> "Place":
        """The same, on a grid whose pixels have this size and start at this corner."""
        corners = None if self.corners is None else ((self.corners.T - corner) / size).T
        return Place(_tidy(self.pixel / size), _tidy((self.offset - corner) / size), corners)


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
    starts, ends = np.stack([p.span(shape) for p, shape in zip(places, shapes, strict=True)], 1)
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
    places = [place.on(size, corner) for place in places]
    if shape == shapes[0] and (size == 1).all():
        return Grid(shape, places, sources[0])
    note(f"The image has shape {shape}, and pixels {size[-1]:.3g} times the first file's in size.")
    if any(place.corners is not None for place in places):
        note("The files are turned against each other. Where none has data, the prior fills in.")
    return Grid(shape, places, _moved(sources[0], shape, size, corner - first))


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
        place = _by_wcs(setup.data, shape[-2:], *systems)
        if place.corners is not None and len(shape) == 2:
            return place
        if place.corners is not None:
            raise ValueError(f"{setup.data} is a volume that is turned against the first file.")
        pixel[-2:], offset[-2:] = place.pixel, place.offset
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


def _by_wcs(name: str, shape: tuple[int, ...], own: object, first: object) -> Place:
    from astropy.wcs.utils import pixel_to_pixel

    def mapped(places: Sequence[np.ndarray]) -> np.ndarray:
        return np.array(pixel_to_pixel(own, first, places[1] - 0.5, places[0] - 0.5))[::-1] + 0.5

    corners = np.meshgrid(*(np.linspace(0, n, 5) for n in shape), indexing="ij")
    there = mapped(corners)
    if (
        not np.isfinite(there).all()
        or np.abs(there).min((1, 2)).max() > 30 * max(shape) * np.ptp(there[0]) / shape[0]
    ):
        raise ValueError(f"{name} does not overlap the first file.")
    lines = [np.polyfit(a.ravel(), b.ravel(), 1) for a, b in zip(corners, there, strict=True)]
    misses = [np.polyval(line, a) - b for line, a, b in zip(lines, corners, there, strict=True)]
    finest = min(1, *(abs(line[0]) for line in lines))
    if np.abs(misses).max() > TOLERANCE * finest or min(line[0] for line in lines) <= 0:
        every = mapped(list(np.indices(np.add(shape, 1).tolist())))
        size = abs(np.linalg.det(local_map(every))) ** 0.5
        return Place(np.full(2, 1.0 if abs(size - 1) < 0.02 else size), every[:, 0, 0], every)
    return Place(*np.transpose(lines))


def _moved(
    source: io.Image, shape: tuple[int, ...], size: np.ndarray, corner: np.ndarray
) -> io.Image:
    blank = np.broadcast_to(
        0, [dict(zip("XYZ", shape[::-1], strict=False)).get(a, 1) for a in source.axes]
    )
    source = replace(source, array=blank, drawn_on=(source, size, corner))
    factors = dict(zip("XYZ", size[::-1], strict=False))
    sizes = {axis: value * factors.get(axis, 1) for axis, value in source.sizes.items()}
    if source.format == "fits":
        header = sky.regridded(source.metadata["header"], list(size[::-1]), list(corner[::-1]))
        return replace(source, sizes=sizes, metadata=source.metadata | {"header": header})
    if source.suffix in (".tif", ".ome.tif", ".nii", ".mrc"):  # a fresh description
        suffix = source.suffix if source.suffix == ".tif" else ".ome.tif"
        return replace(source, format="tiff", sizes=sizes, metadata={}, suffix=suffix)
    return replace(source, sizes=sizes)
