"""DS9 region files."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import sky, text
from .image import Image

FRAME = re.compile(r"^\s*(image|physical|fk[45]|icrs|galactic|ecliptic|[jb]\d{4})\b", re.I)
FIGURE = re.compile(r"^\s*[+-]?\s*(circle|ellipse|box|polygon|annulus|point|line|\w*panda)\b", re.I)


class Shape(NamedTuple):
    """A figure in coordinates that `scale` and `zero` turn into those of pixels."""

    name: str
    included: bool
    figure: Any
    scale: np.ndarray
    zero: np.ndarray


def _statements(content: bytes) -> list[str]:
    lines = text.decode(content).splitlines()
    return [part for line in lines for part in re.split(r";(?![^{]*})", line)]


def is_region_file(path: Path) -> bool:
    """By its suffix or its first lines."""
    if path.suffix.lower() == ".reg" or not path.is_file():
        return path.suffix.lower() == ".reg"
    with path.open("rb") as file:
        head = file.read(2048).decode("latin-1")
    return "Region file format" in head or any(map(FIGURE.match, re.split("[\n;]", head)))


def _physical(header: Any) -> tuple[np.ndarray, np.ndarray]:
    """The map from physical to image coordinates, which both count from 1."""
    scale, zero = np.ones(2), np.zeros(2)
    for i in (1, 2):
        if f"LTM{i}_{i}" in header or f"LTV{i}" in header:
            scale[i - 1], zero[i - 1] = header.get(f"LTM{i}_{i}", 1), header.get(f"LTV{i}", 0)
        elif f"CDELT{i}P" in header:
            scale[i - 1] = 1 / header[f"CDELT{i}P"]
            zero[i - 1] = header[f"CRPIX{i}P"] - header[f"CRVAL{i}P"] * scale[i - 1]
    return scale, zero + scale - 1


def read(path: Path, like: Image | None) -> list[Shape]:
    """Every figure that has an area. One that cannot be read is an error, and is never skipped."""
    from regions import Regions, SkyRegion

    shapes, frame = list[Shape](), "physical"  # DS9's default
    for statement in _statements(path.read_bytes()):
        if match := FRAME.match(statement):
            frame = match[1].lower()
            continue
        if re.match(r"\s*(#|global\b|$)", statement):
            continue
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                system = frame.replace("physical", "image")
                figures = Regions.parse(f"{system}\n{statement}", format="ds9")
        except (ValueError, TypeError, IndexError):
            figures = []
        if not len(figures):
            raise ValueError(
                f"Cannot read {path}: {statement[:60]!r} is not a region that we know."
            )
        header = like.metadata.get("header", {}) if like and frame == "physical" else {}
        for figure in figures:
            name = str(figure.meta.get("text") or f"region {len(shapes) + 1}")
            if isinstance(figure, SkyRegion):
                if like is None or (wcs := sky.wcs_of(like)) is None:
                    raise ValueError(f"{path} is in sky coordinates, and the image has none.")
                figure = figure.to_pixel(wcs)
            if not figure.area:
                warnings.warn(f"{path}: {name} has no area, and is left out.", stacklevel=2)
                continue
            included, figure.meta["include"] = bool(figure.meta.get("include", True)), True
            shapes.append(Shape(name, included, figure, *_physical(header)))
    return shapes


def _inside(shape: Shape, size: tuple[int, ...]) -> np.ndarray:
    from regions import PixCoord

    box = shape.figure.bounding_box
    ends = np.sort(
        np.array([[box.ixmin - 1, box.iymin - 1], [box.ixmax, box.iymax]]) * shape.scale
        + shape.zero,
        0,
    )
    (left, top), (right, bottom) = np.clip(
        [np.floor(ends[0]), np.ceil(ends[1]) + 1], 0, size[::-1]
    ).astype(int)
    y, x = (values.ravel() for values in np.mgrid[top:bottom, left:right])
    own = (np.array([x, y]).T - shape.zero) / shape.scale
    return np.asarray((y * size[1] + x)[shape.figure.contains(PixCoord(*own.T))])


def pixels(shapes: list[Shape], size: tuple[int, ...]) -> list[np.ndarray]:
    """The flat indices of the pixels whose centres lie in each shape, and in no excluded one."""
    holes = [_inside(shape, size) for shape in shapes if not shape.included]
    gone = np.concatenate([np.zeros(0, int), *holes])
    return [np.setdiff1d(_inside(shape, size), gone) for shape in shapes if shape.included]
