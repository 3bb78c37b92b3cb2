"""A Gaussian denoiser as a prior."""

from .network import load_denoiser
from .prior import PnP

__all__ = ["PnP", "load_denoiser"]
