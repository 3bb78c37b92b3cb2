"""The optional parts of a prior, grouped by the one piece of code that uses each.

Every default follows from the required `gradient`, `stiffness` and `potential`.
"""

from collections.abc import Callable

import torch
from torch import Tensor


class Essentials:
    """What a prior has to give."""

    def gradient(self, u: Tensor) -> Tensor:
        """The gradient of `potential`."""
        raise NotImplementedError(f"{type(self).__name__} must define gradient(u).")

    def stiffness(self) -> Tensor | float:
        """1 / s², where s is how far the prior lets one pixel move with the others held."""
        raise NotImplementedError(f"{type(self).__name__} must define stiffness().")

    def potential(self, u: Tensor) -> Tensor:
        """g(u), one value per chain, smoothed as far as `gradient` is. Only R-PMALA needs it."""
        raise NotImplementedError(f"The prior {type(self).__name__} has no potential.")


class ForWeightSearch(Essentials):
    """Used by `run.weight`."""

    def virial(self, u: Tensor) -> Tensor:
        """The mean over pixels and chains of u times the gradient. It is 1 at the best weight."""
        return (u * self.gradient(u)).mean()


class ForProximalSamplers(Essentials):
    """Used by the paper's samplers."""

    def exact_potential(self, u: Tensor) -> Tensor:
        """g(u) with no smoothing."""
        return self.potential(u)

    def envelope(self, smoothing: float) -> tuple[Callable[[Tensor], Tensor], float]:
        """The smooth gradient that they follow, and its Lipschitz constant."""
        return self.gradient, 4 * float(self.stiffness())

    def envelope_potential(self, u: Tensor, gradient: Tensor, smoothing: float) -> Tensor:
        """The potential whose gradient at u, from `envelope`, is `gradient`."""
        return self.potential(u)


class ForNoisyStates:
    """Used by `Posterior`, for a denoiser whose chain holds an image with noise added."""

    def first_guess(self, u: Tensor) -> Tensor:
        """Where chains start, given a smoothed copy of the data."""
        return u

    def expect_no_noise(self) -> None:
        """From here on, u is on its way to an optimum and is not a sample."""

    def refine(self, u: Tensor, generator: torch.Generator | None) -> Tensor:
        """The sample to record for a chain at u; with no generator, u is an optimum."""
        return u


class ForTheRun:
    """Used to plan and to watch a run."""

    offers = "gradient"  # what a method can get from it, which decides the method
    batches = False  # whether the images of a batch can run together, and stay independent
    colour = True  # whether it takes all of an image's channels at once
    fusable = False  # whether torch.compile is known to trace it
    traceable = True  # whether that is worth trying on request
    friction = 0.04  # per step of the kinetic sampler
    cap: int | None = None  # a lower cap on gradients than the sampler's, for a costly prior
    extra_memory = 0  # bytes per pixel and chain, beyond `memory.BYTES_PER_PIXEL`
    runaway = 1e9  # a chain has diverged once it is this many times brighter than the data
    remedy = "Check the prior's gradient, and raise its stiffness."  # if a chain diverges
