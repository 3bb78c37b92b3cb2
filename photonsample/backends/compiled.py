"""The back end of `torch.compile`, for GPUs and for what our own kernels do not cover."""

import warnings
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from ..samplers import Sampler, noise
from .base import Backend, Unavailable, cause_of, seconds_saved

COLD_COMPILE = 25.0  # seconds


class Compiled(Backend):
    """Compiles the sampler's `kernel` at its first call. If that fails, it warns and is eager."""

    def __init__(self, chain: Sampler) -> None:
        super().__init__(chain)
        self.compiled = True
        self._built: dict[object, Callable[..., Any]] = {}

    @classmethod
    def covers(cls, chain: Sampler) -> bool:
        traceable = chain.traceable and chain.posterior.prior.traceable
        return traceable and type(chain).advance is Sampler.advance

    @classmethod
    def pays(cls, chain: Sampler, gradients: int) -> bool:
        posterior = chain.posterior
        traceable = posterior.prior.fusable and posterior.likelihood.operator.fusable
        return traceable and seconds_saved(chain, gradients) > COLD_COMPILE

    def noise(self, generator: torch.Generator) -> Tensor:
        chain = self.chain
        if chain.gaussian or chain.u.is_cpu:
            return super().noise(generator)
        values = chain.u.new_empty(chain.noises, *chain.u.shape)
        words = noise.randomise(noise.words_for(values), generator)
        return self._call(noise.fill_from, values, words.view(torch.int8))

    def step(self, generator: torch.Generator) -> None:
        self.advance(self.noise(generator))

    def advance(self, noise: Tensor) -> None:
        self.chain.advance_with(partial(self._call, type(self.chain).kernel, self.chain), noise)

    def _call(self, function: Any, *inputs: Any) -> Any:
        if function in self._built:
            return self._built[function](*inputs)
        if self.compiled:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    built = _compile(function)
                    output = built(*inputs)
                self._built[function] = built
                return output
            except Exception as error:  # the compiler has no one type of error
                warnings.warn(Unavailable(cause_of(error)).warning(), stacklevel=2)
                self.compiled = False
        return function(*inputs)


def _compile(method: Any) -> Callable[..., Any]:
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
    return torch.compile(private, dynamic=False, fullgraph=True, options=options)
