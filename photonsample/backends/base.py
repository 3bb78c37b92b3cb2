"""What the loop asks of a back end, and the eager one that defines the answers."""

import torch
from torch import Tensor

from ..samplers import Sampler
from ..stats import intervals
from ..support.archive import Tree

# In seconds, measured on two x86 cores. The choice rests on the problem alone, never on the clock
# or on what is cached: back ends round differently, and a seed has to reproduce a run.
SAVED_PER_GRADIENT = 2e-4
SAVED_PER_PIXEL = 7e-9
SAVED_PER_LAUNCH_ON_GPU = 2e-6  # not measured: a tiny kernel, even inside a graph
EAGER_LAUNCHES = 100
SAVED_PER_PIXEL_ON_GPU = 4e-10  # not measured: 400 bytes of eager traffic, at 1 TB/s


def cause_of(error: Exception) -> str:
    """The start of its message, for a warning of one line."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]


class Unavailable(Exception):
    """A back end cannot be built on this machine."""

    def warning(self) -> str:
        """What to tell the user."""
        return f"Could not compile the step, so it runs slower: {self}"


class Backend:
    """Steps one batch of chains in plain PyTorch. A subclass does the same work faster."""

    compiled = False

    def __init__(self, chain: Sampler) -> None:
        self.chain = chain

    @classmethod
    def covers(cls, chain: Sampler) -> bool:
        """Whether it can run this chain."""
        return True

    @classmethod
    def pays(cls, chain: Sampler, gradients: int) -> bool:
        """Whether this many gradients per chain repay the time that it takes to build."""
        return False

    @classmethod
    def made_for(cls, chain: Sampler, gradients: int | None) -> "Backend":
        """One for this many more gradients per chain, or for None the fastest at any cost."""
        return cls(chain)

    def step(self, generator: torch.Generator) -> None:
        """Take one step, in place."""
        self.chain.take_step(generator)

    def steps(self, count: int, generator: torch.Generator) -> None:
        """Take several."""
        for _ in range(count):
            self.step(generator)

    def noise(self, generator: torch.Generator) -> Tensor:
        """The random numbers for one step."""
        return self.chain.noise(generator)

    def advance(self, noise: Tensor) -> None:
        """Take one step with this noise."""
        self.chain.advance(noise)

    def virial(self) -> Tensor:
        """The prior's, at the chains' state."""
        return self.chain.virial()

    def count(self, table: Tree, x: Tensor) -> None:
        """Add samples to the histogram behind the intervals."""
        intervals.count(table, x)


def seconds_saved(chain: Sampler, gradients: int) -> float:
    """About what a fast back end gains over the eager one."""
    if chain.u.is_cpu:
        return gradients * (SAVED_PER_GRADIENT + SAVED_PER_PIXEL * chain.u.numel())
    launches = EAGER_LAUNCHES * SAVED_PER_LAUNCH_ON_GPU
    return gradients * (launches + SAVED_PER_PIXEL_ON_GPU * chain.u.numel())
