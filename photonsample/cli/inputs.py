"""From the flags of `reconstruct` to the library's description of the data."""

import dataclasses
from argparse import Namespace
from typing import Any

from ..instrument import Observation, Setup, observe
from ..instrument.setup import numbers
from .parser import EACH


def files(args: Namespace) -> list[Any]:
    """Every value that may be the name of a file that the run uses."""
    named = [*args.data, args.checkpoint, args.regions, args.bin]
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


def gather(args: Namespace) -> Observation:
    """Read and check the files."""
    setups = [_setup(args, index) for index in range(len(args.data))]
    if args.checkpoint and args.checkpoint.is_file():
        from ..run.checkpoint import first_release_job

        if job := first_release_job(args.checkpoint):  # its files are read as they were then
            spacing = job["prior"][0][0].get("spacing")
            setups[0] = dataclasses.replace(setups[0], first_release=True, spacing=spacing)
    return observe(setups, max(args.chains or 1, 1))
