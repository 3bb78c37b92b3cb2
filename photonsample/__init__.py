"""A few photons a pixel in; an image with error bars out."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from .inference.optimum import map_estimate
    from .inference.reconstruction import reconstruct
    from .inference.result import Result
    from .instrument.psf import make_blur
    from .instrument.width import fit_blur
    from .io import read_image
    from .likelihoods import (
        Binomial,
        Camera,
        Delay,
        Geometric,
        Joint,
        Lifetime,
        Observed,
        Poisson,
        calibrate,
    )
    from .methods.pilots import compare
    from .operators import (
        Bin,
        Blur,
        Exposure,
        Linear,
        Mask,
        Matrix,
        Operator,
        Resample,
        VaryingBlur,
    )
    from .posterior import Posterior
    from .priors import (
        TV,
        Diffusion,
        Energy,
        Latent,
        Learned,
        PnP,
        Prior,
        SmoothTV,
        load_denoiser,
        register_prior,
    )
    from .report import Regions, evaluate, plot_analysis, plot_summary
    from .samplers import MYULA, MYUULA, PMALA, SKROCK, SPA, Kinetic, Mirror, Sampler
    from .stats.sources import find_sources
    from .training.adapt import adapt

# Names load on first use, so that the command line can answer --help without importing PyTorch.
_MODULES = {
    "inference.optimum": ["map_estimate"],
    "instrument.psf": ["make_blur"],
    "instrument.width": ["fit_blur"],
    "io": ["read_image"],
    "likelihoods": [
        "Binomial",
        "Camera",
        "Delay",
        "Geometric",
        "Joint",
        "Lifetime",
        "Observed",
        "Poisson",
        "calibrate",
    ],
    "operators": [
        "Bin",
        "Blur",
        "Exposure",
        "Linear",
        "Mask",
        "Matrix",
        "Operator",
        "Resample",
        "VaryingBlur",
    ],
    "posterior": ["Posterior"],
    "priors": [
        "TV",
        "Diffusion",
        "Energy",
        "Latent",
        "Learned",
        "PnP",
        "Prior",
        "SmoothTV",
        "load_denoiser",
        "register_prior",
    ],
    "inference.reconstruction": ["reconstruct"],
    "report": ["Regions", "evaluate", "plot_analysis", "plot_summary"],
    "inference.result": ["Result"],
    "samplers": ["MYULA", "MYUULA", "PMALA", "SKROCK", "SPA", "Kinetic", "Mirror", "Sampler"],
    "methods.pilots": ["compare"],
    "stats.sources": ["find_sources"],
    "training.adapt": ["adapt"],
}
__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            if module != "io":  # which needs no PyTorch
                importlib.import_module(".compat.names", __name__)
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
