"""`photonsample reconstruct --each`: a result for each of many files, in one process."""

import contextlib
import csv
import dataclasses
import hashlib
import json
import os
import secrets
import shutil
import sys
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from .. import io
from ..instrument import histograms
from ..instrument.observation import Shared, calibrate_together
from ..instrument.readings import camera_flags
from . import MISTAKES, folder, inputs, say
from .parser import EACH
from .reconstruct import TABLE, reconstruct

RECORD = "each.json"  # the seed, and the files that calibrated the camera
CALIBRATING = 8  # files
# The flags that do not change a result.
NEUTRAL = ("data", "out", "overwrite", "quiet", "checkpoint", "checkpoint_every", "compile")
PARTLY = 3  # the exit status when some files were skipped


def _files(args: Namespace) -> dict[str, str]:
    """By the names of their results' folders. A folder's other files are passed over."""
    suffixes = tuple(end for kind in io.FORMATS.values() for end in kind.suffixes)
    others = inputs.files(Namespace(**vars(args) | {"data": []}))
    used = {io.split_key(str(one))[0].resolve() for one in others if one}
    names: list[str] = []
    for name in args.data:
        if not Path(name).is_dir() or io.is_zarr(name):
            names.append(name)
            continue
        if Path(name).resolve() == args.out.resolve():
            raise ValueError(f"--out is {name}, which holds the data. Choose another folder.")
        paths = [p for p in sorted(Path(name).iterdir()) if p.resolve() not in used]
        names += [str(p) for p in paths if p.name.lower().endswith(suffixes) and p.name[0] != "."]
    if not (names := list(dict.fromkeys(names))):
        raise ValueError(f"{args.data[0]} holds no file of a format that can be read.")

    def stem(name: str) -> str:
        own = Path(name).name
        ends = [end for end in (*suffixes, ".ome.tif", ".ome.tiff") if own.lower().endswith(end)]
        return own[: len(own) - max(map(len, ends), default=0)] or own

    taken = Counter([stem(name).lower() for name in names] + [RECORD, TABLE])
    found = {}
    for name in names:  # two with one stem are told apart by their folders and suffixes
        parts = (part for part in Path(name).parts if part.strip("./\\"))
        label = stem(name) if taken[stem(name).lower()] == 1 else "-".join(parts)
        found[label.replace(":", "-").lstrip(".")] = name
    if len(found) < len(names):
        raise ValueError("Two of the files would share a result's folder. Rename one of them.")
    return found


def _stamp(args: Namespace, name: str, record: dict[str, Any]) -> str:
    """What a file's result rests on."""
    own = Namespace(**vars(args) | {"data": [name], "checkpoint": None})
    paths = [io.split_key(str(one))[0] for one in inputs.files(own) if one]
    states = [(p.stat().st_size, p.stat().st_mtime_ns) for p in paths if p.exists()]
    flags = {key: value for key, value in vars(args).items() if key not in NEUTRAL}
    return hashlib.sha256(repr((sorted(flags.items()), states, record)).encode()).hexdigest()[:16]


def _read(path: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError):
        return dict(json.loads(path.read_text(encoding="utf-8")))
    return {}


class _Notes:
    """Each is printed once, at the end, with the files that it is about."""

    def __init__(self) -> None:
        self.files: dict[str, list[str]] = {}

    @contextlib.contextmanager
    def about(self, name: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
        for text in dict.fromkeys(
            str(one.message) for one in caught if one.category is UserWarning
        ):
            self.files.setdefault(text.replace(name, "the file"), []).append(name)

    def show(self, count: int) -> None:
        for text, names in self.files.items():
            more = f" and {len(names) - 1} more" * (len(names) > 1)
            say(
                f"Note: {text}" if len(names) >= count else f"Note on {names[0]}{more}: {text}",
                True,
            )


def _calibrated(args: Namespace, names: list[str], record: dict[str, Any]) -> Shared:
    """One calibration for all, from the first files that can be read. `record` keeps which."""
    setup = inputs.setups_of(Namespace(**vars(args) | {"data": names[:1]}))[0]
    camera = setup.model == "camera" or camera_flags(setup)
    if not camera or setup.model in histograms.MODELS:
        return None
    chosen, pixels = list[str](), 0
    for name in record.get("calibration") or names:
        with contextlib.suppress(*MISTAKES), warnings.catch_warnings(action="ignore"):
            pixels += io.load(name).array.size
            chosen.append(name)
        if len(chosen) == CALIBRATING or pixels > 2**22:
            break
    record["calibration"] = chosen
    return (
        calibrate_together([dataclasses.replace(setup, data=name) for name in chosen])
        if chosen
        else None
    )


def _join_tables(out: Path, files: dict[str, str]) -> None:
    from ..report.regions import cell
    from ..support.archive import replacing

    def rows() -> Iterator[dict[str, str]]:
        for label, name in files.items():
            with (out / label / TABLE).open(newline="", encoding="utf-8") as file:
                yield from ({"file": cell("file", name)} | row for row in csv.DictReader(file))

    columns = list(dict.fromkeys(key for row in rows() for key in row))
    with (
        replacing(out / TABLE) as path,
        path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows())


def _one(args: Namespace, label: str, name: str, progress: Any, shared: Shared, **own: Any) -> bool:
    """Its folder appears whole, or not at all. Returns whether it converged."""
    partial, place = args.out / f".partial-{label}", args.out / label
    saved = args.checkpoint and args.checkpoint.with_name(f"{args.checkpoint.name}.{own['stamp']}")
    shutil.rmtree(partial, ignore_errors=True)
    flags = vars(args) | own | {"data": [name], "out": partial, "checkpoint": saved}
    converged = reconstruct(Namespace(**flags), progress, shared)[0].converged
    if place.exists():  # only what a result holds is replaced
        folder.publish(partial, place)
        shutil.rmtree(partial)
    else:
        partial.rename(place)
    if saved:
        saved.unlink(missing_ok=True)
        shutil.rmtree(f"{saved}.tiles", ignore_errors=True)
    return converged


def run(args: Namespace) -> int:
    """Do the files that have no result yet, and skip those that cannot be read."""
    if any(len(getattr(args, name) or ()) > 1 for name in EACH):
        raise ValueError("With --each, every flag holds for all the files, so give each one once.")
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        raise ValueError("--each runs in one process. Give each process its own files and --out.")
    files = _files(args)
    args.out.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(args.out / ".lock", blocking=False):
            return _run(args, files)
    except filelock.Timeout:
        raise OSError(f"{args.out} is in use by another job, which is still running.") from None


def _run(args: Namespace, files: dict[str, str]) -> int:
    from ..run.progress import Bar
    from ..support.archive import replacing

    record = {"seed": secrets.randbits(32)} | _read(args.out / RECORD)
    record["seed"] = record["seed"] if args.seed is None else args.seed
    shared = _calibrated(args, list(files.values()), record)
    left = {}
    for label, name in files.items():
        stamp, place = _stamp(args, name, record), args.out / label
        found = _read(place / "summary.json").get("settings", {}).get("stamp")
        if found != stamp and place.exists() and not args.overwrite:
            raise OSError(
                f"{place} holds a result of other data or settings. Pass --overwrite to replace "
                "it, or choose another --out."
            )
        if found != stamp or (args.out / f".partial-{label}").exists():
            left[label] = stamp
    with replacing(args.out / RECORD) as path:
        path.write_text(json.dumps(record), encoding="utf-8")
    bar, notes, skipped, unsettled = None if args.quiet else Bar(), _Notes(), list[str](), 0
    try:
        for index, (label, stamp) in enumerate(left.items()):

            def tell(_: str, done: int, total: int, label: str = label, index: int = index) -> None:
                if bar:
                    bar.show(label, (index + 0.5 * done / total) / len(left))

            try:
                with notes.about(files[label]):
                    unsettled += not _one(
                        args, label, files[label], tell, shared, seed=record["seed"], stamp=stamp
                    )
            except MISTAKES as error:
                if isinstance(error, OSError) and not isinstance(
                    error, FileNotFoundError | PermissionError
                ):
                    raise  # the disk, and not this file
                skipped.append(label)
                shutil.rmtree(args.out / f".partial-{label}", ignore_errors=True)
                say(f"Skipped {files[label]}: {' '.join(str(error).split())}", error=True)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Stopped. Run the same command again to do what is left.") from None
    finally:
        if bar:
            bar.close(sys.exc_info()[0] is None)
        notes.show(len(left) - len(skipped))
    done = {label: name for label, name in files.items() if label not in skipped}
    if tables := {
        k: v for k, v in done.items() if args.regions and (args.out / k / TABLE).exists()
    }:
        _join_tables(args.out, tables)
    counts = {
        "Done before": len(files) - len(left),
        "NOT converged": unsettled,
        "Skipped": len(skipped),
    }
    remarks = "".join(f" {what}: {count}." for what, count in counts.items() if count)
    share = f"{len(done)} of {len(files)} files (seed {record['seed']})"
    say(f"{args.out} has the results of {share}.{remarks}")
    return (PARTLY if done else 1) if skipped else 0
