"""Images in and out of files."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from . import arrays, fits, png, text, tiff
from .image import Image, Request, Unreadable

# For each format: its suffixes, reader and writer. A PNG cannot hold the results' real numbers.
FORMATS = {
    "fits": (
        (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz", ".fz"),
        fits.read,
        fits.write,
    ),
    "tiff": ((".tif", ".tiff", ".btf"), tiff.read, tiff.write),
    "png": ((".png",), png.read, tiff.write),
    "npy": ((".npy",), arrays.read_npy, arrays.write_npy),
    "npz": ((".npz",), arrays.read_npz, arrays.write_npz),
    "mat": ((".mat",), arrays.read_mat, arrays.write_mat),
    "hdf5": ((".h5", ".hdf5", ".hdf", ".he5"), arrays.read_hdf5, arrays.write_hdf5),
    "text": ((".txt", ".csv", ".tsv", ".dat", ".asc"), text.read, text.write),
}

__all__ = ["Image", "load", "read_image", "save"]


def split_key(name: str) -> tuple[Path, str | None]:
    """FILE:KEY or FILE[KEY], unless that is itself the name of a file."""
    if not os.path.exists(name):
        for match in re.finditer(r"[:\[]", name):
            if os.path.isfile(name[: match.start()]):
                path, key = Path(name[: match.start()]), name[match.end() :]
                return path, key.removesuffix("]") if match[0] == "[" else key
    return Path(name), None


def load(
    name: str | os.PathLike[str],
    key: str | int | None = None,
    vet: Callable[[Sequence[int]], None] = Request.vet,
) -> Image:
    """Read a file with its metadata. `vet` may refuse the array's shape before it is read."""
    path, key = split_key(os.fspath(name)) if key is None else (Path(name), str(key))
    if not path.is_file():
        raise FileNotFoundError(
            f"Cannot read {path}: {'it is a folder' if path.is_dir() else 'no such file'}."
        )
    kind = next((k for k, (ends, *_) in FORMATS.items() if path.name.lower().endswith(ends)), None)
    if kind is None:
        known = ", ".join(ends[0] for ends, *_ in FORMATS.values())
        raise ValueError(
            f"Cannot read {path}: unknown suffix {path.suffix!r}. Use one of {known}, .csv."
        )
    if path.stat().st_size == 0:
        raise ValueError(f"Cannot read {path}: the file is empty.")
    try:
        image = FORMATS[kind][1](path, Request(key, vet))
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
    while array.ndim > 2 and 1 in array.shape:
        array = array.squeeze(array.shape.index(1))
    image.array = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    image.suffix = _output_suffix(path, kind)
    return image


def _output_suffix(path: Path, kind: str) -> str:
    if kind == "tiff" and ".ome." in path.name.lower():
        return ".ome.tif"
    return (
        path.suffix.lower() if kind == "text" else FORMATS["tiff" if kind == "png" else kind][0][0]
    )


def read_image(path: str | os.PathLike[str], key: str | int | None = None) -> np.ndarray:
    """The numbers in a FITS, TIFF, PNG, NumPy, MATLAB, HDF5 or text file, never rescaled.

    `key` picks an array, where there are several. Axes of length 1 beyond two are dropped.
    """
    return load(path, key).array


def save(path: Path, array: np.ndarray, like: Image) -> None:
    """Write an image in the format of another, with its coordinates."""
    FORMATS[like.format][2](path, array, like)
