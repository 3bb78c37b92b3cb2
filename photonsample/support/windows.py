"""Cutting parts out of arrays, which may be in memory or in a file. Imports no PyTorch."""

from collections.abc import Callable
from typing import Any

import numpy as np

Window = tuple[list[slice], ...]  # for each axis, the stretches that are laid end to end
Cut = tuple[list[slice] | int, ...]  # of the first axes; a leading index drops its axis


def take(values: Any, window: Window, join: Callable[..., Any] = np.concatenate) -> Any:
    """An array with fewer axes than the window has its last ones. `join` may be `torch.cat`."""
    own = window[len(window) - len(values.shape) :]

    def block(chosen: tuple[slice, ...]) -> Any:
        if len(chosen) == len(own):
            return values[chosen]
        return join([block((*chosen, piece)) for piece in own[len(chosen)]], len(chosen))

    return block(())


def part_of(values: Any, window: Cut, axes: int, join: Callable[..., Any]) -> Any:
    """The same for a `Cut` of data with so many `axes`."""
    own: Any = (*window, *[[slice(None)]] * (axes - len(window)))[axes - values.ndim :]
    while own and isinstance(own[0], int):
        values, own = values[own[0]], own[1:]
    return take(values, own, join) if any(piece != [slice(None)] for piece in own) else values


def places(pieces: list[slice]) -> np.ndarray:
    """The indices that one axis of a window takes."""
    return np.concatenate([np.arange(piece.start, piece.stop) for piece in pieces])


def channels_last(shape: tuple[int, ...]) -> bool:
    """Whether an array looks like a picture with a few channels, and not like a stack."""
    return len(shape) == 3 and 1 < shape[2] <= 4 and min(shape[:2]) >= 4 * shape[2]
