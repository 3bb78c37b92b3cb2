"""Ways to run a chain's steps. All give the same chain, up to round-off."""

import warnings

from ..samplers import Sampler
from .base import Backend, Unavailable
from .captured import Captured
from .compiled import Compiled
from .native import Kernels

# The fast ones, best first. `Backend` itself is plain PyTorch, and runs anything.
BACKENDS: list[type[Backend]] = [Kernels, Captured, Compiled]

__all__ = ["BACKENDS", "Backend", "fastest", "pays"]


def _best(chain: Sampler) -> type[Backend]:
    return next((kind for kind in BACKENDS if kind.covers(chain)), Backend)


def pays(chain: Sampler, gradients: int) -> bool:
    """Whether this many more gradients per chain repay a fast back end with nothing cached."""
    return _best(chain).pays(chain, gradients)


def fastest(chain: Sampler, gradients: int | None = None) -> Backend:
    """The best back end for so many gradients. If that cannot be built, warn and stay eager."""
    try:
        return _best(chain).made_for(chain, gradients)
    except Unavailable as error:
        warnings.warn(error.warning(), stacklevel=2)
        return Backend(chain)
