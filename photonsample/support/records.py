"""Typed records to and from the trees that files and other processes take."""

import dataclasses
import typing
from typing import Any, TypeVar

from .archive import Tree

Record = TypeVar("Record")


def to_tree(record: Any) -> Tree:
    """The fields of a dataclass, and of those within it. Tensors are not copied."""
    values = {f.name: getattr(record, f.name) for f in dataclasses.fields(record) if f.init}
    return {k: to_tree(v) if dataclasses.is_dataclass(v) else v for k, v in values.items()}


def from_tree(kind: type[Record], tree: Tree) -> Record:
    """The inverse of `to_tree`. A field that an older file lacks takes its default."""
    hints = typing.get_type_hints(kind)
    values = {
        name: from_tree(hints[name], value) if dataclasses.is_dataclass(hints[name]) else value
        for name, value in tree.items()
        if name in hints
    }
    return kind(**values)
