"""What a prior provides, and the registry of priors by name."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from ..likelihoods import Likelihood
from ..support import checks
from ..support.archive import Stateful
from .roles import ForNoisyStates, ForProximalSamplers, ForTheRun, ForWeightSearch
from .scales import SCALES


class Prior(nn.Module, Stateful, ForWeightSearch, ForProximalSamplers, ForNoisyStates, ForTheRun):
    """A potential g(u) on the variable u of `scale`, shaped (chains, *image).

    A subclass gives `potential`, or `gradient`, or both. They should be proportional to
    `self.weight`, which `weight=None` estimates from the data. Its `stiffness`, and all else in
    `roles`, is optional.
    """

    weight: Tensor

    def __init__(self, weight: float | None = 1.0, scale: str = "linear") -> None:
        super().__init__()
        self.scale = checks.one_of(scale, "scale", SCALES)
        self.given_weight = checks.positive_or_none(weight, "weight")
        value = (
            None
            if weight is None
            else torch.tensor(self.given_weight, dtype=torch.float64, device="cpu")
        )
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
            self.weight = torch.tensor(
                SCALES[self.scale].roughness / unit, dtype=torch.float64, device="cpu"
            )

    def examine(self) -> None:
        """Try a prepared prior more closely, once before a job."""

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
