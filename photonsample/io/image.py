"""An array from a file, with what the file says about it."""

import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..support import memory

LIMIT = 2**30  # values in one array


class Unreadable(ValueError):
    """Why a file cannot be read, as a clause to follow its name."""


@dataclass(frozen=True)
class Lazy:
    """An array in a file, which is indexed by one slice for each axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        return self.read(window)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def squeeze(self, axis: int) -> "Lazy":
        """Without an axis of length 1."""
        return Lazy(
            self.shape[:axis] + self.shape[axis + 1 :],
            self.dtype,
            lambda window: self.read((*window[:axis], slice(1), *window[axis:])).squeeze(axis),
        )


@dataclass
class Image:
    """`axes` has a letter for each axis: T, C, Z, Y, X, P for positions, or Q if it is unknown.

    `sizes` has a pixel's size along those of Z, Y and X that are stated, in `unit`: "µm", "deg" or
    None. `metadata` is what a writer needs.
    """

    array: Any  # NumPy's, or on request a `Lazy` one
    format: str
    axes: str = ""
    sizes: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    suffix: str = ""  # for outputs
    # If this is another grid than the file's: the file, and in its pixels, ours and our corner.
    drawn_on: "tuple[Image, np.ndarray, np.ndarray] | None" = None
    interval: float | None = None  # between time points, in seconds

    def spacing(self, axes: str) -> tuple[float, ...] | None:
        """The sizes along these axes, if all are stated."""
        return tuple(self.sizes[a] for a in axes) if set(axes) <= self.sizes.keys() else None


@dataclass(frozen=True)
class Binning:
    """How to count events: on a `grid` or in pixels of that size, or else on `fallback`'s grid."""

    grid: Image | float | None = None
    energy: str | None = None
    fallback: Image | None = None

    def is_asked_for(self) -> bool:
        """Whether the user expects an event list."""
        return self.grid is not None or self.energy is not None


@dataclass(frozen=True)
class Request:
    """Which array is wanted. `vet` sees its shape before anything is allocated, and may raise."""

    key: str | None = None
    vet: Callable[[Sequence[int]], None] = lambda shape: None
    binning: Binning = Binning()
    lazy: bool = False  # the array may stay in its file, and be of any size
    histograms: bool = False  # whether photons' arrival times are kept, as a last axis H

    def _check_size(self, shape: Sequence[int]) -> None:
        if self.lazy:
            return
        count = math.prod(int(n) for n in shape)
        self.vet(shape)
        if count > LIMIT:
            raise Unreadable(
                f"its header claims shape {tuple(shape)}, over the limit of 2^30 values"
            )
        if 16 * count > memory.available():
            raise Unreadable(f"an array of shape {tuple(shape)} does not fit in memory")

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
        return replace(self, key=key)


def extra_package(name: str) -> Any:
    """Import the reader of a format that the base install leaves out."""
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise Unreadable(
            f"its format needs the package {package}. Install that, or photonsample's extra "
            "called formats"
        ) from None


def unpacked(stored: Any, fills: list[Any], scale: Any = 1, zero: Any = 0) -> Any:
    """The values that stored numbers stand for, with NaN at those that mark missing data."""
    if isinstance(stored, Lazy | np.memmap) and stored.ndim and (fills or (scale, zero) != (1, 0)):
        return Lazy(
            stored.shape, stored.dtype, lambda w: unpacked(np.array(stored[w]), fills, scale, zero)
        )
    array = stored
    if (scale, zero, stored.dtype.str[1:]) == (1, 2**63, "i8"):  # too long for float64
        array = stored.astype(np.int64).view(np.uint64) ^ np.uint64(2**63)
    elif scale != 1 or zero != 0:
        array = stored * np.float64(scale) + np.float64(zero)
    numbers = [fill for fill in fills if isinstance(fill, int | float | np.number)]
    # A fill value is often written with more digits than the data has.
    marks = np.array(numbers, stored.dtype if stored.dtype.kind == "f" else None)
    if numbers and (missing := np.isin(stored, marks)).any():
        array = np.where(missing, np.nan, array)
    return array


def without_alpha(array: np.ndarray) -> np.ndarray:
    """From a last axis of grey and alpha, RGB or RGBA. It goes too, unless there is colour."""
    if array.shape[-1] in (2, 4):
        array, alpha = array[..., :-1], array[..., -1]
        if alpha.min() != alpha.max() or not alpha.any():
            raise Unreadable("it has transparent pixels. Save it without alpha, and give a mask")
    grey = np.array_equal(array, np.broadcast_to(array[..., :1], array.shape), equal_nan=True)
    return array[..., 0] if grey else array
