"""The fast path: a sampler's step as one compiled kernel."""

import warnings
from typing import Any

import torch

from ..samplers import Sampler

# Measured on two x86 cores. The choice rests on the problem alone, never on the clock or on what
# is cached: compiled and eager steps round differently, and a seed has to reproduce a run.
COLD_COMPILE = 25.0  # seconds
SAVED_PER_GRADIENT = 2e-4
SAVED_PER_PIXEL = 7e-9


def pays(chain: Sampler, gradients: int) -> bool:
    """Whether this many more gradients per chain repay a compile with nothing cached."""
    posterior = chain.posterior
    saved = gradients * (SAVED_PER_GRADIENT + SAVED_PER_PIXEL * chain.u.numel())
    return (
        posterior.prior.fusable and posterior.likelihood.operator.fusable and saved > COLD_COMPILE
    )


def fuse(chain: Sampler) -> None:
    """Compile `chain.kernel` at its next call. If that fails, warn and stay eager."""
    import torch._dynamo

    eager = chain.kernel
    compiled = torch.compile(eager, dynamic=False, fullgraph=True)

    def first_call(*inputs: Any) -> Any:
        try:
            # Each problem is a new specialisation of the same function, and 8 are too few.
            with torch._dynamo.config.patch(recompile_limit=256), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                output = compiled(*inputs)
        except Exception as error:  # the compiler has no one type of error
            cause = str(error).strip().splitlines()[0][:200]
            warnings.warn(f"Could not compile the step, so it runs slower: {cause}", stacklevel=2)
            del chain.kernel
            return eager(*inputs)
        chain.kernel = compiled  # type: ignore[method-assign]
        return output

    chain.kernel = first_call  # type: ignore[method-assign]


def is_fused(chain: Sampler) -> bool:
    """Whether the chain's steps run compiled."""
    return "kernel" in vars(chain)
