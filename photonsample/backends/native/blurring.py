"""A back end for chains that spend their time in the operator, but not on a TV prior."""

import torch

from ...samplers import Sampler, Split
from ...support.copies import clone
from ..base import Backend
from . import library
from .operator import Planned


class KernelOperator(Backend):
    """Eager steps, with the operator on our own kernels."""

    compiled = True

    def __init__(self, chain: Sampler) -> None:
        super().__init__(chain)
        library.load()
        chain.posterior = clone(chain.posterior)  # other stages share it
        chain.posterior.likelihood.operator = Planned(chain.posterior.likelihood.operator, chain.u)

    @classmethod
    def covers(cls, chain: Sampler) -> bool:
        return type(chain) is Split and chain.u.is_cpu and chain.u.dtype == torch.float32

    @classmethod
    def pays(cls, chain: Sampler, gradients: int) -> bool:
        return gradients * chain.u.numel() > 2**17
