"""NumPy's .npy and .npz, and MATLAB's .mat."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from . import hdf5
from .image import Image, Request, Unreadable

MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint", "sparse")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    reader = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = reader(file)
    return shape, dtype


def read_npy(path: Path, request: Request) -> Image:
    """Never unpickles."""
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.kind not in "biuf":
        raise Unreadable(f"it holds {dtype} values, not real numbers")
    request.only(shape)
    return Image(np.load(path, "r" if request.lazy else None, allow_pickle=False), "npy")


def read_npz(path: Path, request: Request) -> Image:
    """One array, by name."""
    shapes = {}
    with zipfile.ZipFile(path) as file:
        for name in (name for name in file.namelist() if name.endswith(".npy")):
            with file.open(name) as member:
                shape, dtype = _npy_header(member)
            if dtype.kind in "biuf":
                shapes[name.removesuffix(".npy")] = shape
    with np.load(path, allow_pickle=False) as arrays:
        return Image(arrays[request.pick(shapes)], "npz")


def read_mat(path: Path, request: Request) -> Image:
    """One variable. MATLAB stacks images along its third axis, which becomes the first."""
    import h5py
    from scipy import io

    if h5py.is_hdf5(path):  # version 7.3
        array = hdf5.read(path, request).array.T
    else:
        listed = io.whosmat(path, appendmat=False)
        name = request.pick(
            {n: shape for n, shape, kind in listed if kind.startswith(MATLAB_NUMBERS)}
        )
        array = io.loadmat(path, variable_names=[name], appendmat=False)[name]
        array = array.toarray() if hasattr(array, "toarray") else array
    return Image(np.moveaxis(array, (0, 1), (-2, -1)), "mat")


def write_npy(path: Path, array: np.ndarray, like: Image) -> None:
    """The array alone."""
    np.save(path, array)


def write_npz(path: Path, array: np.ndarray, like: Image) -> None:
    """As the array `image`."""
    np.savez(path, image=array)


def write_mat(path: Path, array: np.ndarray, like: Image) -> None:
    """As the variable `image`."""
    from scipy import io

    io.savemat(path, {"image": np.moveaxis(array, (-2, -1), (0, 1))})
