"""What a call works on: one image, independent frames, or tiles of either."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from ..compat.checkpoints import Rules
from ..likelihoods import Likelihood
from ..methods.pacing import check as check_movie
from ..methods.settings import Settings
from ..posterior import placed
from ..run.checkpoint import Checkpoint
from ..run.ranks import Ranks
from ..run.runner import Runner
from ..support import checks, memory
from ..support.archive import Tree
from ..support.checks import Shape
from ..support.records import to_tree
from ..support.windows import channels_last
from .frames import as_frames, stack
from .judge import solve
from .result import Result
from .tiles import InMemory, Scene, Tiling, sample_of, solve_in_tiles, window_of


@dataclass(frozen=True)
class Data:
    """`given` is what the user passed, and `images` has one likelihood for each frame.

    Both are empty for a `scene` that stays in its file. They move to `device` only when they run.
    """

    given: list[Likelihood]
    images: list[Likelihood]
    framed: bool
    device: torch.device
    movie: bool
    scene: Scene | None = None
    tiling: Tiling | None = None

    @classmethod
    def of(
        cls,
        data: Any,
        framed: bool,
        movie: bool,
        device: str | torch.device | None,
        saved: Checkpoint | None,
    ) -> Self:
        """From the arguments of `reconstruct`."""
        if isinstance(data, Scene):
            return cls([], [], framed, checks.device(device or "cpu"), movie, data)
        listed = framed and isinstance(data, Sequence) and len(data) > 0
        given = [placed(one) for one in (data if listed else [data])]
        given = [Rules.of(saved.content).applied(one) for one in given] if saved else given
        place = checks.device(given[0].counts.device if device is None else device)
        if movie and framed and not listed:
            raise ValueError("With both movie and frames, pass a list with one likelihood a movie.")
        for one in given if movie else ():
            check_movie(one)
        return cls(given, as_frames(given, listed) if framed else given, framed, place, movie)

    @property
    def shape(self) -> Shape:
        """That of one image."""
        return (self.scene or self.images[0]).shape

    def pixels(self) -> int:
        """How many are held at once."""
        if self.scene and self.tiling:
            return self.tiling.pixels(self.scene)
        return sum(max(math.prod(one.shape), one.counts.numel()) for one in self.given)

    def in_tiles(
        self, side: int | None, chains: int, extra: int, ranks: Ranks, saved: Checkpoint | None
    ) -> Self:
        """With a tiling, if that is asked for, or can be had for a job too large or too long."""
        earlier = json.loads(saved.content["job"] or "{}") if saved else {}
        free = memory.free_on(self.device, ranks.neighbours())
        free = min(one["free"] for one in ranks.gather({"free": free}, self.device))

        def fits(pixels: int) -> bool:
            return memory.fits(pixels, chains, 0, free, extra)

        # A resumed job keeps its tiles, or its lack of them, whatever is free by then.
        long = self.movie and self.shape[0] > 1.1 * window_of(self.shape)
        wanted = earlier.get("tiling") if earlier else long or not fits(self.pixels())
        if not (side or self.scene or wanted):
            return self
        try:
            scene = self.scene or InMemory(self.images)
        except ValueError:
            if side:
                raise
            return self
        tiling = Tiling.fitting(scene, side, fits, self.movie)
        if earlier.get("tiling") and side in (None, earlier["tiling"]["side"]):
            tiling = Tiling(**earlier["tiling"])
        elif not (side or self.scene) and not fits(tiling.pixels(scene)):
            return self
        return replace(self, scene=scene, tiling=tiling)

    def first(self) -> Likelihood:
        """One that stands for all, to check the settings on."""
        if self.scene and self.tiling:
            return sample_of(self.scene, self.tiling, 0, self.device)
        return placed(self.images[0], self.device)

    def identity(self, settings: Settings) -> Tree:
        """All that makes the result what it is, but for the seed and the way that it is run."""
        if self.scene and self.tiling:
            return settings.identity(self.first()) | {
                "scene": self.scene.identity(),
                "tiling": {k: v for k, v in to_tree(self.tiling).items() if v is not None},
            }
        first, *others = (settings.identity(one) for one in self.given)
        return first | {"device": self.device.type, "other frames": others, "tiling": None}

    def solve(self, settings: Settings, runner: Runner) -> Result:
        """Run it."""
        if self.scene and self.tiling:
            return solve_in_tiles(self.scene, self.tiling, settings, runner, self.framed)

        def one(index: int, on: Runner) -> Result:
            return solve(placed(self.images[index], self.device), settings, on)

        if not self.framed:
            return one(0, runner)
        return stack(runner.share([f"frame {i}" for i in range(len(self.images))], Result, one))

    def cautions(self) -> list[str]:
        """What the user should know about the data. Tiles say it for themselves."""
        notes = [] if self.tiling else [note for one in self.given for note in one.cautions()]
        if channels_last(shape := self.given[0].shape if self.given else ()):
            notes.append(
                f"The data has shape {shape}. If its last axis holds channels, they have been "
                "mixed: move that axis to the front, and pass frames=True."
            )
        return list(dict.fromkeys(notes))
