"""The fast path: a sampler's step as one compiled kernel."""

import warnings
from functools import partial
from types import FunctionType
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
    eager, method = chain.kernel, type(chain).kernel
    # The compiler keeps its work with a function's code, and before each call checks that it still
    # applies, which takes a tenth of a step. A private copy of the code serves this chain alone,
    # whose shapes and constants never change, so it needs no checks.
    private = FunctionType(
        method.__code__.replace(), method.__globals__, closure=method.__closure__
    )
    options: dict[str, Any] = {
        "guard_filter_fn": lambda guards: [False] * len(guards),
        "size_asserts": False,
    }
    compiled = partial(
        torch.compile(private, dynamic=False, fullgraph=True, options=options), chain
    )

    def first_call(*inputs: Any) -> Any:
        try:
            with warnings.catch_warnings():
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
