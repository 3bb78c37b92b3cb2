"""One batch of chains, from its start to its result, a few steps at a time."""

import math

import numpy as np
import torch
from torch import Tensor

from ... import backends
from ...run.ranks import Ranks
from ...run.runner import Runner
from ...samplers import Sampler
from ...support import archive, memory
from ...support.archive import Stateful, Tree
from ..recorder import TARGET_ERROR, Recorder, verdicts
from .plan import Plan, Sampled, Warmed
from .warmup import Warmup
from .watchdog import Watchdog

FEWEST_STEPS = 4


class Run(Stateful):
    """Warms up, and then samples until it reaches the plan's goal."""

    saved: tuple[str, ...] = ("steps", "used", "budget", "warming", "done", "fused")
    saved += ("warmup_gradients", "warmup", "recorder", "prior", "chain")

    def __init__(
        self, chain: Sampler, plan: Plan, generator: torch.Generator, ranks: Ranks
    ) -> None:
        memory.keep_warm()
        self.chain, self.plan, self.generator, self.ranks = chain, plan, generator, ranks
        self.prior, self.budget = chain.posterior.prior, plan.budget
        self.chains = len(chain.u) * ranks.size
        steps = (plan.budget - chain.setup) // chain.cost
        self.stride = max(1, min(chain.stride, steps // 40))
        least = 2 + 3 * chain.recording  # for two samples, after a last tuning
        self.reserve = 0 if plan.goal == "weight" else max(least, min(steps // 4, 300))
        self.warmup = Warmup(chain, plan, ranks, steps)
        self.recorder = Recorder(plan.extras, ranks, len(chain.u), chain.posterior.likelihood)
        self.backend, self.watchdog = backends.Backend(chain), Watchdog(chain, ranks)
        self.fewest = max(chain.fewest, self.recorder.samples.least)
        self.steps, self.used, self.warmup_gradients = 0, chain.setup, 0
        self.warming, self.done, self.fused = True, False, False
        self.chosen = False  # whether `backend` is the fused one yet
        self.error = math.inf  # the mean's, at the last verdict

    def _left(self) -> int:
        return max((self.budget - self.used - self.chain.recording) // self.chain.cost, 0)

    def share_done(self) -> float:
        """A guess, for a run that ends once it has converged."""
        if self.plan.goal == "budget":
            return self.used / self.budget
        if self.warming:
            return 0.3 * self.steps / (self.steps + min(self.warmup.limit, 10 * self.stride))
        return 0.3 + 0.65 * min(
            max(self.used / self.budget, (TARGET_ERROR / max(self.error, 1e-9)) ** 2), 1
        )

    def block(self, compile: bool | None) -> None:
        """Take a few steps, and adapt or record."""
        self._choose_backend(compile)
        chain = self.chain
        stride = min(self.stride, -(-self.warmup.limit // 20)) if self.warming else self.stride
        steps = min(stride, self._left())
        self.backend.steps(steps, self.generator)
        self.steps += steps
        self.used += steps * chain.cost
        if self.warming:
            self._adapt(steps)
        elif self.recorder.add(
            self._sample(), self.used * self.chains, self.backend.count, chain.conditional()
        ):
            self.watchdog.check(self.used, self.warming)
            memory.release(chain.u.numel())
            if self.plan.goal == "converged" and self.recorder.batches.count >= self.fewest:
                each = verdicts(self.recorder.summary(), self.recorder.apart)
                self.error = max(one.mean_error for one in each)
                self.done = all(one.mixed for one in each) and self.error <= self.prior.aim
        self.done = self.done or self._left() == 0

    def _sample(self) -> Tensor:
        extras = self.plan.extras
        self.used += self.chain.recording
        return self.chain.sample(
            self.generator, bool(extras.samples or extras.track or extras.analyse)
        )

    def _choose_backend(self, compile: bool | None) -> None:
        if self.chosen:
            return
        ahead = self.budget - self.used
        if self.plan.goal == "converged":
            # A run that has gone on this long will likely go on as long again.
            ahead = min(ahead, max(self.used, self.budget // 8))
        self.fused = self.fused or (
            backends.pays(self.chain, ahead) if compile is None else compile
        )
        if self.fused:  # by the plan alone, so that a resumed run gets the same one
            likely = self.plan.budget // (8 if self.plan.goal == "converged" else 1)
            self.backend = backends.fastest(self.chain, None if compile else likely)
            self.chosen = True

    def _adapt(self, steps: int) -> None:
        chain, warmup = self.chain, self.warmup
        self.recorder.warm(chain.posterior.image(chain.u), self.used * self.chains)
        if warmup.search:
            warmup.search.update(steps, self.backend)
        if self._left() <= self.reserve:  # tuning has spent gradients that were meant for steps
            warmup.end_at(self.steps)
        window_ends = warmup.window_ends(self.steps)
        if window_ends:
            self.watchdog.check(self.used, self.warming)
            self.warming = not warmup.is_over(self.steps, chain.posterior.image(chain.u))
        if self._left() > 2 * self.stride + 1:
            self.used += chain.adapt(self.steps, warmup.limit)
        if window_ends:  # after the tuning, whose temporaries would add to the recorder's memory
            self.recorder.end_window(last=not self.warming)
        if not self.warming:
            chain.freeze()
            self.warmup_gradients = self.used * self.chains
            self.done = self.plan.goal == "weight"
            if self.plan.goal == "score":
                self.budget = min(self.budget, self.used + self.plan.scoring)

    def warmed(self) -> Warmed:
        """Where the run stands."""
        self.watchdog.check(self.used, self.warming)
        search = self.warmup.search
        return Warmed(
            u=self.chain.u,
            weight=self.prior.weight.flatten().tolist(),
            settled=np.ravel(search.settled if search else True).tolist(),
            drift=np.ravel(search.drift if search else 0.0).tolist(),
            gradients=self.used * self.chains,
            warmup_gradients=self.warmup_gradients,
            compiled=self.backend.compiled if self.chosen else self.fused,
            sampler=self.chain.given | self.chain.summary(),
        )

    def sampled(self) -> Sampled:
        """All that the run found."""
        warmed, last = self.warmed(), self.chain.sample(self.generator, False)[0]
        kept = self.recorder.finish(self.stride * self.chain.cost)
        return Sampled(**vars(warmed), **vars(kept), last=last)

    def _tensors(self) -> dict[str, Tensor]:
        prior = self.prior.named_buffers(prefix="prior", recurse=False)
        return dict(self.chain.named_buffers(recurse=False)) | dict(prior)

    def state(self) -> Tree:
        return super().state() | {"tensors": self._tensors(), "random": self.generator.get_state()}

    def restore(self, state: Tree) -> None:
        super().restore(state)
        for name, tensor in self._tensors().items():
            tensor.copy_(state["tensors"][name])
        self.generator.set_state(state["random"].cpu())


def warmed(name: str, chain: Sampler, plan: Plan, runner: Runner) -> Warmed:
    """Run chains to the end of their warm-up, or go on with them from the checkpoint."""
    return runner.once(name, Warmed, lambda: _driven(name, chain, plan, runner).warmed())


def sampled(name: str, chain: Sampler, plan: Plan, runner: Runner) -> Sampled:
    """The same, to the end of their sampling."""
    return runner.once(name, Sampled, lambda: _driven(name, chain, plan, runner).sampled())


def _driven(stage: str, chain: Sampler, plan: Plan, runner: Runner) -> Run:
    run = Run(chain, plan, runner.generator(stage), runner.ranks)
    checkpoint, name = runner.checkpoint, runner.prefix + stage
    if checkpoint:
        if name in checkpoint.content["running"]:
            state = archive.moved(checkpoint.content["running"].pop(name), runner.device)
            if "steps" in state:
                run.restore(state)
            else:  # only its image is of use, as its sampler is gone
                chain = chain.start(chain.posterior, len(chain.u), state["u"])
                run = Run(chain, plan, run.generator, runner.ranks)
        steps = torch.tensor(run.steps, dtype=torch.float64, device="cpu")
        if runner.ranks.mean(steps) != run.steps:
            raise ValueError("The processes' checkpoints are from different moments of the run.")
    total = run.budget * run.chains
    while not run.done:
        run.block(runner.compile)
        runner.tell(stage, run.used * run.chains, total, run.share_done())
        if checkpoint and checkpoint.wanted(runner.ranks):
            checkpoint.save({name: run.state()})
            checkpoint.stop_if_asked()
    return run
