"""The back end of `torch.compile`, for GPUs and for what our own kernels do not cover."""

import warnings
from functools import partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from ..samplers import Sampler
from .base import Backend, Unavailable, seconds_saved

COLD_COMPILE = 25.0  # seconds


class Compiled(Backend):
    """Compiles the sampler's `kernel` at its first call. If that fails, it warns and is eager."""

    def __init__(self, chain: Sampler) -> None:
        super().__init__(chain)
        self.compiled = True
        self._kernel: partial[Any] | None = None

    @classmethod
    def covers(cls, chain: Sampler) -> bool:
        traceable = chain.traceable and chain.posterior.prior.traceable
        return traceable and type(chain).advance is Sampler.advance

    @classmethod
    def pays(cls, chain: Sampler, gradients: int) -> bool:
        posterior = chain.posterior
        traceable = posterior.prior.fusable and posterior.likelihood.operator.fusable
        return traceable and seconds_saved(chain, gradients) > COLD_COMPILE

    def step(self, generator: torch.Generator) -> None:
        self.advance(self.noise(generator))

    def advance(self, noise: Tensor) -> None:
        self.chain.advance_with(self._call, noise)

    def _call(self, *inputs: Any) -> Any:
        if self._kernel is not None:
            return self._kernel(*inputs)
        if self.compiled:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    kernel = _compile(self.chain)
                    output = kernel(*inputs)
                self._kernel = kernel
                return output
            except Exception as error:  # the compiler has no one type of error
                failure = Unavailable(str(error).strip() or type(error).__name__)
                warnings.warn(failure.warning(), stacklevel=2)
                self.compiled = False
        return self.chain.kernel(*inputs)


def _compile(chain: Sampler) -> partial[Any]:
    # The compiler keeps its work with a function's code, and before each call checks that it still
    # applies, which takes a tenth of a step. A private copy of the code serves this chain alone,
    # whose shapes and constants never change, so it needs no checks.
    method = type(chain).kernel
    private = FunctionType(
        method.__code__.replace(), method.__globals__, closure=method.__closure__
    )
    options: dict[str, Any] = {
        "guard_filter_fn": lambda guards: [False] * len(guards),
        "size_asserts": False,
    }
    return partial(torch.compile(private, dynamic=False, fullgraph=True, options=options), chain)
