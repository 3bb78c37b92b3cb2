"""Images in and out of files."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from . import tiff
from .formats import FORMATS, identify, output_suffix
from .image import Binning, Image, Request, Unreadable

__all__ = ["FORMATS", "Binning", "Image", "load", "read_image", "save"]
LAZY = ("fits", "tiff", "npy", "hdf5", "zarr")  # the formats that can be read in parts
FilePath = str | os.PathLike[str]


def is_zarr(path: FilePath) -> bool:
    """Whether this folder is one array, and not a set of files."""
    return any(Path(path, name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def split_key(name: str) -> tuple[Path, str | None]:
    """FILE:KEY or FILE[KEY], unless that is itself the name of a file."""
    if not os.path.exists(name):
        for match in re.finditer(r"[:\[]", name):
            if os.path.isfile(name[: match.start()]) or is_zarr(name[: match.start()]):
                path, key = Path(name[: match.start()]), name[match.end() :]
                return path, key.removesuffix("]") if match[0] == "[" else key
    return Path(name), None


def load(
    name: FilePath,
    key: str | int | None = None,
    vet: Callable[[Sequence[int]], None] = Request.vet,
    binning: Binning = Request.binning,
    lazy: bool = False,
    histograms: bool = False,
) -> Image:
    """Read a file with its metadata. `vet` may refuse the array's shape before it is read."""
    path, key = split_key(os.fspath(name)) if key is None else (Path(name), str(key))
    if not path.is_file() and not is_zarr(path):
        raise FileNotFoundError(
            f"Cannot read {path}: {'it is a folder' if path.is_dir() else 'no such file'}."
        )
    kind = "a known format"
    try:
        kind = identify(path)
        image = FORMATS[kind].read(
            path, Request(key, vet, binning, lazy and kind in LAZY, histograms)
        )
    except (PermissionError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        cause = " ".join(str(error).split()).rstrip(".")
        if not isinstance(error, Unreadable):
            cause = f"it is truncated, damaged or not {kind.upper()} ({cause[:150]})"
        raise ValueError(f"Cannot read {path}: {cause}.") from error
    array = image.array
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise ValueError(
            f"Cannot read {path}: it holds {array.dtype} of shape {array.shape}, not an image."
        )
    if binning.is_asked_for() and not image.metadata.get("events"):
        raise ValueError(f"{path} is an image. Binning and an energy range are for event lists.")
    axes = image.axes or "YX"[-array.ndim :].rjust(array.ndim, "Q")
    while array.ndim > 2 and 1 in array.shape:
        spare = array.shape.index(1)
        array, axes = array.squeeze(spare), axes[:spare] + axes[spare + 1 :]
    image.array = array if lazy else np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    image.axes, image.suffix = axes, output_suffix(path, image)
    return image


def read_image(
    path: FilePath,
    key: str | int | None = None,
    *,
    bin: float | FilePath | None = None,
    energy: str | None = None,
) -> np.ndarray:
    """The numbers in a file of any format that docs/files.md lists, never rescaled.

    `key` picks an array, where there are several. Axes of length 1 beyond two are dropped.
    A FITS event list is counted in pixels of the size `bin`, or on the grid of the file `bin`,
    within an `energy` range such as "0.5keV:7keV".
    """
    return load(path, key, binning=binning_of(bin, energy)).array


def binning_of(bin: float | FilePath | None, energy: str | None) -> Binning:
    """From a pixel size, or the name of a file whose grid is to be used."""
    return Binning(load(bin) if isinstance(bin, str | os.PathLike) else bin, energy)


def save(path: Path, array: np.ndarray, like: Image) -> None:
    """Write an image in the format of another, with its axes and coordinates."""
    (FORMATS[like.format].write or tiff.write)(path, array, like)
