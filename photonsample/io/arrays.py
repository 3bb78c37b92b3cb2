"""NumPy's .npy and .npz, MATLAB's .mat, and HDF5."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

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
    return Image(np.load(path, allow_pickle=False), "npy")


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
        array = read_hdf5(path, request).array.T
    else:
        listed = io.whosmat(path, appendmat=False)
        name = request.pick(
            {n: shape for n, shape, kind in listed if kind.startswith(MATLAB_NUMBERS)}
        )
        array = io.loadmat(path, variable_names=[name], appendmat=False)[name]
        array = array.toarray() if hasattr(array, "toarray") else array
    return Image(np.moveaxis(array, (0, 1), (-2, -1)), "mat")


def read_hdf5(path: Path, request: Request) -> Image:
    """One dataset, by its path in the file."""
    import h5py

    shapes = {}

    def note(name: str, item: Any) -> None:
        numbers = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.shape
        if numbers and not name.startswith("#") and item.attrs.get("MATLAB_class") != b"char":
            shapes[name] = item.shape

    with h5py.File(path, "r") as file:
        file.visititems(note)
        dataset = file[request.named(request.key and request.key.lstrip("/")).pick(shapes)]
        if dataset.external or dataset.is_virtual:
            raise Unreadable("its data is stored in other files. Copy the data into it")
        sizes = dataset.attrs.get("element_size_um")  # the convention of Fiji and ilastik
        array = dataset[()]
    if sizes is None:
        return Image(array, "hdf5")
    spacing = tuple(map(float, sizes)) if array.ndim == np.size(sizes) == 3 else None
    return Image(array, "hdf5", "volume" if spacing else None, spacing, {"element_size_um": sizes})


def write_npy(path: Path, array: np.ndarray, like: Image) -> None:
    """The array alone."""
    np.save(path, array)


def write_npz(path: Path, array: np.ndarray, like: Image) -> None:
    """As the array `image`."""
    np.savez(path, image=array)


def write_mat(path: Path, array: np.ndarray, like: Image) -> None:
    """As the variable `image`."""
    from scipy import io

    io.savemat(path, {"image": np.moveaxis(array, 0, -1) if array.ndim == 3 else array})


def write_hdf5(path: Path, array: np.ndarray, like: Image) -> None:
    """As the dataset `image`."""
    import h5py

    with h5py.File(path, "w") as file:
        file.create_dataset("image", data=array).attrs.update(like.metadata)
