"""How photon rates become data."""

from ..calibration import calibrate
from . import cutting, rough
from .base import Likelihood
from .binomial import Binomial
from .camera import Camera
from .geometric import Geometric
from .joint import Joint
from .poisson import Poisson

# These functions were released as methods.
for _module, _names in (
    (cutting, "crop masked frame"),
    (rough, "brightness contrast excess rough_image rough_rate_and_signal squared_norm"),
):
    for _name in _names.split():
        setattr(Likelihood, _name, getattr(_module, _name))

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
    "Geometric",
    "Joint",
    "Likelihood",
    "Poisson",
    "calibrate",
]
