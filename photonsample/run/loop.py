"""One batch of chains, from its start to its result, a few steps at a time."""

import torch
from torch import Tensor

from .. import memory
from ..archive import Stateful, Tree
from ..operators import Blur
from ..samplers import Sampler
from . import fuse
from .plan import Plan
from .ranks import Ranks
from .recorder import Recorder, verdict
from .warmup import Warmup

FEWEST_STEPS = 4
FEWEST_SAMPLES = 96  # per chain, before the diagnostics can end a run


class Run(Stateful):
    """Warms up, and then samples until it reaches the plan's goal."""

    saved: tuple[str, ...] = ("steps", "used", "budget", "warming", "done", "fused")
    saved += ("warmup_gradients", "warmup", "recorder", "prior")

    def __init__(
        self, chain: Sampler, plan: Plan, generator: torch.Generator, ranks: Ranks
    ) -> None:
        self.chain, self.plan, self.generator, self.ranks = chain, plan, generator, ranks
        self.prior, self.budget = chain.posterior.prior, plan.budget
        self.chains = len(chain.u) * ranks.size
        steps = (plan.budget - chain.setup) // chain.cost
        self.stride = max(1, min(chain.stride, steps // 40))
        self.reserve = 0 if plan.goal == "weight" else max(2, min(steps // 4, 300))
        self.warmup = Warmup(chain, plan, ranks, steps)
        fourier = any(isinstance(m, Blur) for m in chain.posterior.likelihood.operator.modules())
        self.recorder = Recorder(plan.extras, ranks, len(chain.u), fourier)
        likelihood = chain.posterior.likelihood
        photons = float(likelihood.counts.sum())
        first = float(likelihood.excess(chain.posterior.image(chain.u)).max())
        self.allowance = 2 * max(first, chain.u[0].numel() + 50) + 0.2 * photons
        self.steps, self.used, self.warmup_gradients = 0, chain.setup, 0
        self.warming, self.done, self.fused = True, False, False

    def _left(self) -> int:
        return (self.budget - self.used) // self.chain.cost

    def block(self, compile: bool | None) -> None:
        """Take a few steps, and adapt or record."""
        self._choose_path(compile)
        chain = self.chain
        stride = min(self.stride, -(-self.warmup.limit // 20)) if self.warming else self.stride
        steps = min(stride, self._left())
        for _ in range(steps):
            chain.advance(chain.noise(self.generator))
        self.steps += steps
        self.used += steps * chain.cost
        if self.warming:
            self._adapt(steps)
        elif self.recorder.add(self._sample(), self.used * self.chains):
            self._check_finite()
            memory.release(chain.u.numel())
            if self.plan.goal == "converged" and self.recorder.batches.count >= FEWEST_SAMPLES:
                self.done = verdict(self.recorder.summary())["mixed"]
        self.done = self.done or self._left() == 0

    def _sample(self) -> Tensor:
        return self.chain.posterior.sample(self.chain.u, self.generator)

    def _choose_path(self, compile: bool | None) -> None:
        if self.fused:
            return
        ahead = self.budget - self.used
        if self.plan.goal == "converged":
            # A run that has gone on this long will likely go on as long again.
            ahead = min(ahead, max(self.used, self.budget // 8))
        self.fused = fuse.pays(self.chain, ahead) if compile is None else compile
        if self.fused:
            fuse.fuse(self.chain, self.recorder.histogram)

    def _adapt(self, steps: int) -> None:
        chain, warmup = self.chain, self.warmup
        self.recorder.warm(self._sample(), self.used * self.chains)
        warmup.update(steps)
        if self._left() <= self.reserve:  # tuning has spent gradients that were meant for steps
            warmup.end_at(self.steps)
        window_ends = warmup.window_ends(self.steps)
        if window_ends:
            self._check_finite()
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

    def _check_finite(self) -> None:
        posterior = self.chain.posterior
        brightness = self.ranks.mean(posterior.image(self.chain.u).abs().mean())
        if not brightness < self.prior.runaway * posterior.likelihood.level or self._ran_away():
            raise FloatingPointError(
                f"The {self.chain.name} chain diverged within {self.used} gradients. "
                f"{posterior.prior.remedy} Or give the sampler a smaller step."
            )

    def _ran_away(self) -> bool:
        """Whether a chain has gained far more light than the data has, against its prior's will.

        In a settled chain the virials of data and prior add up to 1 a pixel. So unless the prior
        pulls the image up, the excess is at most about one photon a pixel.
        """
        if self.warming:  # a poor start overshoots, and comes back
            return False
        u, posterior = self.chain.u, self.chain.posterior
        excess = float(posterior.likelihood.excess(posterior.image(u)).max())
        away = excess > self.allowance and float(self.prior.virial(u)) > 0
        return bool(self.ranks.total(torch.tensor(int(away))))

    def finish(self) -> Tree:
        """What the run found."""
        self._check_finite()
        found = {
            "gradients": self.used * self.chains,
            "warmup_gradients": self.warmup_gradients,
            "weight": float(self.prior.weight),
            "settled": self.warmup.settled,
            "drift": self.warmup.drift,
            "compiled": fuse.is_fused(self.chain),
            "sampler": self.chain.given | self.chain.summary(),
            "u": self.chain.u,
        }
        if self.plan.goal == "weight":
            return found
        return (
            found
            | {"last": self._sample()[0]}
            | self.recorder.finish(self.stride * self.chain.cost)
        )

    def _tensors(self) -> dict[str, Tensor]:
        prior = self.prior.named_buffers(prefix="prior", recurse=False)
        return dict(self.chain.named_buffers(recurse=False)) | dict(prior)

    def state(self) -> Tree:
        return super().state() | {"chain": self._tensors(), "random": self.generator.get_state()}

    def restore(self, state: Tree) -> None:
        super().restore(state)
        for name, tensor in self._tensors().items():
            tensor.copy_(state["chain"][name])
        self.generator.set_state(state["random"].cpu())
        if self.fused:
            fuse.fuse(self.chain, self.recorder.histogram)
