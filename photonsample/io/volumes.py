"""MRC, NIfTI and Zarr."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from . import units
from .image import Image, Lazy, Request, Unreadable, extra_package


def read_mrc(path: Path, request: Request) -> Image:
    """A volume, or a stack of images."""
    library = extra_package("mrcfile")
    with library.open(path, header_only=True) as file:
        request.only([int(file.header[name]) for name in ("nz", "ny", "nx")])
    with library.open(path) as file:
        array, header = np.array(file.data), file.header
        # Columns, rows and sections need not run along x, y and z.
        order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
        order = order if sorted(order) == [0, 1, 2] else [0, 1, 2]
        lengths = [float(file.voxel_size["xyz"[i]]) for i in order]
        axes = "TYX" if file.is_image_stack() else "TZYX"[-array.ndim :]
        kept = {name: header[name].copy() for name in ("origin", "nxstart", "nystart", "nzstart")}
    sizes = units.common({a: (n, "angstrom") for a, n in zip("XYZ", lengths, strict=True)})
    return Image(array, "mrc", axes, *sizes, {"order": order, "kept": kept})


def write_mrc(path: Path, array: np.ndarray, like: Image) -> None:
    """With the voxel size and the origin."""
    with extra_package("mrcfile").new(path, np.asarray(array, "f4")) as file:
        if like.axes == "TYX":
            file.set_image_stack()
        order = like.metadata["order"]
        file.voxel_size = tuple(1e4 * like.sizes.get("XYZ"[order.index(i)], 0) for i in range(3))
        places = {name: i + 1 for name, i in zip(("mapc", "mapr", "maps"), order, strict=True)}
        for name, value in (like.metadata["kept"] | places).items():
            file.header[name] = value


def read_nifti(path: Path, request: Request) -> Image:
    """With its axes reversed, so that x runs along a row."""
    library = extra_package("nibabel")
    with path.open("rb") as raw:
        packed = raw.read(2) == b"\x1f\x8b"
    with gzip.open(path) if packed else path.open("rb") as stream:
        kind = library.Nifti2Image if stream.read(8)[4:7] == b"n+2" else library.Nifti1Image
        stream.seek(0)
        file = kind.from_stream(stream)
        request.only(file.shape)
        array = np.asanyarray(file.dataobj).T
    unit, zooms = file.header.get_xyzt_units()[0], file.header.get_zooms()
    sizes = units.common({a: (n, unit) for a, n in zip("XYZ", zooms, strict=False)})
    axes = "CTZYX"[-array.ndim :].rjust(array.ndim, "Q")
    return Image(array, "nifti", axes, *sizes, {"file": file, "shape": array.shape})


def write_nifti(path: Path, array: np.ndarray, like: Image) -> None:
    """With the input's affine map."""
    source, shape = like.metadata["file"], like.metadata["shape"]
    # Axes of length 1 were dropped, and each of the others goes back to its own place.
    lengths, own = (
        dict(zip(like.axes[::-1], array.shape[::-1], strict=False)),
        "CTZYX"[-len(shape) :],
    )
    wanted = shape if array.size == np.prod(shape) else [lengths.get(a, 1) for a in own]
    values = array.reshape(wanted) if array.size == np.prod(wanted) else array
    image = type(source)(values.T, source.affine, source.header, dtype=np.float32)
    image.header["cal_min"] = image.header["cal_max"] = 0
    image.to_filename(path)


def _zarr_images(node: Any, name: str) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Each array by name, with its OME description. Of a pyramid, only the finest level."""
    if hasattr(node, "shape"):
        return {name: (node, {})}
    if pyramids := node.attrs.get("ome", node.attrs).get("multiscales"):
        return {name: (node[pyramids[0]["datasets"][0]["path"]], pyramids[0])}
    found: dict[str, tuple[Any, dict[str, Any]]] = {}
    for key, member in sorted(node.members()):
        found |= _zarr_images(member, f"{name}/{key}".lstrip("/"))
    return found


def read_zarr(path: Path, request: Request) -> Image:
    """One array, or one OME image."""
    root = extra_package("zarr").open(str(path), mode="r")
    key = request.key and request.key.strip("/")
    inside = key and not hasattr(root, "shape") and key in root
    images = _zarr_images(root[key], key or "") if inside else _zarr_images(root, "")
    array, about = images[request.named(key).pick({n: a.shape for n, (a, _) in images.items()})]
    if array.size and not array.nchunks_initialized and array.fill_value:
        raise Unreadable("none of its chunks has been written")
    listed = about.get("axes", "tczyx" if about else "")  # the first versions had all five
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    letters = "".join(
        a["name"].upper() if a["name"].upper() in tuple("TCZYX") else "Q" for a in axes
    )
    maps = [*about.get("coordinateTransformations", [])]
    maps += about["datasets"][0].get("coordinateTransformations", []) if about else []
    scales = [one["scale"] for one in maps if one["type"] == "scale"]
    steps = np.prod(scales, 0) if scales else [0] * len(axes)
    pairs = zip(letters, steps, axes, strict=True)
    sizes = units.common({a: (step, axis.get("unit")) for a, step, axis in pairs if a in "XYZ"})
    values = Lazy(array.shape, array.dtype, array.__getitem__) if request.lazy else array[...]
    return Image(values, "zarr", letters, *sizes)
