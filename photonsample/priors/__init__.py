"""What is believed about an image before its photons are seen."""

from functools import partial

from .base import PRIORS, Prior, register_prior, resolve
from .network import load_denoiser
from .pnp import PnP
from .tv import TV

PRIORS["tv"] = TV
PRIORS["sqrt-tv"] = partial(TV, scale="sqrt")
PRIORS["log-tv"] = partial(TV, scale="log")
PRIORS["pnp"] = PnP

__all__ = ["PRIORS", "TV", "PnP", "Prior", "load_denoiser", "register_prior", "resolve"]
