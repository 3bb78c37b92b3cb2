"""A back end for the learned prior's samplers, which spend much of their time convolving."""

import functools

import torch
from torch import Tensor

from ...operators import Blur, Operator
from ...priors.loop import smoothing
from ...samplers import Photon, Sampler, Split
from ...support.copies import clone
from ..base import Backend
from .gradient import planned
from .operator import Planned


class _Smoothing:
    """`smoothing.smooth`, for arrays shaped like `like`. All widths share two buffers."""

    def __init__(self, like: Tensor) -> None:
        self.like, self.spares = like, list[Tensor]()
        self.plans: dict[float, Planned] = {}

    def __call__(self, x: Tensor, width: float, axes: int) -> Tensor:
        if width and width not in self.plans:
            # Compiling an FFT would take longer than it could save here.
            self.plans[width] = Planned(_gaussian(width, axes), self.like, direct=True)
            self.plans[width].spares = self.spares
        return self.plans[width](x) if width else x


@functools.lru_cache(maxsize=32)
def _gaussian(width: float, axes: int) -> Operator:
    line = smoothing.taps(width)
    across = Blur(line.outer(line), "reflect")
    return (across if axes == 2 else across @ Blur(line[:, None, None], "reflect")).float()


class KernelOperator(Backend):
    """Eager steps, with the operator and the smoothing of the belief on our own kernels."""

    compiled = True

    def __init__(self, chain: Sampler) -> None:
        super().__init__(chain)
        assert isinstance(chain, Photon | Split)
        operator, smooth = planned(chain.posterior.likelihood, chain.u)[0], _Smoothing(chain.u)
        smooth(chain.u, 1.0, chain.u.ndim - 1)  # compiles now, while a failure can be caught
        chain.posterior = clone(chain.posterior)  # other stages share it
        chain.smooth = smooth
        if isinstance(chain, Split):
            chain.posterior.likelihood.operator = operator

    @classmethod
    def covers(cls, chain: Sampler) -> bool:
        return type(chain) in (Photon, Split) and chain.u.is_cpu and chain.u.dtype == torch.float32

    @classmethod
    def pays(cls, chain: Sampler, gradients: int) -> bool:
        return gradients * chain.u.numel() > (2**17 if isinstance(chain, Split) else 2**21)
