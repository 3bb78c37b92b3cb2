"""What a call works on, and the pieces that it runs in: batches, single images or tiles."""

import contextlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from ..compat.checkpoints import Rules
from ..likelihoods import Likelihood, cutting
from ..methods.settings import Settings
from ..posterior import placed
from ..run.checkpoint import Checkpoint
from ..run.ranks import Ranks
from ..run.runner import Runner
from ..space import Slice, Space
from ..support import checks, memory
from ..support.archive import Tree
from ..support.records import from_tree, to_tree
from .joining import in_order, stack
from .result import Result
from .solving import solve
from .tiles import InMemory, Scene, Tiling, sample_of, solve_in_tiles, window_of

CACHED = 2**19  # pixels; on a CPU a larger batch is no quicker


@dataclass(frozen=True)
class Batch:
    """The results of images that ran together, by their number."""

    results: Tree


@dataclass(frozen=True)
class Data:
    """`given` is what the user passed, and `wholes` the same with names for its axes.

    There are several only if a list was given, and none for a `scene` that stays in its file.
    They move to `device` only when they run, `together` images at a time.
    """

    given: list[Likelihood]
    wholes: list[Likelihood]
    space: Space  # of all the images
    device: torch.device
    order: tuple[Space, Space] | None = None  # the user's axes for one of `wholes` and its data
    listed: bool = False
    together: int | None = None
    scene: Scene | None = None
    tiling: Tiling | None = None

    @classmethod
    def of(
        cls,
        data: Any,
        frames: bool,
        movie: bool,
        device: str | torch.device | None,
        rules: Rules,
        squeeze: bool,
    ) -> Self:
        """From the arguments of `reconstruct`. If `squeeze`, a volume of one slice is an image."""
        if isinstance(data, Scene):
            data.timed, axes = movie, "tyx" if movie else "zyx"[-len(data.shape) :]
            space = Space((data.count,) * frames + data.shape, "b" * frames + axes)
            return cls([], [], space, checks.device(device or "cpu"), together=1, scene=data)
        listed = frames and isinstance(data, Sequence) and len(data) > 0
        given = [rules.applied(placed(one)) for one in (data if listed else [data])]
        if movie and frames and not listed:
            raise ValueError("With both movie and frames, pass a list with one likelihood a movie.")
        order, wholes = (data[0] if listed else data).order, given
        if movie or (frames and not listed):
            wholes = [_named(one, "t" if movie else "b") for one in given]
            order = order if given[0].named else None
        elif squeeze and rules.squeezes and given[0].space.axes == "zyx" and given[0].shape[0] == 1:
            with contextlib.suppress(ValueError):  # its operator needs a volume
                if not listed and (order is None or order[0].in_order):
                    wholes, counts = [cutting.named(given[0], "cyx").cut((0,))], given[0].counts
                    data_axes = (Slice if counts.ndim == 3 else Space)(
                        tuple(counts.shape), "zyx"[-counts.ndim :]
                    )
                    order = Slice(given[0].shape, "zyx"), data_axes
        if len({(one.space, one.counts.shape) for one in wholes}) > 1:
            raise ValueError("The likelihoods of frames must all have the same shape.")
        space = wholes[0].space
        if listed and space.size("b"):
            raise ValueError("The likelihoods of a list must each be of one image, not of a batch.")
        if space.timed and wholes[0].apart < space.lead:
            raise ValueError("The operator mixes a movie's channels. Give each frame as an image.")
        space = Space((len(wholes), *space.shape), "b" + space.axes) if listed else space
        place = checks.device(given[0].counts.device if device is None else device)
        return cls(given, wholes, space, place, order, listed, 1 if frames else None)

    @property
    def count(self) -> int:
        """The length of the batch, or 0 if there is none."""
        return self.space.size("b")

    def piece(self, first: int) -> Likelihood:
        """The images that run together with this one, which is their first, on the device."""
        whole = self.wholes[first if self.listed else 0]
        if self.count and not self.listed:
            some = [slice(first, first + (self.together or 1))]
            whole = whole.cut((first if self._singly() else some,))
        return placed(whole, self.device)

    def _singly(self) -> bool:
        return self.together in (None, 1)

    def pixels(self) -> int:
        """How many one run holds."""
        if self.scene and self.tiling:
            return self.tiling.pixels(self.scene)
        if not self.wholes:
            return math.prod(self.space.shape)
        whole = self.wholes[0]
        each = max(math.prod(whole.shape), whole.counts.numel()) // (whole.space.size("b") or 1)
        return each * (self.together or 1)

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
        long = self.space.timed and self.space.image[0] > 1.1 * window_of(self.space.image)
        wanted = earlier.get("tiling") if earlier else long or not fits(self.pixels())
        if not (side or self.scene or wanted):
            return self
        try:
            scene = self.scene or InMemory([one for whole in self.wholes for one in whole.images()])
        except ValueError:
            if side:
                raise
            return self
        tiling = Tiling.fitting(scene, side, fits, self.space.timed)
        if earlier.get("tiling") and side in (None, earlier["tiling"]["side"]):
            tiling = Tiling(**earlier["tiling"])
        elif not (side or self.scene) and not fits(tiling.pixels(scene)):
            return self
        return replace(self, scene=scene, tiling=tiling)

    def in_batches(self, room: int, ranks: Ranks, saved: Checkpoint | None) -> Self:
        """With as many images together as there is `room` for, in pixels."""
        if self.together or not self.count or self.tiling:
            return self
        earlier = json.loads(saved.content["job"] or "{}") if saved else {}
        room = min(room, CACHED) if self.device.type == "cpu" else room
        room = min(one["room"] for one in ranks.gather({"room": room}, self.device))
        runs = max(-(-self.count // max(room // self.pixels(), 1)), ranks.size)
        return replace(self, together=earlier.get("together") or -(-self.count // runs))

    def first(self) -> Likelihood:
        """One that stands for all, to check the settings on."""
        if self.scene and self.tiling:
            return sample_of(self.scene, self.tiling, 0, self.device)
        return self.piece(0)

    def identity(self, settings: Settings) -> Tree:
        """All that makes the result what it is, but for the seed and the way that it is run."""
        movie = {"movie": True} if self.space.timed else {}
        if self.scene and self.tiling:
            tiling = {k: v for k, v in to_tree(self.tiling).items() if v is not None}
            own = {"scene": self.scene.identity(), "tiling": tiling}
            return settings.identity(self.first()) | movie | own
        first, *others = (settings.identity(one) | movie for one in self.given)
        own = {"device": self.device.type, "other frames": others, "together": self.together}
        return first | own | {"tiling": None}

    def solve(self, settings: Settings, runner: Runner) -> Result:
        """Run it."""
        if self.scene and self.tiling:
            result = solve_in_tiles(self.scene, self.tiling, settings, runner, self.space)
        elif not self.count:
            (result,) = solve(self.piece(0), settings, runner)
        else:
            result = stack(self._solve_each(settings, runner), "b")
        if not self.order:
            return result
        image, data = self.order
        if self.listed:
            image, data = (Space((self.count, *one.shape), "b" + one.axes) for one in self.order)
        return in_order(result, image, data)

    def _solve_each(self, settings: Settings, runner: Runner) -> list[Result]:
        if self._singly():
            names = [f"frame {k}" for k in range(self.count)]
            return runner.share(
                names, Result, lambda k, on: solve(self.piece(k), settings.of(k), on)[0]
            )
        size = self.together or 1

        def some(k: int, on: Runner) -> Batch:
            found = solve(self.piece(k * size), settings.of(slice(k * size, (k + 1) * size)), on)
            return Batch({str(i): to_tree(one) for i, one in enumerate(found)})

        names = [f"images from {k}" for k in range(0, self.count, size)]
        batches = runner.share(names, Batch, some)
        return [from_tree(Result, one) for batch in batches for one in batch.results.values()]

    def cautions(self) -> list[str]:
        """What the user should know about the data. Tiles say it for themselves."""
        each = self.wholes if self.space.timed else self.given
        notes = [] if self.tiling else [note for one in each for note in one.cautions()]
        if self.wholes and not self.wholes[0].named and len(shape := self.wholes[0].shape) == 3:
            which, guess = ("first", "cyx") if shape[0] == min(shape) else ("last", "yxc")
            if min(shape) <= 4:
                notes.append(
                    f"The image has shape {shape}, and is taken for a volume. If its {which} axis "
                    f'holds channels or separate images, they have been mixed: pass axes="{guess}" '
                    'to the likelihood. For a volume, axes="zyx" ends this warning.'
                )
        return list(dict.fromkeys(notes))


def _named(likelihood: Likelihood, letter: str) -> Likelihood:
    """`frames` and `movie` are ways to name the first of three axes."""
    flag, space = {"b": "frames", "t": "movie"}[letter], likelihood.space
    if likelihood.named:
        if not (space.timed if letter == "t" else space.size("b")):
            raise ValueError(f"{flag}=True contradicts the likelihood's axes, {space.axes!r}.")
        return likelihood
    if len(space.shape) != 3 or (
        letter == "b" and any(p.counts.ndim != 3 for p in likelihood.parts())
    ):
        raise ValueError(
            f"{flag}=True needs three axes, the first of them the frames, not shape "
            f"{tuple(likelihood.counts.shape)}."
        )
    return cutting.named(likelihood, letter + "yx")
