"""The folder that a command writes."""

import contextlib
import json
import os
import platform
import tempfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__, io

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..inference.result import Result

FIXED = ("result.npz", "summary.json", "summary.png")


def existing(folder: Path) -> list[Path]:
    """The files in `folder` that have the name of an output."""
    suffixes = [".ome.tif", *(end for ends, *_ in io.FORMATS.values() for end in ends)]
    names = [*FIXED, *(stem + suffix for stem in ("mean", "std") for suffix in suffixes)]
    return [folder / name for name in names if (folder / name).exists()]


def check(
    folder: Path, overwrite: bool, inputs: Sequence[Any] = (), also: Sequence[str] = ()
) -> None:
    """Refuse a folder that cannot take a result and the files `also`, without making it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise OSError(f"Cannot write to {folder}: {nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise OSError(f"Cannot write to {folder}: no permission.")
    found = existing(folder) + [folder / name for name in also if (folder / name).exists()]
    if found and not overwrite:
        raise OSError(
            f"{found[0]} exists. Pass --overwrite to replace the result, or choose another --out."
        )
    outputs = {path.resolve() for path in [*found, *(folder / name for name in FIXED)]}
    for name in filter(None, inputs):
        if io.split_key(str(name))[0].resolve() in outputs:
            raise OSError(
                f"The result would replace {name}, which the run uses. Choose another --out."
            )


def make(folder: Path) -> None:
    """Make the folder, and prove that it can be written."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def write(
    folder: Path, result: "Result", like: io.Image, figure: "Figure", settings: dict[str, Any]
) -> None:
    """Write every file under a temporary name, and rename them only when all are whole."""
    from ..support.archive import replacing

    versions = {name: metadata.version(name) for name in ("torch", "numpy")}
    summary = {
        "settings": settings,
        "versions": {"photonsample": __version__, "python": platform.python_version(), **versions},
        **{
            key: getattr(result, key)
            for key in ("seed", "prior", "weight", "gradients", "converged", "warnings")
        },
        "details": result.details,
    }
    earlier = _earlier_images(folder)
    images = {f"mean{like.suffix}": result.mean, f"std{like.suffix}": result.std}
    with contextlib.ExitStack() as stack:
        partial = {
            name: stack.enter_context(replacing(folder / name)) for name in (*FIXED, *images)
        }
        result.save(partial["result.npz"])
        for name, image in images.items():
            io.save(partial[name], image.cpu().numpy(), like)
        figure.savefig(partial["summary.png"])
        summary["images"] = list(images)
        partial["summary.json"].write_text(json.dumps(summary, indent=2, default=str) + "\n")
    for path in earlier:  # in another format, they would pass for part of this result
        if path.name not in images:
            path.unlink()


def _earlier_images(folder: Path) -> list[Path]:
    try:
        names = json.loads((folder / "summary.json").read_text())["images"]
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [path for path in existing(folder) if path.name in names]
