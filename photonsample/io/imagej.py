"""ImageJ's regions: one .roi file, or a RoiSet.zip of them."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .ds9 import Area, Shape
from .figures import polygon

AREAS = ("POLYGON", "RECT", "OVAL", "FREEHAND", "TRACED")


def is_roi_file(path: Path) -> bool:
    """By its suffix."""
    return path.suffix.lower() in (".roi", ".zip")


def _area(roi: Any) -> Area:
    """ImageJ counts from the corner of the first pixel, and we count from its centre."""
    if roi.roitype.name in ("RECT", "OVAL") and not roi.composite:
        exact = roi.subpixelrect and roi.widthd > 0
        start = np.array((roi.xd, roi.yd) if exact else (roi.left, roi.top)) - 0.5
        size = np.array(
            (roi.widthd, roi.heightd) if exact else (roi.right - roi.left, roi.bottom - roi.top)
        )
        arc = size if roi.roitype.name == "OVAL" else np.minimum(roi.rounded_rect_arc_size, size)

        def test(z: np.ndarray) -> np.ndarray:
            beyond = np.abs(np.c_[z.real, z.imag] - start - size / 2) - (size - arc) / 2
            return np.asarray(np.square(beyond.clip(0) / (arc / 2 + 1e-9)).sum(1) <= 1)

        return Area(test, np.array([start, start + size]))
    paths = [np.asarray(path, float) - 0.5 for path in roi.coordinates(multi=True)]
    every = np.concatenate(paths)
    return Area(
        lambda z: np.logical_xor.reduce([polygon(path @ [1, 1j], z) for path in paths]),
        np.array([every.min(0), every.max(0)]),
    )


def read(path: Path) -> list[Shape]:
    """Those that have an area, in the file's order."""
    import roifile

    try:
        if path.suffix.lower() == ".roi":
            found = {path.stem: path.read_bytes()}
        else:
            with zipfile.ZipFile(path) as file:  # macOS adds a hidden twin of each
                names = [n for n in file.namelist() if Path(n).match("[!.]*.[rR][oO][iI]")]
                found = {name[:-4]: file.read(name) for name in names}
        rois = {name: roifile.ImagejRoi.frombytes(content) for name, content in found.items()}
    except OSError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise ValueError(
            f"Cannot read {path}: it does not hold ImageJ's regions ({error})."
        ) from None
    shapes = []
    for name, roi in rois.items():
        if roi.roitype.name in AREAS and roi.subtype.name not in ("TEXT", "IMAGE"):
            shapes.append(Shape(roi.name or Path(name).name, _area(roi)))
        else:
            warnings.warn(f"{path}: {roi.name or name} has no area, and is left out.", stacklevel=2)
    return shapes
