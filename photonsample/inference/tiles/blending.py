"""Putting the tiles' outcomes together, in files and not in memory."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...stats.apertures import Apertures
from ...stats.trace import thin
from ...support import memory
from ...support.archive import Tree
from ...support.checks import Shape
from ..joining import MAPS
from .layout import Tile

MOST_FOR_HISTOGRAMS = 2**24  # pixels; their histograms take 80 bytes each


class Share:
    """One tile's part of the total flux. It counts as an `Apertures` does."""

    def __init__(self, tile: Tile) -> None:
        self.own, self.roots = tile.own, torch.from_numpy(np.sqrt(tile.weights()))

    def flux_weights(self, like: Tensor) -> Tensor:
        """What each pixel of the tile counts for."""
        weights = torch.zeros_like(like)
        weights[self.own] = self.roots.to(like)
        return weights

    def __call__(self, image: Tensor) -> Tensor:
        self.roots = self.roots.to(image)
        return (image[self.own] * self.roots).sum(dtype=torch.float64)


class Canvas:
    """The maps of `count` images, each in a temporary file that lasts as long as its tensor."""

    def __init__(self, count: int, shape: Shape, folder: Path | None) -> None:
        self.shape, self.folder = (count, *shape), folder
        self.maps = {name: self._new(self.shape, torch.float32) for name in MAPS}
        self.histogram: dict[str, Tensor] = {}
        self.lacking = False  # whether any tile has none, as those of the loop

    def _new(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        buffer = memory.mapped(math.prod(shape) * dtype.itemsize, self.folder)
        return torch.frombuffer(buffer, dtype=dtype).view(shape)

    def add(self, index: int, tile: Tile, outcome: Tree) -> None:
        """Blend one tile in. One with no data leaves NaN where no other tile reaches."""
        weights = torch.from_numpy(tile.weights())
        for name, values in self.maps.items():
            values[index][tile.place] += weights * outcome.get("maps", {}).get(name, torch.nan)
        # Histograms cannot be blended, so each pixel takes that of the tile that it is in.
        core = tuple(
            torch.from_numpy(one.weights >= 0.5).nonzero()[[0, -1], 0].tolist()
            for one in tile.stretches
        )
        own = tuple(slice(a, b + 1) for a, b in core)
        if "maps" in outcome and not outcome["histogram"]:
            self.lacking, self.histogram = True, {}
        for name, values in () if self.lacking else outcome.get("histogram", {}).items():
            if name not in self.histogram:
                self.histogram[name] = self._new(
                    (*self.shape, *values.shape[len(own) :]), values.dtype
                )
            self.histogram[name][index][tile.place][own] = values[own]
        memory.page_out()


def joined_traces(outcomes: Iterable[Tree], means: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each quantity's mean in the whole image, plus the tiles' deviations from their own."""
    parts: list[Any] = [outcome for outcome in outcomes if "traces" in outcome]
    length, traces = min(part["traces"]["flux"].shape[1] for part in parts), {}
    for name, mean in means.items():
        total = mean.expand(len(parts[0]["traces"]["flux"]), length, *mean.shape).clone()
        for part in parts:
            draws = thin(part["traces"][name], length, 1)
            total[(..., *part["present"].get(name, ()))] += draws - draws.mean((0, 1))
        traces[name] = total
    return traces


def joined_photometry(
    outcomes: list[Tree], tiles: list[Tile], name: str, regions: Apertures, frames: int
) -> Tree:
    """The tiles' sums, added up. Nothing if a tile from an older checkpoint has none."""
    shape, total = (frames, len(regions.present))[not regions.timed :], dict[str, Tensor]()
    for outcome, tile in zip(outcomes, tiles, strict=True):
        if "traces" in outcome and "photometry" not in outcome:
            return {}
        for key, values in outcome.get("photometry", {}).get(name, {}).items():
            sums = total.setdefault(key, values.new_zeros(shape))
            sums[(*tile.place[: regions.timed], *outcome["present"][name])] += values
    return total
