"""Which method runs a prior, by what the prior offers."""

from collections.abc import Callable

from ..priors import Prior
from ..samplers import Kinetic, Sampler
from ..samplers.denoised import Denoised
from ..samplers.hamiltonian import Hamiltonian
from .base import Method
from .chain.method import Chain
from .unrolled.method import Unrolled
from .unrolled.split import Split

DEFAULTS: dict[str, Callable[[], Sampler]] = {
    "gradient": Kinetic,
    "denoiser": Denoised,
    "decoder": Hamiltonian,
    "belief": Split,
}


def method_for(prior: Prior, asked: Sampler | None = None) -> Method:
    """`asked` is the user's sampler, if there is one."""
    return Chain(asked or DEFAULTS[prior.offers]()) if prior.offers in DEFAULTS else Unrolled()
