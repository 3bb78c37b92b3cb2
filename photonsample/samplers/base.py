"""What every sampler provides."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..posterior import Posterior
from ..support import checks
from ..support.archive import Stateful
from ..support.copies import clone
from .noise import fill_cheaply

Kernel = Callable[..., Any]


class Sampler(nn.Module, Stateful):
    """A Markov chain's step. A subclass gives `kernel(noise)`, which moves `self.u` in place.

    `noise[0]` is standard normal and shaped like u, and `self.posterior.gradient(u)` is the force.
    Any other state goes into buffers, made in `prepare`, so that checkpoints keep it. Pass the
    settings to this constructor by name, for results and checkpoints to record.

    chain = Kinetic().start(posterior)
    chain.advance(chain.noise(generator))   # chain.u is the new state
    """

    name = ""  # by default that of the class
    takes: tuple[str, ...] = ("gradient", "denoiser")  # what the prior may offer
    batches = False  # whether the images of a batch can run together, and stay independent
    cost = 1  # gradients per step
    setup = 0  # gradients before the first step
    noises = 1  # images of noise per step
    extra_memory = 0  # bytes per pixel and chain, beyond `memory.BYTES_PER_PIXEL`
    fewest = 80  # samples per chain, before the diagnostics can end a run
    recording = 0  # gradients for each sample that is recorded
    binned = True  # whether its samples are good for each pixel's histogram
    stride = 100  # steps between samples that differ enough to be worth recording
    cap = 200_000  # gradients per chain, when running until converged
    burn_in: float | None = 0.05  # share of the run; None: until the chain has settled
    settling = 0  # if not 0, the length of the warm-up in steps
    traceable = True  # whether torch.compile can be tried on `kernel`
    posterior: Posterior
    u: Tensor

    def __init__(self, gaussian: bool = True, **settings: object) -> None:
        super().__init__()
        self.gaussian, self.name = gaussian, self.name or type(self).__name__.lower()
        self.given = {"name": self.name, "gaussian": gaussian, **settings}

    def check(self, posterior: Posterior) -> None:
        """Refuse a posterior that this sampler cannot work on."""
        if posterior.prior.offers not in self.takes:
            raise ValueError(
                f'The prior "{posterior.prior.name}" runs by itself, so {self.name} cannot run it. '
                'Leave sampler="auto", or use the prior "pnp" or "auto-tv".'
            )

    def start(self, posterior: Posterior, chains: int = 1, u: Tensor | None = None) -> Self:
        """A copy of this sampler with `chains` chains at `u`, by default a smooth first guess."""
        self.check(posterior)
        chain = clone(self)
        chain.posterior = posterior
        first = posterior.start() if u is None else u
        shape = (checks.integer(chains, "chains"), *posterior.likelihood.shape)
        chain.register_buffer("u", posterior.likelihood.counts.new_empty(shape).copy_(first))
        chain.prepare()
        return chain

    def pin(self, posterior: Posterior) -> None:
        """Fix in its prior whatever all the tiles of an image must share."""

    def prepare(self) -> None:
        """Work out the constants, and make the rest of the state."""

    def noise(self, generator: torch.Generator) -> Tensor:
        """The random numbers for one step."""
        noise = self.u.new_empty(self.noises, *self.u.shape)
        return (
            noise.normal_(generator=generator) if self.gaussian else fill_cheaply(noise, generator)
        )

    def take_step(self, generator: torch.Generator) -> None:
        """Draw the noise, and advance."""
        self.advance(self.noise(generator))

    def advance(self, noise: Tensor) -> None:
        """Take one step, in place."""
        self.advance_with(self.kernel, noise)

    def advance_with(self, kernel: Kernel, noise: Tensor) -> None:
        """The same, with a function that stands for `self.kernel`."""
        kernel(noise)

    def kernel(self, *inputs: Any) -> Any:
        """The part of a step that a back end speeds up. It never reads from the device."""
        raise NotImplementedError

    def adapt(self, steps: int, total: int) -> int:
        """Tune during a warm-up of up to `total` steps. Returns the gradients spent."""
        return 0

    def virial(self) -> Tensor:
        """The prior's, at the chains' state."""
        return self.posterior.prior.virial(self.u)

    def sample(self, generator: torch.Generator, kept: bool) -> Tensor:
        """The images to record. Unless `kept`, only their total and the check of fit use them."""
        return self.posterior.sample(self.u, generator)

    def conditional(self) -> tuple[Tensor, Tensor] | None:
        """The mean and variance that the last sample was drawn from, if the sampler knows them.

        Averaging those has far less Monte Carlo error than averaging the samples.
        """
        return None

    def temperature(self) -> Tensor:
        """The mean squared velocity over its settled value. A chain above 1 is still falling."""
        return self.u.new_ones(())

    def freeze(self) -> None:
        """End the warm-up."""

    def summary(self) -> dict[str, float]:
        """The constants in use, and figures such as the acceptance rate."""
        return {}


def reflect(u: Tensor, velocity: Tensor) -> None:
    """Bounce off the wall at zero, in place."""
    velocity.mul_(u.sign())
    u.abs_()
