"""The fast paths: our own kernels where they cover a chain, and otherwise `torch.compile`."""

import warnings
from functools import partial
from types import FunctionType
from typing import Any

import torch

from .. import native
from ..samplers import Sampler
from ..stats.intervals import Histogram

# In seconds, measured on two x86 cores. The choice rests on the problem alone, never on the clock
# or on what is cached: the paths round differently, and a seed has to reproduce a run.
SAVED_PER_GRADIENT = 2e-4
SAVED_PER_PIXEL = 7e-9
SAVED_PER_PIXEL_ON_GPU = 4e-10  # not measured: 400 bytes of eager traffic, at 1 TB/s
COLD_COMPILE = 25.0
# The kernels take 0.4 s to build, once. The most that a run can then lose is 0.25 s, which is less
# than a fifth of the time that importing PyTorch takes.
WORTH_A_BUILD = 0.15


def pays(chain: Sampler, gradients: int) -> bool:
    """Whether this many more gradients per chain repay a fast path with nothing cached."""
    per_pixel = SAVED_PER_PIXEL if chain.u.is_cpu else SAVED_PER_PIXEL_ON_GPU
    saved = gradients * (SAVED_PER_GRADIENT + per_pixel * chain.u.numel())
    if native.covers(chain):
        return saved > WORTH_A_BUILD
    posterior = chain.posterior
    return (
        posterior.prior.fusable and posterior.likelihood.operator.fusable and saved > COLD_COMPILE
    )


def fuse(chain: Sampler, histogram: Histogram | None = None) -> None:
    """Put a run on its fast path. If that fails, warn and stay eager."""
    if not native.covers(chain):
        compile_kernel(chain)
        return
    try:
        native.attach(chain)
    except native.Unavailable as error:
        _warn(error)
        return
    if histogram:
        histogram.count = native.count


def _warn(error: Exception) -> None:
    cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
    warnings.warn(f"Could not compile the step, so it runs slower: {cause}", stacklevel=2)


def compile_kernel(chain: Sampler) -> None:
    """Compile `chain.kernel` at its next call."""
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
            _warn(error)
            del chain.kernel
            return eager(*inputs)
        chain.kernel = compiled  # type: ignore[method-assign]
        return output

    chain.kernel = first_call  # type: ignore[method-assign]


def is_fused(chain: Sampler) -> bool:
    """Whether the chain's steps take a fast path."""
    return "kernel" in vars(chain) or "gradient" in vars(chain)
