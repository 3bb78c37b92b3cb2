"""From the flags of `reconstruct` to the library's description of the data."""

import contextlib
import dataclasses
from argparse import Namespace
from typing import Any

from .. import io
from ..instrument import Observation, Setup, histograms, observe
from ..instrument.observation import Shared
from ..instrument.setup import numbers
from ..support import memory
from .parser import EACH

SMALLEST_TILE = 64**2  # pixels
LONG = 2**23  # pixels; a longer movie stays in its file


def files(args: Namespace) -> list[Any]:
    """Every value that may be the name of a file that the run uses."""
    named = [*args.data, args.checkpoint, args.regions, args.bin, args.prior, args.response]
    return named + [value for name in EACH for value in getattr(args, name) or ()]


def settings(args: Namespace) -> dict[str, Any]:
    """The flags. One that could be repeated, but was not, has a plain value."""
    lists = {name: getattr(args, name) for name in ("data", *EACH) if getattr(args, name)}
    return vars(args) | {name: v[0] if len(v) == 1 else v for name, v in lists.items()}


def _setup(args: Namespace, index: int) -> Setup:
    """A flag that is given as empty text counts as left out."""
    count = len(args.data)
    flags: dict[str, Any] = {
        field.name: getattr(args, field.name, None) for field in dataclasses.fields(Setup)
    }
    for name in (name for name in EACH if flags[name]):
        if count > 1 and len(flags[name]) not in (1, count):
            raise ValueError(
                f"--{name.replace('_', '-')} is given {len(flags[name])} times, for {count} files. "
                "Give it once for all, or once for each."
            )
        flags[name] = flags[name][index if len(flags[name]) == count > 1 else -1]
    for name in ("spacing", "shift"):
        flags[name] = flags[name] and tuple(numbers(flags[name], f"--{name}", name == "shift"))
    given = {name: value for name, value in flags.items() if value not in ("", None)}
    return Setup(**given | {"data": args.data[index]})


def _is_long_movie(setup: Setup) -> bool:
    return setup.stack == "movie" and io.load(setup.data, lazy=True).array.size > LONG


def setups_of(args: Namespace) -> list[Setup]:
    """One for each file."""
    return [_setup(args, index) for index in range(len(args.data))]


def gather(args: Namespace, shared: Shared = None) -> Observation:
    """Read and check the files. One that is to run in tiles stays on disk."""
    setups, chains, job = setups_of(args), max(args.chains or 1, 1), {}
    if setups[0].model in histograms.MODELS:
        return histograms.observe_times(setups)
    if args.checkpoint and args.checkpoint.is_file():
        from ..run.checkpoint import saved_job

        job = saved_job(args.checkpoint)
    setups[0] = dataclasses.replace(setups[0], **job.get("flags", {}))
    if len(setups) > 1 or setups[0].bin is not None or setups[0].upsample > 1:
        return observe(setups, chains, shared)
    # A resumed job reads its file as it did before. Only one that stayed on disk has one digest.
    lazy = (
        isinstance(job.get("scene"), str)
        if job
        else args.tile is not None or _is_long_movie(setups[0])
    )
    if not lazy:
        with contextlib.suppress(MemoryError):
            return observe(setups, chains, shared)
    memory.require(SMALLEST_TILE, chains)
    from ..instrument.large import observe_lazily

    return observe_lazily(setups[0], shared)
