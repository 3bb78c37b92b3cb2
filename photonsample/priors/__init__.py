"""What is believed about an image before its photons are seen."""

from functools import partial

from .base import PRIORS, Prior, register_prior, resolve
from .tv import TV

PRIORS["tv"] = TV
PRIORS["sqrt-tv"] = partial(TV, scale="sqrt")
PRIORS["log-tv"] = partial(TV, scale="log")

__all__ = ["PRIORS", "TV", "Prior", "register_prior", "resolve"]
