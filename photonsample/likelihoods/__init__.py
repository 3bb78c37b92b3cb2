"""How photon rates become data."""

from .base import Likelihood
from .binomial import Binomial
from .geometric import Geometric
from .poisson import Poisson

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "geometric": Geometric,
}

__all__ = ["LIKELIHOODS", "Binomial", "Geometric", "Likelihood", "Poisson"]
