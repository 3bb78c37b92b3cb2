"""Markov chains on the posterior."""

from ..support import checks
from .base import Sampler
from .kinetic import Kinetic
from .mirror import Mirror
from .myula import MYULA
from .myuula import MYUULA
from .pmala import PMALA
from .skrock import SKROCK
from .spa import SPA

SAMPLERS: dict[str, type[Sampler]] = {
    kind.name: kind for kind in (Kinetic, MYULA, SKROCK, MYUULA, PMALA, SPA, Mirror)
}

__all__ = [
    "MYULA",
    "MYUULA",
    "PMALA",
    "SAMPLERS",
    "SKROCK",
    "SPA",
    "Kinetic",
    "Mirror",
    "Sampler",
]


def resolve(sampler: str | Sampler) -> Sampler:
    """The sampler that a name or an object stands for."""
    if isinstance(sampler, Sampler):
        return sampler
    name = checks.one_of(sampler, "sampler", ["auto", *SAMPLERS])
    return SAMPLERS["kinetic" if name == "auto" else name]()
