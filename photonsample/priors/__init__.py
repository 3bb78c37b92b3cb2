"""What is believed about an image before its photons are seen."""

from functools import partial

from .base import PRIORS, Prior, register_prior, resolve
from .diffusion import Diffusion
from .energy import Energy
from .latent import Latent
from .learned import Learned
from .pnp import PnP, load_denoiser
from .smooth import SmoothTV
from .tv import TV

PRIORS["tv"] = TV
PRIORS["sqrt-tv"] = partial(TV, scale="sqrt")
PRIORS["log-tv"] = partial(TV, scale="log")
PRIORS["pnp"] = PnP
PRIORS["smooth-tv"] = SmoothTV
PRIORS["smooth-log-tv"] = partial(SmoothTV, scale="log")
PRIORS["learned"] = Learned
BUILT_IN = dict(PRIORS)  # what "auto" picks from, whatever a program registers
# These take a weight and a spacing.
WEIGHTED = ("tv", "sqrt-tv", "log-tv", "smooth-tv", "smooth-log-tv")

__all__ = [
    "BUILT_IN",
    "PRIORS",
    "TV",
    "WEIGHTED",
    "Diffusion",
    "Energy",
    "Latent",
    "Learned",
    "PnP",
    "Prior",
    "SmoothTV",
    "load_denoiser",
    "register_prior",
    "resolve",
]
