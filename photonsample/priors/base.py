"""What a prior provides, and the registry of priors by name."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from .. import checks
from ..archive import Stateful
from ..likelihoods import Likelihood
from .scales import SCALES


class Prior(nn.Module, Stateful):
    """A potential g(u) on the variable u of `scale`, shaped (chains, *image).

    A subclass gives `gradient` and `stiffness`, and `potential` if it has one. Both should be
    proportional to `self.weight`; `weight=None` estimates it from the data.
    """

    weight: Tensor
    fusable = False  # whether torch.compile is known to trace it
    friction = 0.04  # per step of the kinetic sampler
    cap: int | None = None  # a lower cap on gradients than the sampler's, for a costly prior
    extra_memory = 0  # bytes per pixel and chain, beyond `memory.BYTES_PER_PIXEL`
    runaway = 1e9  # a chain has diverged once it is this many times brighter than the data
    remedy = "Check the prior's gradient, and raise its stiffness."  # if a chain diverges

    def __init__(self, weight: float | None = 1.0, scale: str = "linear") -> None:
        super().__init__()
        self.scale = checks.one_of(scale, "scale", SCALES)
        self.given_weight = checks.positive_or_none(weight, "weight")
        value = None if weight is None else torch.tensor(self.given_weight, dtype=torch.float64)
        self.register_buffer("weight", value)

    @property
    def name(self) -> str:
        """What results call this prior."""
        return next(
            (key for key, kind in PRIORS.items() if kind is type(self)), type(self).__name__
        )

    def prepare(self, likelihood: Likelihood) -> None:
        """Check the problem, and take from it what the prior needs. Runs once, on a copy."""
        if self.given_weight is None:
            unit = likelihood.level if self.scale == "linear" else 1.0
            self.weight = torch.tensor(SCALES[self.scale].roughness / unit, dtype=torch.float64)

    def gradient(self, u: Tensor) -> Tensor:
        """The gradient of `potential`."""
        raise NotImplementedError(f"{type(self).__name__} must define gradient(u).")

    def stiffness(self) -> Tensor | float:
        """1 / s², where s is how far the prior lets one pixel move with the others held."""
        raise NotImplementedError(f"{type(self).__name__} must define stiffness().")

    def potential(self, u: Tensor) -> Tensor:
        """g(u), one value per chain, smoothed as far as `gradient` is."""
        raise NotImplementedError(f"The prior {self.name} has no potential.")

    def exact_potential(self, u: Tensor) -> Tensor:
        """g(u) with no smoothing."""
        return self.potential(u)

    def virial(self, u: Tensor) -> Tensor:
        """The mean over pixels and chains of u times the gradient. It is 1 at the best weight."""
        return (u * self.gradient(u)).mean()

    def envelope(self, smoothing: float) -> tuple[Callable[[Tensor], Tensor], float]:
        """The smooth gradient that the paper's samplers follow, and its Lipschitz constant."""
        return self.gradient, 4 * float(self.stiffness())

    def envelope_potential(self, u: Tensor, gradient: Tensor, smoothing: float) -> Tensor:
        """The potential whose gradient at u, from `envelope`, is `gradient`."""
        return self.potential(u)

    def first_guess(self, u: Tensor) -> Tensor:
        """Where chains start, given a smoothed copy of the data."""
        return u

    def expect_no_noise(self) -> None:
        """From here on, u is on its way to an optimum and is not a sample."""

    def refine(self, u: Tensor, generator: torch.Generator | None) -> Tensor:
        """The sample to record for a chain at u; with no generator, u is an optimum."""
        return u

    def settings(self) -> dict[str, object]:
        """What tells this prior from another of its kind, for summaries and checkpoints."""
        return {"name": self.name, "scale": self.scale, "weight": self.given_weight}

    def tensors(self) -> list[Tensor]:
        """The same, for what is held in tensors."""
        return [*self.buffers(), *self.parameters()]

    def forward(self, u: Tensor) -> Tensor:
        return self.potential(u)


PRIORS: dict[str, Callable[..., Prior]] = {}
# Names that came after the first release. A program that had registered one keeps its own prior.
NEWER = ("auto-tv", "smooth-tv", "smooth-log-tv", "learned")
Factory = TypeVar("Factory", bound=Callable[..., Prior])


def register_prior(name: str) -> Callable[[Factory], Factory]:
    """Decorate a `Prior` subclass, or a function that returns a prior, to give it a name."""
    if not isinstance(name, str):
        raise TypeError('register_prior takes a name: write @register_prior("my-prior").')

    def register(factory: Factory) -> Factory:
        taken = PRIORS.get(name)
        # Running a notebook cell again redefines the same object, which is no clash.
        clash = taken is not None and _origin(taken) != _origin(factory)
        if name == "auto" or (clash and name not in NEWER):
            raise ValueError(f"The prior name {name!r} is taken. Choose another.")
        PRIORS[name] = factory
        return factory

    return register


def _origin(factory: Callable[..., Prior]) -> tuple[str, str]:
    return factory.__module__, getattr(factory, "__qualname__", "")


def resolve(prior: "str | Prior") -> Prior:
    """The prior that a name or an object stands for."""
    found = PRIORS[checks.one_of(prior, "prior", PRIORS)]() if isinstance(prior, str) else prior
    if not isinstance(found, Prior):
        raise TypeError(
            f"prior must be a name or a Prior such as TV(), not {found!r}. Wrap a denoiser in PnP."
        )
    return found
