"""Data that can be read a window at a time."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from ..likelihoods import Likelihood, cutting
from ..operators import Operator
from ..run.checkpoint import digest
from ..support.checks import Shape
from ..support.windows import Window, places


class Scene:
    """`count` independent images of one `shape`. Large temporary files go into `scratch`."""

    scratch: Path | None = None
    timed = False  # whether the first axis is time

    def __init__(self, shape: Shape, count: int, operators: Sequence[Operator]) -> None:
        self.shape, self.count = shape, count
        self.periodic = any("periodic" in one.boundaries for one in operators)
        reaches = [one.reach_along(len(shape)) for one in operators]
        self.reach: list[int] = np.max([[0] * len(shape), *reaches], 0).tolist()

    def read(self, index: int, window: Window) -> Likelihood | None:
        """The likelihood of part of one image, or None if none of it is observed."""
        raise NotImplementedError

    def identity(self) -> object:
        """What tells its data from any other's, for checkpoints."""
        raise NotImplementedError

    def part(self, index: int, window: Window) -> Likelihood | None:
        """`read`, without the data that takes light from across a cut."""
        if (likelihood := self.read(index, window)) is None:
            return None
        if self.timed and not likelihood.space.timed:
            likelihood = cutting.named(likelihood, "tyx")
        kept = [self._whole(*each) for each in zip(window, self.shape, self.reach, strict=True)]
        if all(line.all() for line in kept):
            return likelihood
        keep = torch.from_numpy(functools.reduce(np.multiply.outer, kept)).to(
            likelihood.counts.device
        )
        return cutting.masked(likelihood, keep)

    def _whole(self, pieces: list[slice], size: int, reach: int) -> np.ndarray:
        """Along one axis, the pixels whose neighbours within `reach` are their true ones."""
        index, offsets = places(pieces), np.arange(-reach, reach + 1)
        own, true = np.arange(len(index))[:, None] + offsets, index[:, None] + offsets
        if self.periodic:
            return np.asarray((index[own % len(index)] == true % size).all(1))
        inside = (own >= 0) & (own < len(index))
        beyond = (true < 0) | (true >= size)
        return np.asarray(np.where(inside, index[own % len(index)] == true, beyond).all(1))


class InMemory(Scene):
    """The likelihoods fit in memory, though a run on them does not."""

    def __init__(self, likelihoods: Sequence[Likelihood]) -> None:
        self.likelihoods, first = likelihoods, likelihoods[0]
        super().__init__(
            first.shape, len(likelihoods), [p.operator for one in likelihoods for p in one.parts()]
        )
        if first.space.lead:
            raise ValueError("Channels that the operator mixes cannot be cut into tiles.")
        first.cut(tuple([slice(0, 1)] for _ in first.shape))  # or it says why not

    def read(self, index: int, window: Window) -> Likelihood | None:
        return cutting.crop(self.likelihoods[index], window)

    def identity(self) -> object:
        return [
            digest(one.counts, one.trials, one.offset, *one.operator.buffers(), *one.identifiers())
            for one in self.likelihoods
        ]
