"""The optional parts of a prior, grouped by the one piece of code that uses each.

Every default follows from `gradient` and `potential`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..space import means
from ..support import modes

STABLE = 12.0  # the largest curvature over the stiffness; a kinetic step is then 0.7 of a radian


class Essentials:
    """A prior gives its `potential`, or else its `gradient`."""

    measured: Tensor

    def gradient(self, u: Tensor) -> Tensor:
        """The gradient of `potential`, by default from autograd."""
        following = u.requires_grad and torch.is_grad_enabled()
        with modes.differentiating():
            u = u if following else u.detach().clone().requires_grad_()
            return torch.autograd.grad(self.potential(u).sum(), u, create_graph=following)[0]

    def stiffness(self) -> Tensor | float:
        """1 / s², where s is how far the prior lets one pixel move with the others held.

        By default it is what `measure` has found.
        """
        return self.measured

    def measure(self, u: Tensor, lead: int, gain: float) -> int:
        """Move the default `stiffness` toward that at u, and return the gradients spent.

        The gradient's change is taken over the length of a step, so a kink counts as it would for
        the chain. One power iteration brings it close to the stiffest pattern.
        """
        if type(self).stiffness is not Essentials.stiffness:
            return 0
        here, shape = self.gradient(u), self.measured.shape
        push = (u * 1e4).sin().sign()  # as good as random, and needs no generator

        def size(x: Tensor) -> Tensor:
            return means(x.square(), lead).sqrt().view(shape) + 1e-30

        for _ in range(2):
            step = push * (0.2 * self.measured.rsqrt() / size(push))
            step = (u + step).maximum(u / 2) - u
            push = (self.gradient(u + step) - here).nan_to_num()
        found = (size(push) / size(step) / STABLE).maximum(self.measured / 30)
        self.measured.copy_(self.measured.log().lerp(found.log(), gain).exp())
        return 3

    def potential(self, u: Tensor) -> Tensor:
        """g(u), one value per chain, smoothed as far as `gradient` is."""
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
    """Used by `Posterior`, for a prior whose chain holds something other than the image."""

    def first_guess(self, u: Tensor) -> Tensor:
        """Where chains start, given a smoothed copy of the data."""
        return u

    def refine(self, u: Tensor, generator: torch.Generator | None) -> Tensor:
        """The sample to record for a chain at u."""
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
    aim = 0.1  # the mean's Monte Carlo error, in stds, at which a run may end
    extra_memory = 0  # bytes per pixel and chain, beyond `memory.BYTES_PER_PIXEL`
    runaway = 1e9  # a chain has diverged once it is this many times brighter than the data
    remedy = "Check the prior's gradient, and raise its stiffness."  # if a chain diverges
