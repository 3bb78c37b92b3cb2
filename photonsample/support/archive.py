"""Nested dictionaries of tensors and plain values as .npz files, with no pickles.

Each tensor is an array named by its keys, joined with "/". All else is JSON text in the array
`metadata`. The arrays `kind` and `format_version` say what the file is.
"""

import contextlib
import glob
import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from . import memory

Tree = dict[str, Any]
FilePath = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path, which becomes `path` only if the block ends without an error."""
    partial = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def clear_partials(path: Path) -> None:
    """Remove what `replacing(path)` left behind in a process that was killed."""
    for partial in path.parent.glob(f".partial-{'?' * 8}-{glob.escape(path.name)}"):
        partial.unlink(missing_ok=True)


def _split(tree: Tree, prefix: str, arrays: dict[str, Any]) -> Tree:
    plain: Tree = {}
    for key, value in tree.items():
        if isinstance(value, Tensor):
            # A key may be any text of the user's, so it is kept in the JSON as well.
            name = prefix + (key if key.isascii() and key.isidentifier() else f"#{len(arrays)}")
            arrays[name] = value.detach().cpu().numpy()
            plain[key] = ["array", name]
        elif isinstance(value, dict):
            part = key if key.isascii() and key.isidentifier() else f"#{len(arrays)}"
            plain[key] = _split(value, f"{prefix}{part}/", arrays)
        else:
            plain[key] = ["value", value]
    return plain


def _join(plain: Tree, arrays: Any) -> Tree:
    return {
        key: _join(entry, arrays)
        if isinstance(entry, dict)
        else (torch.from_numpy(arrays[entry[1]]) if entry[0] == "array" else entry[1])
        for key, entry in plain.items()
    }


def _dump(tree: Tree, file: BinaryIO, **labels: Any) -> None:
    arrays: dict[str, Any] = {}
    metadata = json.dumps(_split(tree, "", arrays))
    with zipfile.ZipFile(file, "w") as bundle:
        for name, values in dict(metadata=np.array(metadata), **labels, **arrays).items():
            with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)
            memory.page_out()


def write(path: FilePath, tree: Tree, kind: str, version: int) -> None:
    """Write atomically: a failure leaves whatever was at `path` as it was."""
    with replacing(Path(path)) as partial, partial.open("wb") as file:
        _dump(tree, file, kind=np.array(f"photonsample {kind}"), format_version=np.array(version))


def read(path: FilePath, kind: str, version: int) -> Tree:
    """Read a file of this kind, whose format is no newer than `version`."""
    return read_versioned(path, kind, version)[0]


def read_versioned(path: FilePath, kind: str, version: int) -> tuple[Tree, int]:
    """The same, with the version that the file has."""
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                found, right_kind = int(arrays["format_version"]), str(arrays["kind"])
                if right_kind != f"photonsample {kind}":
                    raise ValueError(f"it holds a {right_kind}")
                if found <= version:
                    return _join(json.loads(str(arrays["metadata"])), arrays), found
        except (KeyError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is not a whole photonsample {kind}: {error}.") from None
    raise ValueError(
        f"{path} has format version {found}, and this photonsample reads up to {version}. "
        "Upgrade photonsample."
    )


def to_bytes(tree: Tree) -> bytes:
    """A tree in the same form, to send to another process."""
    buffer = io.BytesIO()
    _dump(tree, buffer)
    return buffer.getvalue()


def from_bytes(data: bytes) -> Tree:
    """The inverse of `to_bytes`."""
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return _join(json.loads(str(arrays["metadata"])), arrays)


def moved(tree: Tree, device: torch.device) -> Tree:
    """The same tree with its tensors on `device`."""
    return {
        key: moved(value, device)
        if isinstance(value, dict)
        else (value.to(device) if isinstance(value, Tensor) else value)
        for key, value in tree.items()
    }


class Stateful:
    """An object whose changing attributes, named in `saved`, go into checkpoints."""

    saved: tuple[str, ...] = ()

    def state(self) -> Tree:
        """The attributes, as a tree."""
        return {name: _state_of(getattr(self, name)) for name in self.saved}

    def restore(self, state: Tree) -> None:
        """Take the attributes back from `state`."""
        for name in self.saved:
            setattr(self, name, _restored(getattr(self, name), state[name]))


def _state_of(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _state_of(item) for key, item in value.items()}
    return value.state() if isinstance(value, Stateful) else value


def _restored(value: Any, state: Any) -> Any:
    if isinstance(value, dict):
        return {key: _restored(value.get(key), item) for key, item in state.items()}
    if isinstance(value, Stateful):
        value.restore(state)
        return value
    return None if value is None and isinstance(state, dict) else state  # a part that is not in use
