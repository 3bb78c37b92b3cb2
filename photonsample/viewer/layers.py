"""From napari's layers to the library's images, where the viewer shows them."""

from typing import Any

import numpy as np
from scipy import ndimage

from .. import io
from ..io import units


def finest(layer: Any) -> np.ndarray:
    """The data, or the first level of a pyramid."""
    return np.asarray(layer.data[0] if layer.multiscale else layer.data)


def _units(layer: Any) -> list[str]:
    """A scale with no unit is taken to be in µm, as napari's readers give it."""
    stated = [str(unit) for unit in getattr(layer, "units", ["pixel"] * layer.ndim)]
    plain = set(stated) == {"pixel"} and all(size == 1 for size in layer.scale)
    return ["" if plain else "um" if unit == "pixel" else unit for unit in stated]


def image_of(layer: Any, axes: str) -> io.Image:
    """With the size of its voxels, if it has one."""
    stated = zip(axes, layer.scale, _units(layer), strict=False)
    sizes: dict[str, Any] = {a: (size, unit) for a, size, unit in stated if a in "ZYX" and unit}
    return io.Image(finest(layer), "npy", axes, *units.common(sizes))


def _to_world(layer: Any, axes: list[int]) -> np.ndarray:
    """The affine matrix along some of its axes, in µm where it has units."""
    microns = [units.common({"X": (1, unit)})[0]["X"] for unit in _units(layer)]
    points = np.r_[np.eye(layer.ndim)[axes], np.zeros((1, layer.ndim))]
    *steps, origin = (np.multiply(layer.data_to_world(p), microns)[axes] for p in points)
    return np.r_[np.c_[np.transpose(steps - origin), origin], np.eye(len(axes) + 1)[-1:]]


def labels_on(labels: Any, layer: Any, axes: list[int]) -> np.ndarray:
    """The labels that lie over each pixel of an image layer, along these axes of it."""
    values, shape = finest(labels), finest(layer).shape
    if values.ndim == layer.ndim > len(axes):  # drawn on one frame or channel, and meant for all
        own, spare = axes, tuple(set(range(layer.ndim)) - set(axes))
        values = values.max(spare).transpose(np.argsort(np.argsort(axes)))
    else:
        own, axes = list(range(values.ndim)), axes[-values.ndim :]
    if len(own) != len(axes):
        raise ValueError("The labels have more axes than one image.")
    matrix = np.linalg.solve(_to_world(labels, own), _to_world(layer, axes))
    wanted = tuple(shape[axis] for axis in axes)
    moved = ndimage.affine_transform(
        values, matrix, output_shape=wanted, order=0, mode="grid-constant"
    )
    if not moved.any():
        raise ValueError("No label lies over the image.")
    return np.asarray(moved)
