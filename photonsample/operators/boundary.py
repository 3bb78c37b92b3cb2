"""Extend an image past its border, and the adjoint of that."""

from collections.abc import Iterator

import torch
from torch import Tensor

BOUNDARIES = ("periodic", "reflect", "zero")


def _pieces(size: int, before: int, after: int, boundary: str) -> Iterator[tuple[int, int, bool]]:
    """Start, length and direction of the stretches that tile the extended axis."""
    position = -before
    while position < size + after:
        tile, start = position // size, position % size
        length = min(size - start, size + after - position)
        mirrored = boundary == "reflect" and tile % 2 == 1
        yield (size - start - length if mirrored else start), length, mirrored
        position += length


def extend(x: Tensor, axis: int, before: int, after: int, boundary: str) -> Tensor:
    """Add pixels at both ends of an axis. "reflect" repeats the edge pixel, as SciPy's does."""
    if before == after == 0:
        return x
    if torch.compiler.is_compiling() and _pays_for_launches(x):
        return _by_index(x, axis, before, after, boundary)
    if boundary == "zero":
        shape = list(x.shape)
        shape[axis] = before + after
        zeros = x.new_zeros(shape)
        return torch.cat(
            [zeros.narrow(axis, 0, before), x, zeros.narrow(axis, before, after)], axis
        )
    parts = []
    for start, length, mirrored in _pieces(x.shape[axis], before, after, boundary):
        part = x.narrow(axis, start, length)
        parts.append(part.flip(axis) if mirrored and length > 1 else part)
    return torch.cat(parts, axis)


def _pays_for_launches(x: Tensor) -> bool:
    """A CPU does not, and there `_by_index` makes a compiled step three times as slow."""
    return not x.is_cpu


def _by_index(x: Tensor, axis: int, before: int, after: int, boundary: str) -> Tensor:
    """`extend` in a form that the compiler fuses, where each piece would be a kernel of its own."""
    size = x.shape[axis]
    places = torch.arange(-before, size + after, device=x.device)
    index = places % (2 * size if boundary == "reflect" else size)
    values = x.index_select(axis, index.minimum(2 * size - 1 - index))
    if boundary != "zero":
        return values
    return values.where((index == places).view(-1, *[1] * (x.ndim - 1 - axis % x.ndim)), 0)


def fold(x: Tensor, axis: int, before: int, after: int, boundary: str) -> Tensor:
    """Add the extension back onto the pixels that it was copied from."""
    size = x.shape[axis] - before - after
    inside = x.narrow(axis, before, size)
    if boundary == "zero" or before == after == 0:
        return inside
    inside, position = inside.clone(), 0
    for start, length, mirrored in _pieces(size, before, after, boundary):
        if position != before:
            part = x.narrow(axis, position, length)
            inside.narrow(axis, start, length).add_(part.flip(axis) if mirrored else part)
        position += length
    return inside
