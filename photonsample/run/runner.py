"""What the stages of one call share: the seed, the processes, the checkpoint and progress."""

import contextlib
import copy
import secrets
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch

from ..support import archive, checks
from ..support.records import Record, from_tree, to_tree
from .checkpoint import Checkpoint
from .progress import Bar
from .ranks import Ranks

Progress = Callable[[str, int, int], object]  # gets a stage, its gradients so far, and its budget


class Runner:
    """A stage's name gives it its random numbers, and its place in a checkpoint."""

    def __init__(
        self,
        seed: int | None,
        device: torch.device,
        ranks: Ranks,
        progress: bool | Progress,
        compile: bool | None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.device, self.ranks, self.compile, self.checkpoint = device, ranks, compile, checkpoint
        self.progress = bool(progress) and not callable(progress) and ranks.rank == 0
        self.listener = progress if callable(progress) else None
        self.prefix, self.span = "", (0.0, 1.0)  # the share of the call before it, and its own
        self.bar: Bar | None = None
        if seed is None and checkpoint:
            seed = checkpoint.content["seed"]
        own = secrets.randbits(32) if seed is None else checks.integer(seed, "seed", 0)
        self.seed: int = ranks.gather({"seed": own}, device)[0]["seed"]
        if checkpoint:
            checkpoint.content["seed"] = self.seed

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Wraps a whole job."""
        with torch.no_grad(), contextlib.ExitStack() as stack:
            if self.checkpoint:
                stack.enter_context(self.checkpoint.catching_signals())
            if self.progress:
                self.bar = bar = Bar()
                stack.push(lambda failure, *_: bar.close(failure is None))
            yield
            if self.checkpoint:  # so that a failure to write the result loses nothing
                self.checkpoint.save({})
                self.checkpoint.stop_if_asked()

    def during(self, start: float, stop: float) -> "Runner":
        """A copy for the work that takes up this part of its time."""
        part, (before, own) = copy.copy(self), self.span
        part.span = before + start * own, (stop - start) * own
        return part

    def within(self, name: str) -> "Runner":
        """A copy whose stages are those of a part of the job."""
        part = copy.copy(self)
        part.prefix = f"{self.prefix}{name}: "
        return part

    def alone(self) -> "Runner":
        """A copy for short work that every process repeats, and that is neither shown nor saved."""
        part = copy.copy(self)
        part.ranks, part.checkpoint, part.bar, part.listener = Ranks(), None, None, None
        return part

    def tell(self, name: str, done: int, total: int, share: float) -> None:
        """Report on a stage."""
        if self.bar:
            self.bar.show(self.prefix + name, self.span[0] + share * self.span[1])
        if self.listener:
            self.listener(self.prefix + name, done, total)

    def teller(self, name: str) -> Callable[[int, int], None]:
        """For a stage that is too short to keep its state. A stop saves all that came before it."""

        def tell(done: int, total: int) -> None:
            self.tell(name, done, total, done / total)
            if self.checkpoint and self.checkpoint.wanted(self.ranks):
                self.checkpoint.save(self.checkpoint.content["running"])
                self.checkpoint.stop_if_asked()

        return tell

    def has_done(self, name: str) -> bool:
        """Whether the checkpoint holds work on a stage whose name starts like this."""
        stages = self.checkpoint.content if self.checkpoint else {"finished": {}, "running": {}}
        return any(
            key.startswith(self.prefix + name) for key in stages["finished"] | stages["running"]
        )

    def generator(self, name: str, shared: bool = False) -> torch.Generator:
        """The random numbers of a stage: this process's own, unless `shared`."""
        key = [
            self.seed,
            zlib.crc32((self.prefix + name).encode()),
            0 if shared else self.ranks.rank,
        ]
        seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])
        return torch.Generator(self.device).manual_seed(seed)

    def agree(self, record: Record) -> Record:
        """The first process's record."""
        return from_tree(type(record), self.ranks.gather(to_tree(record), self.device)[0])

    def once(self, name: str, kind: type[Record], work: Callable[[], Record]) -> Record:
        """The outcome of `work`, from the checkpoint if it has been done before."""
        if not self.checkpoint:
            return work()
        finished, name = self.checkpoint.content["finished"], self.prefix + name
        if name not in finished:
            finished[name] = to_tree(work())
            for part in [key for key in finished if key.startswith(f"{name}: ")]:
                del finished[part]
        return from_tree(kind, archive.moved(finished[name], self.device))

    def share(
        self,
        names: Sequence[str],
        kind: type[Record],
        work: Callable[[int, "Runner"], Record],
        kept: bool = True,
    ) -> list[Record]:
        """Deal independent tasks out to the processes, and give every process all outcomes.

        Unless `kept`, the checkpoint forgets a task once it is done, as it keeps its own file.
        """
        outcomes = {}
        for index in range(self.ranks.rank, len(names), self.ranks.size):
            solo = self.during(index / len(names), min((index + self.ranks.size) / len(names), 1))
            solo = solo.within(names[index])
            solo.ranks = Ranks()
            outcome = self.once(names[index], kind, partial(work, index, solo))
            outcomes[str(index)] = to_tree(outcome)
            if self.checkpoint and not kept:
                del self.checkpoint.content["finished"][self.prefix + names[index]]
        for part in self.ranks.gather(outcomes, self.device):
            outcomes |= part
        return [from_tree(kind, outcomes[str(index)]) for index in range(len(names))]
