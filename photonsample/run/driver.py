"""Drives the stages of a job (pilot runs, frames, the main run) with progress and checkpoints."""

import contextlib
import copy
import secrets
import zlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import archive, checks
from ..archive import Tree
from ..posterior import Posterior
from ..samplers import Kinetic, Sampler
from .checkpoint import Checkpoint
from .loop import Run
from .plan import Plan
from .ranks import Ranks

WEIGHT_STAGE = 4000  # gradients per chain, at most


class Driver:
    """A stage's name gives it its random numbers, and its place in a checkpoint."""

    def __init__(
        self,
        seed: int | None,
        device: torch.device,
        ranks: Ranks,
        progress: bool,
        compile: bool | None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.device, self.ranks, self.compile, self.checkpoint = device, ranks, compile, checkpoint
        self.progress = progress and ranks.rank == 0
        self.prefix = ""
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
            yield
            if self.checkpoint:  # so that a failure to write the result loses nothing
                self.checkpoint.save({})
                self.checkpoint.stop_if_asked()

    def generator(self, name: str, shared: bool = False) -> torch.Generator:
        """The random numbers of a stage: this process's own, unless `shared`."""
        key = [
            self.seed,
            zlib.crc32((self.prefix + name).encode()),
            0 if shared else self.ranks.rank,
        ]
        seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])
        return torch.Generator(self.device).manual_seed(seed)

    def once(self, name: str, work: Callable[[], Tree]) -> Tree:
        """The outcome of `work`, from the checkpoint if it has been done before."""
        if not self.checkpoint:
            return work()
        finished, name = self.checkpoint.content["finished"], self.prefix + name
        if name not in finished:
            finished[name] = work()
            for part in [key for key in finished if key.startswith(f"{name}: ")]:
                del finished[part]
        return archive.moved(finished[name], self.device)

    def share(self, names: Sequence[str], work: Callable[[int, "Driver"], Tree]) -> list[Tree]:
        """Deal independent tasks out to the processes, and give every process all outcomes."""
        outcomes = {}
        for index in range(self.ranks.rank, len(names), self.ranks.size):
            solo = copy.copy(self)
            solo.ranks, solo.prefix = Ranks(), f"{self.prefix}{names[index]}: "
            outcomes[str(index)] = self.once(names[index], lambda: work(index, solo))  # noqa: B023
        for part in self.ranks.gather(outcomes, self.device):
            outcomes |= part
        return [outcomes[str(index)] for index in range(len(names))]

    def drive(self, name: str, chain: Sampler, plan: Plan) -> Tree:
        """Run a sampler's chains, or go on with them from the checkpoint."""
        run = Run(chain, plan, self.generator(name), self.ranks)
        return self.once(name, lambda: self._drive(self.prefix + name, run))

    def weigh(
        self,
        posterior: Posterior,
        chains: int = 1,
        u: Tensor | None = None,
        budget: int = WEIGHT_STAGE,
    ) -> Tree:
        """Estimate the prior's weight, and set it.

        The weight belongs to the posterior, not to a sampler, and the kinetic one finds it with
        a hundredth of the others' gradients.
        """
        plan = Plan(min(budget, WEIGHT_STAGE), "weight", True)
        found = self.drive("weight", Kinetic().start(posterior, chains, u), plan)
        posterior.prior.weight.fill_(found["weight"])
        return found

    def _drive(self, name: str, run: Run) -> Tree:
        checkpoint = self.checkpoint
        if checkpoint:
            if name in checkpoint.content["running"]:
                run.restore(archive.moved(checkpoint.content["running"].pop(name), self.device))
            if self.ranks.mean(torch.tensor(run.steps, dtype=torch.float64)) != run.steps:
                raise ValueError(
                    "The processes' checkpoints are from different moments of the run."
                )
        total, used = run.budget * run.chains, run.used * run.chains
        with tqdm(
            desc=name, total=total, initial=used, unit=" gradients", disable=not self.progress
        ) as bar:
            while not run.done:
                run.block(self.compile)
                bar.update(run.used * run.chains - bar.n)
                if checkpoint and checkpoint.wanted(self.ranks):
                    checkpoint.save({name: run.state()})
                    checkpoint.stop_if_asked()
            bar.total = bar.n
        return run.finish()
