"""How photon rates become data."""

from ..calibration import calibrate
from .base import Likelihood
from .binomial import Binomial
from .camera import Camera
from .geometric import Geometric
from .joint import Joint
from .observed import Observed
from .poisson import Poisson
from .timing import Delay, Lifetime

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "geometric": Geometric,
    "camera": Camera,
}

__all__ = [
    "LIKELIHOODS",
    "Binomial",
    "Camera",
    "Delay",
    "Geometric",
    "Joint",
    "Lifetime",
    "Likelihood",
    "Observed",
    "Poisson",
    "calibrate",
]
