"""Where the tiles lie, and how they blend."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...methods.scene import Scene
from ...support.windows import Window

# By the number of axes, in pixels.
HALO = {1: 96, 2: 36, 3: 12}  # how far a prior's influence reaches; the PSF's comes on top
SAMPLE = {1: [2**16], 2: [768, 768], 3: [48, 144, 144]}  # what the prior is chosen on
PIECE = {1: 4096, 2: 128, 3: 48}  # the side of that sample's pieces
BLOCK = {1: 1, 2: 16, 3: 4}
SIDES = (4096, 2048, 1024, 512, 256, 128, 64, 32)
WINDOW = (24, 64, 2**20)  # of a movie: its fewest and most frames, and its pixels between those


def window_of(shape: tuple[int, ...]) -> int:
    """How many frames of a movie run together. It does not depend on the machine."""
    return min(max(WINDOW[2] // math.prod(shape[1:]), WINDOW[0]), WINDOW[1])


@dataclass(frozen=True)
class Stretch:
    """One tile, along one axis.

    It reads `pieces`. Of its outcome, `own` goes to `place` in the image, times `weights`.
    """

    pieces: list[slice]
    own: slice
    place: slice
    weights: np.ndarray


@dataclass(frozen=True)
class Tile:
    """A stretch along each axis."""

    stretches: tuple[Stretch, ...]

    @property
    def window(self) -> Window:
        return tuple(one.pieces for one in self.stretches)

    @property
    def own(self) -> tuple[slice, ...]:
        return tuple(one.own for one in self.stretches)

    @property
    def place(self) -> tuple[slice, ...]:
        return tuple(one.place for one in self.stretches)

    def lengthened(self, frames: int, most: int) -> tuple[Window, slice]:
        """Its window with so many more frames at each end, of `most`, and where it lies in that."""
        (own,), *others = self.window
        first, last = max(own.start - frames, 0), min(own.stop + frames, most)
        return ([slice(first, last)], *others), slice(own.start - first, own.stop - first)

    def weights(self) -> np.ndarray:
        """Over all tiles they add up to 1 at every pixel."""
        return functools.reduce(np.multiply.outer, [one.weights for one in self.stretches])


@dataclass(frozen=True)
class Tiling:
    """Tiles of `side` pixels before their overlap. The prior is chosen on at most `sample`.

    Those of a movie have so many `frames`. If they are `aligned`, their ends lie whole blocks of
    the network from the image's, so that it sees a tile as it would see that part of the whole.
    Frames that are `lent` the photons from outside their tile need hardly any overlap in time.
    """

    side: int
    sample: list[int]
    frames: int | None = None
    aligned: bool | None = None
    lent: bool | None = None

    @classmethod
    def fitting(
        cls, scene: Scene, side: int | None, fits: Callable[[int], bool], movie: bool = False
    ) -> Self:
        """With this side, or else the largest for which so many pixels fit, or the smallest."""
        frames = window_of(scene.shape) if movie else None
        options = [
            cls(n, SAMPLE[len(scene.shape)], frames, True) for n in ([side] if side else SIDES)
        ]
        chosen = next((one for one in options if fits(math.prod(one.extent(scene)))), options[-1])
        if fits(math.prod(map(min, chosen.sample, scene.shape))):
            return chosen
        return replace(chosen, sample=list(map(min, chosen.sample, chosen.extent(scene))))

    def extent(self, scene: Scene) -> list[int]:
        """The shape of the largest tile, with its overlap."""
        return [
            max(
                sum(piece.stop - piece.start for piece in one.pieces)
                for one in self._along(scene, axis)
            )
            for axis in range(len(scene.shape))
        ]

    def pixels(self, scene: Scene) -> int:
        """The most that any one run holds."""
        return max(math.prod(self.extent(scene)), math.prod(map(min, self.sample, scene.shape)))

    def tiles(self, scene: Scene) -> list[Tile]:
        """In C order."""
        lines = [self._along(scene, axis) for axis in range(len(scene.shape))]
        return [Tile(stretches) for stretches in itertools.product(*lines)]

    def _along(self, scene: Scene, axis: int) -> list[Stretch]:
        size, side, timed = scene.shape[axis], self.side, bool(self.frames and axis == 0)
        halo = HALO[len(scene.shape) - bool(self.frames)] + 2 * scene.reach[axis]
        if self.frames and timed:
            side, halo = self.frames, 1 if self.lent else max(self.frames // 10, 2)
        count = 1 if size <= side + halo else -(-size // side)
        cuts, stretches = [size * k // count for k in range(count + 1)], []
        ramp = max(min(halo if timed else halo // 3, size // count // 2), 1)  # each side of a cut
        for start, stop in itertools.pairwise(cuts):
            wraps = (
                scene.periodic
                and count > 1
                and scene.reach[axis]
                and stop - start + 2 * halo < size
            )
            low, high = (
                (start - halo, stop + halo)
                if wraps
                else (max(start - halo, 0), min(stop + halo, size))
            )
            if self.aligned and not (wraps or timed):
                block = BLOCK[len(scene.shape) - bool(self.frames)]
                low, high = low - low % block, high + (size - high) % block
            if scene.periodic and not wraps and scene.reach[axis]:
                low, high = 0, size
            # Kept in the image's order, a tile wraps around where the image does.
            pieces = [
                slice(0, high - size),
                slice(max(low, 0), min(high, size)),
                slice(size + low, size),
            ]
            pieces = [piece for piece in pieces if piece.start < piece.stop]
            low = max(low, 0) - max(high - size, 0)
            first, last = max(start - ramp, 0), min(stop + ramp, size)
            centres = np.arange(first, last, dtype=np.float32) + 0.5
            rise, fall = (
                np.clip(0.5 + (centres - cut) / (2 * ramp), 0, 1) for cut in (start, stop)
            )
            weights = np.where(start > 0, rise, 1) - np.where(stop < size, fall, 0)
            stretches.append(
                Stretch(pieces, slice(first - low, last - low), slice(first, last), weights)
            )
        return stretches

    def mosaic(self, scene: Scene) -> Window:
        """Evenly spread pieces of the image, or all of it if that is small."""
        window = []
        for size, most, reach in zip(scene.shape, self.sample, scene.reach, strict=True):
            count = 1 if size <= most else max(most // max(PIECE[len(scene.shape)], 6 * reach), 1)
            length = min(size, most) // count
            starts = [(2 * k + 1) * size // (2 * count) - length // 2 for k in range(count)]
            window.append([slice(start, start + length) for start in starts])
        return tuple(window)
