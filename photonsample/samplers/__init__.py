"""Markov chains on the posterior."""

from ..posterior import Posterior
from ..priors import Learned
from ..support import checks
from .base import Sampler
from .kinetic import Kinetic
from .myula import MYULA
from .myuula import MYUULA
from .pmala import PMALA
from .skrock import SKROCK
from .spa import SPA
from .split import Split

SAMPLERS: dict[str, type[Sampler]] = {
    kind.name: kind for kind in (Kinetic, MYULA, SKROCK, MYUULA, PMALA, SPA)
}

__all__ = [
    "MYULA",
    "MYUULA",
    "PMALA",
    "SAMPLERS",
    "SKROCK",
    "SPA",
    "Kinetic",
    "Sampler",
    "Split",
    "default_for",
]


def resolve(sampler: str | Sampler) -> Sampler:
    """The sampler that a name or an object stands for."""
    if isinstance(sampler, Sampler):
        return sampler
    name = checks.one_of(sampler, "sampler", ["auto", *SAMPLERS])
    return SAMPLERS["kinetic" if name == "auto" else name]()  # type: ignore[call-arg]


def default_for(posterior: Posterior) -> Sampler:
    """What sampler="auto" stands for."""
    return Split() if isinstance(posterior.prior, Learned) else Kinetic()
