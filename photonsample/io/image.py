"""An array from a file, with what the file says about it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..support import memory

LIMIT = 2**30  # values in one array


class Unreadable(ValueError):
    """Why a file cannot be read, as a clause to follow its name."""


@dataclass
class Image:
    """`stack` is "volume" or "frames" if the metadata says which a third axis is.

    `spacing` is the size of a pixel along each axis, and `metadata` what a writer needs.
    """

    array: np.ndarray
    format: str
    stack: str | None = None
    spacing: tuple[float, ...] | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    suffix: str = ""  # for outputs


@dataclass(frozen=True)
class Request:
    """Which array is wanted. `vet` sees its shape before anything is allocated, and may raise."""

    key: str | None = None
    vet: Callable[[Sequence[int]], None] = lambda shape: None

    def _check_size(self, shape: Sequence[int]) -> None:
        count = math.prod(int(n) for n in shape)
        if count > LIMIT:
            raise Unreadable(
                f"its header claims shape {tuple(shape)}, over the limit of 2^30 values"
            )
        if 16 * count > memory.available():
            raise Unreadable(f"an array of shape {tuple(shape)} does not fit in memory")
        self.vet(shape)

    def only(self, shape: Sequence[int]) -> None:
        """Accept a file's one, unnamed array."""
        if self.key is not None:
            raise Unreadable(
                f"it holds one array with no name, so there is no {self.key!r} to pick"
            )
        self._check_size(shape)

    def pick(self, shapes: Mapping[str, Sequence[int]]) -> str:
        """Accept one of a file's named arrays, and return its name."""
        images = [name for name, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
        listed = ", ".join(f"{name!r} {tuple(shapes[name])}" for name in images[:12])
        if not images:
            raise Unreadable("it holds no array of numbers")
        if self.key is not None and self.key not in shapes:
            raise Unreadable(f"it has no array {self.key!r}. It holds {listed}")
        if self.key is None and len(images) > 1:
            raise Unreadable(
                f"it holds {len(images)} arrays: {listed}. Pick one by adding :{images[0]} to the "
                "file's name, or with key="
            )
        name = images[0] if self.key is None else self.key
        self._check_size(shapes[name])
        return name

    def named(self, key: str | None) -> "Request":
        """The same request, with the key in the file's own spelling."""
        return Request(key, self.vet)


def grey(array: np.ndarray) -> np.ndarray:
    """One channel of a picture whose last axis is grey and alpha, RGB or RGBA."""
    if array.shape[-1] in (2, 4):
        array, alpha = array[..., :-1], array[..., -1]
        if alpha.min() != alpha.max() or not alpha.any():
            raise Unreadable("it has transparent pixels. Save it without alpha, and give a mask")
    if (array != array[..., :1]).any():
        raise Unreadable(
            "it is in colour. Save each channel as a grey image, or as frames of a stack"
        )
    return array[..., 0]
