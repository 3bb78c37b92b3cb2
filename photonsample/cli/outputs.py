"""The files that a command writes. Nothing that goes wrong with one of them costs the result."""

import json
import platform
import secrets
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__, io
from . import folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..inference.result import Result

PLAIN = {"format": "npy", "suffix": ".npy"}


@dataclass
class Outputs:
    """Each file but the result is made by a function, which may fail."""

    like: io.Image
    figure: Callable[[], "Figure"]
    images: Mapping[str, Callable[[], np.ndarray]]
    tables: Mapping[str, Callable[[Path], None]] = field(default_factory=dict)


def writable(like: io.Image, shape: tuple[int, ...], place: Path) -> io.Image:
    """Try the writer before the run. If it fails on this metadata, the images go to .npy files."""
    with folder.staging(place) as staged:
        trial = np.zeros(shape if np.prod(shape) <= 2**22 else np.minimum(shape, 8), "f4")
        try:
            io.save(staged / f"trial{like.suffix}", trial, like)
        except OSError:
            raise
        except Exception as error:  # each library has its own
            _warn(
                f"Cannot write {like.suffix} files like the input, so the images will be .npy",
                error,
            )
            return replace(like, **PLAIN)  # type: ignore[arg-type]
    return like


def _warn(what: str, error: Exception) -> None:
    warnings.warn(f"{what}: {' '.join(str(error).split())[:200]}", stacklevel=2)


def write(
    place: Path,
    result: "Result",
    outputs: Outputs,
    settings: dict[str, Any],
    check: Callable[[], None],
) -> None:
    """Write the result and then the rest. Only then, if `check` passes, replace what is there."""
    try:
        with folder.staging(place) as staged:
            result.save(staged / "result.npz")
            try:
                _write_the_rest(staged, result, outputs, settings)
                check()
                folder.publish(staged, place)
            except (OSError, KeyboardInterrupt) as error:
                kept = place / "result.npz"
                if folder.existing(place):
                    kept = place.resolve().with_name(f"{place.resolve().name}-{_spare_name()}")
                (staged / "result.npz").replace(kept)
                raise _Kept(f"{str(error) or 'Stopped'}. The result is kept as {kept}.") from error
    except _Kept:
        raise
    except OSError as error:
        spare = Path(tempfile.gettempdir(), _spare_name())
        result.save(spare)
        raise OSError(
            f"Cannot write to {place}: {error}. The result is kept as {spare}."
        ) from error


class _Kept(OSError):
    """The new result is safe, and so is any earlier one."""


def _spare_name() -> str:
    return f"result-{secrets.token_hex(4)}.npz"


def _write_the_rest(
    staged: Path, result: "Result", outputs: Outputs, settings: dict[str, Any]
) -> None:
    def attempt(name: str, writer: Callable[[Path], object]) -> list[str]:
        try:
            writer(staged / name)
        except Exception as error:
            if isinstance(error, OSError) and name != "summary.png":  # the disk, not the file
                raise
            (staged / name).unlink(missing_ok=True)
            _warn(f"Could not write {name}, though result.npz is whole", error)
            return []
        return [name]

    def figure(path: Path) -> None:
        from matplotlib import style

        with style.context("default"):  # a user's own settings may need LaTeX, or absent fonts
            outputs.figure().savefig(path)

    images, like = [], outputs.like
    for stem, make in outputs.images.items():
        images += attempt(stem + like.suffix, lambda path, make=make: io.save(path, make(), like))  # type: ignore[misc]
    tables = [n for name, writer in outputs.tables.items() for n in attempt(name, writer)]
    attempt("summary.png", figure)
    versions = {name: metadata.version(name) for name in ("torch", "numpy")}
    fields = ("seed", "prior", "weight", "gradients", "converged", "warnings", "details")
    summary = {
        "settings": settings,
        "versions": {"photonsample": __version__, "python": platform.python_version(), **versions},
        **{key: getattr(result, key) for key in fields},
        "images": images,
        "tables": tables,
    }
    attempt(
        "summary.json", lambda p: p.write_text(json.dumps(summary, indent=2, default=str) + "\n")
    )
