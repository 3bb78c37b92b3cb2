"""Saving a run as it goes, and taking it up again."""

import contextlib
import hashlib
import json
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock
import torch
from torch import Tensor

from ..compat.checkpoints import flags_for, migrate
from ..support import archive, checks
from ..support.archive import FilePath, Tree
from .ranks import Ranks

FORMAT_VERSION = 4


class Stopped(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a run, after its checkpoint was saved."""

    def __init__(self, number: int, path: Path, saved: bool) -> None:
        outcome = "and saved to" if saved else "but could not save to"
        super().__init__(f"Stopped, {outcome} {path}. Run the same thing again to go on.")
        self.number = number


def digest(*tensors: Tensor) -> str:
    """A short name for the shapes and values of some tensors."""
    hashed = hashlib.sha256()
    for tensor in tensors:
        hashed.update(f"{tuple(tensor.shape)}{tensor.dtype}".encode())
        hashed.update(tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data)
    return hashed.hexdigest()[:32]


def saved_job(path: Path) -> Tree:
    """The settings in a checkpoint, and under "flags", how its files are to be read."""
    if not path.stat().st_size:
        return {}
    content = migrate(*archive.read_versioned(path, "checkpoint", FORMAT_VERSION))
    job = json.loads(content["job"])
    return {**job, "flags": flags_for(content, job)}


class Checkpoint:
    """A file with the seed, the finished stages of a job, and the state of the one under way."""

    def __init__(self, path: FilePath, every: float, ranks: Ranks) -> None:
        self.path = Path(f"{os.fspath(path)}.rank{ranks.rank}" if ranks.rank else path)
        self.every = checks.positive(every, "checkpoint_every", or_zero=True)
        self.last, self.signal = time.monotonic(), 0
        self.failing, self.tiles = False, Path(f"{os.fspath(path)}.tiles")
        self.content: Tree = {"job": None, "seed": None, "finished": {}, "running": {}}
        if not os.access(self.path.parent, os.W_OK) or not self.path.parent.is_dir():
            raise OSError(
                f"Cannot write the checkpoint: {self.path.parent} is not a writable folder."
            )
        if self.path.exists() and self.path.stat().st_size:
            self.content = migrate(*archive.read_versioned(self.path, "checkpoint", FORMAT_VERSION))

    @contextlib.contextmanager
    def claimed(self, job: Tree) -> Iterator[None]:
        """Hold the file for this job. `job` names the data and all that changes the result."""
        lock = filelock.FileLock(self.path.with_name(f".{self.path.name}.lock"))
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise OSError(
                f"{self.path} is in use by another job, which is still running."
            ) from None
        except (OSError, NotImplementedError) as error:
            warnings.warn(f"The checkpoint cannot be locked: {error}", stacklevel=2)
        try:
            self._require(job)
            if note := self.content.pop("note", None):
                warnings.warn(f"{self.path}: {note}", stacklevel=2)
            yield
        finally:
            if lock.is_locked:
                with contextlib.suppress(OSError):  # Windows removes it on release
                    os.unlink(lock.lock_file)
                lock.release()

    def excuse(self, job: Tree, keys: tuple[str, ...], note: str) -> None:
        """Go on with a note, if the saved job differs from this one in no more than these keys."""
        saved, own = json.loads(self.content["job"]), json.loads(json.dumps(job))
        if (changed := {key for key in saved if own.get(key) != saved[key]}) and changed <= {*keys}:
            self.content |= {"job": json.dumps(saved | {k: own[k] for k in changed}), "note": note}

    def _require(self, job: Tree) -> None:
        self.content["job"] = self.content["job"] or json.dumps(job)
        saved, own = json.loads(self.content["job"]), json.loads(json.dumps(job))
        if changed := [key for key, value in saved.items() if own.get(key) != value]:
            raise ValueError(
                f"{self.path} is the checkpoint of another run, which differs in: "
                f"{', '.join(changed)}. Restore those, or choose another checkpoint file."
            )
        archive.clear_partials(self.path)

    def save(self, running: Tree) -> None:
        """Write the file, with the state of the stage under way. A failure is only a warning."""
        try:
            tree = self.content | {"running": running}
            archive.write(self.path, tree, "checkpoint", FORMAT_VERSION)
            self.failing = False
        except OSError as error:
            if not self.failing:
                warnings.warn(
                    f"Could not save {self.path}, and the run goes on: {error}", stacklevel=2
                )
            self.failing = True
        self.last = time.monotonic()

    def settle(self, stage: str) -> str:
        """Make sure that the seed is saved, and return a name for this stage's files."""
        self.save(self.content["running"])
        name = f"{self.content['job']}{self.content['seed']}{stage}"
        return hashlib.sha256(name.encode()).hexdigest()[:12]

    def wanted(self, ranks: Ranks) -> bool:
        """Whether to save now. Processes that share chains all get the same answer."""
        due = time.monotonic() - self.last >= self.every
        if ranks.size > 1:
            due, stop = ranks.total(
                torch.tensor([int(due), self.signal > 0], device="cpu")
            ).tolist()
            self.signal = self.signal or (signal.SIGTERM if stop else 0)
        return bool(due or self.signal)

    def stop_if_asked(self) -> None:
        """Call this right after `save`."""
        if self.signal:
            raise Stopped(self.signal, self.path, not self.failing)

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Put off SIGTERM, and a first Ctrl-C, until the chain is between steps."""

        def remember(number: int, _: object) -> None:
            if self.signal and number == signal.SIGINT:
                raise KeyboardInterrupt
            self.signal = number

        main = threading.current_thread() is threading.main_thread()
        before = {n: signal.signal(n, remember) for n in (signal.SIGINT, signal.SIGTERM) if main}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
