"""The eight flips and quarter turns of an image, which a network should not care about."""

import zlib

from torch import Tensor

ORDER = (0, 7, 3, 4, 1, 6, 2, 5)  # in which each differs most from those before it


def scrambled(count: int) -> int:
    """The turn for a call. A fixed cycle could resonate with a sampler's oscillations."""
    return zlib.crc32(str(count).encode()) % 8


def _flips(turn: int) -> list[int]:
    return [axis for axis, bit in ((-1, 1), (-2, 2)) if turn & bit]


def turned(x: Tensor, turn: int) -> Tensor:
    """Apply turn number 0 to 7 to the last two axes."""
    x = x.flip(_flips(turn)) if turn & 3 else x
    return x.mT if turn & 4 else x


def unturned(x: Tensor, turn: int) -> Tensor:
    """The inverse of `turned`."""
    x = x.mT if turn & 4 else x
    return x.flip(_flips(turn)) if turn & 3 else x
