"""HDF5, and the NeXus and netCDF 4 files that are built on it."""

import contextlib
import importlib
from pathlib import Path
from typing import Any

import numpy as np

from .image import Image, Lazy, Request, Unreadable, unpacked


def _is_image(name: str, item: Any) -> bool:
    numbers = hasattr(item, "dtype") and item.dtype.kind in "biuf" and item.shape
    if not numbers or name.startswith("#"):
        return False
    return (
        item.attrs.get("MATLAB_class") != b"char" and item.attrs.get("CLASS") != b"DIMENSION_SCALE"
    )


def _datasets(group: Any, prefix: str, met: set[Any]) -> dict[str, Any]:
    """Everything that links lead to, once each. A link that leads nowhere gives None."""
    found: dict[str, Any] = {}
    for name in group:
        item = group.get(name)
        if item is None:
            found[prefix + name] = None
        elif item not in met:
            met.add(item)
            if hasattr(item, "keys"):
                found |= _datasets(item, f"{prefix}{name}/", met)
            elif _is_image(prefix + name, item):
                found[prefix + name] = item
    return found


def _default(group: Any) -> str | None:
    """The dataset that a NeXus file names as its own."""
    path: list[str] = []
    while len(path) < 8 and (name := group.attrs.get("default", group.attrs.get("signal"))):
        path.append(name.decode() if isinstance(name, bytes) else str(name))
        if not hasattr(group := group.get(path[-1]), "keys"):
            return None if group is None else "/".join(path)
    return None


def _pick(file: Any, request: Request) -> Any:
    key = (request.key or _default(file) or "").lstrip("/")
    if key and key in file and _is_image(key, file.get(key)):
        return file[request.named(key).pick({key: file[key].shape})]
    found = _datasets(file, "", set())
    broken = [name for name, item in found.items() if item is None]
    shapes = {name: item.shape for name, item in found.items() if item is not None}
    for name in broken:  # without a key, it may be the very dataset that was meant
        if not key or f"{key}/".startswith(f"{name}/"):
            link = file.get(name, getlink=True)
            raise Unreadable(
                f"{name} links to {getattr(link, 'filename', link.path)}, which is missing"
            )
    return found[request.named(key or None).pick(shapes)]


def _require_whole(dataset: Any) -> None:
    import h5py

    if dataset.external:
        raise Unreadable("its data is stored in other files. Copy the data into it")
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        other = Path(dataset.file.filename).parent / source.file_name
        if source.file_name != "." and not other.is_file():  # HDF5 would fill the gap silently
            raise Unreadable(f"part of its data is in {source.file_name}, which is missing")
    filters = dataset.id.get_create_plist()
    for number, _, _, name in map(filters.get_filter, range(filters.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(number):
            label = name.decode(errors="replace").split(";")[0][:40]
            raise Unreadable(
                f"it is compressed with the filter {number} ({label}). The package hdf5plugin "
                "reads most such filters: pip install hdf5plugin"
            )


def _lazy(dataset: Any) -> Lazy:
    import h5py

    path, name = Path(dataset.file.filename).absolute(), dataset.name

    def read(window: tuple[slice, ...]) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name][window])

    return Lazy(dataset.shape, dataset.dtype, read)


def read(path: Path, request: Request) -> Image:
    """One dataset, by its path in the file."""
    import h5py

    with h5py.File(path, "r") as file:
        dataset = _pick(file, request)
        _require_whole(dataset)
        about = dataset.attrs
        sizes = about.get("element_size_um")  # the convention of Fiji and ilastik
        fills = [v for k in ("_FillValue", "missing_value") for v in np.ravel(about.get(k, []))]
        scale, zero = (
            np.ravel(about.get(k, v))[0] for k, v in (("scale_factor", 1), ("add_offset", 0))
        )
        stored = _lazy(dataset) if request.lazy else dataset[()]
        array = unpacked(stored, fills, scale, zero)
    if sizes is None:
        return Image(array, "hdf5")
    axes = "ZYX"[-array.ndim :].rjust(array.ndim, "Q") if np.size(sizes) == 3 else ""
    by_axis = dict(zip("XYZ", map(float, np.ravel(sizes)[::-1]), strict=False))
    return Image(array, "hdf5", axes, by_axis, "µm", {"element_size_um": sizes})


def write(path: Path, array: np.ndarray, like: Image) -> None:
    """As the dataset `image`."""
    import h5py

    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("image", data=array)
        if like.sizes:
            dataset.attrs["element_size_um"] = [like.sizes[a] for a in "ZYX" if a in like.sizes]
