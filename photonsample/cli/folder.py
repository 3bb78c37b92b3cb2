"""Putting a set of files into a folder, all of them or none."""

import contextlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .. import io

FIXED = ("result.npz", "summary.json", "summary.png")
IMAGES = ("mean", "std")
ON_REQUEST = re.compile(
    r"regions\.csv|sources\.(csv|reg)|traces\.png|preview\.gif|(low|high|probability|brightness)\.[.\w]+"
)


def existing(folder: Path, also: Sequence[str] = ()) -> list[Path]:
    """The files in `folder` that have the name of an output. `also` has further names or stems."""
    suffixes = ["", ".ome.tif", *(end for kind in io.FORMATS.values() for end in kind.suffixes)]
    names = [*FIXED, *(stem + suffix for stem in (*IMAGES, *also) for suffix in suffixes)]
    return [folder / name for name in names if name not in IMAGES and (folder / name).exists()]


def check(
    folder: Path, overwrite: bool, inputs: Sequence[Any] = (), also: Sequence[str] = ()
) -> None:
    """Refuse a folder that cannot take a result and the files `also`, without making it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise OSError(f"Cannot write to {folder}: {nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise OSError(f"Cannot write to {folder}: no permission.")
    found = existing(folder, also)
    if found and not overwrite:
        raise OSError(
            f"{found[0]} exists. Pass --overwrite to replace the result, or choose another --out."
        )
    if taken := [path for path in found if path.is_dir() and path.suffix != ".zarr"]:
        raise OSError(f"{taken[0]} is a folder, so the result cannot take its name.")
    outputs = {path.resolve() for path in [*found, *_earlier(folder), *(folder / n for n in FIXED)]}
    for name in filter(None, inputs):
        if io.split_key(str(name))[0].resolve() in outputs:
            raise OSError(
                f"The result would replace {name}, which the run uses. Choose another --out."
            )


def _earlier(folder: Path) -> list[Path]:
    """The files of the result that is there. Beside a new one, they would pass for part of it."""
    try:
        summary = json.loads((folder / "summary.json").read_text())
        names = {*summary["images"], *summary.get("tables", ())}
    except (OSError, ValueError, KeyError, TypeError):
        names = set()
    ours = {path.name for path in existing(folder)} | {
        n for n in names if ON_REQUEST.fullmatch(str(n))
    }
    return [folder / name for name in ours & {*names, *FIXED} if (folder / name).is_file()]


@contextlib.contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty place for files, inside the folder. It is removed afterwards."""
    folder.mkdir(parents=True, exist_ok=True)
    place = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        yield place
    finally:
        shutil.rmtree(place, ignore_errors=True)


def publish(staged: Path, folder: Path) -> None:
    """Move the staged files in, and the earlier result out. A failure puts everything back."""
    new = sorted(staged.iterdir(), key=lambda path: path.name != FIXED[0])
    for path in new:
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    old = {*_earlier(folder), *(folder / p.name for p in new if os.path.lexists(folder / p.name))}
    moves = [(path, staged / f"earlier-{path.name}") for path in old]
    moves += [(path, folder / path.name) for path in new]
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise
