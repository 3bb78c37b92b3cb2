"""From the flags of `reconstruct` to the library's description of the data."""

import dataclasses
from argparse import Namespace

from ..instrument import Observation, Setup, observe
from ..instrument.psf import numbers


def gather(args: Namespace) -> Observation:
    """Read and check the files. A flag that is given as empty text counts as left out."""
    flags = {field.name: getattr(args, field.name) for field in dataclasses.fields(Setup)}
    flags["spacing"] = tuple(numbers(args.spacing, "--spacing")) if args.spacing else None
    given = {name: value for name, value in flags.items() if value != "" or name == "data"}
    return observe(Setup(**given), max(args.chains or 1, 1))
