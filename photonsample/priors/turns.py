"""The eight flips and quarter turns of an image, which a network should not care about."""

import zlib

from torch import Tensor


def scrambled(count: int) -> int:
    """The turn for a call. A fixed cycle could resonate with a sampler's oscillations."""
    return zlib.crc32(str(count).encode()) % 8


def _flips(turn: int) -> list[int]:
    return [axis for axis, bit in ((-1, 1), (-2, 2)) if turn & bit]


def turned(x: Tensor, turn: int) -> Tensor:
    """Apply turn number 0 to 7 to the last two axes."""
    x = x.flip(_flips(turn))
    return x.mT if turn & 4 else x


def unturned(x: Tensor, turn: int) -> Tensor:
    """The inverse of `turned`."""
    return (x.mT if turn & 4 else x).flip(_flips(turn))
