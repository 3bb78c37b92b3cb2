"""Replaying a step as one CUDA graph. This has never run on a GPU, so it checks itself."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..samplers import Kinetic, Sampler
from ..samplers.proximal import Proximal
from .base import Backend, cause_of
from .compiled import Compiled

# Not measured: launching a kernel takes about 5 µs, and a capture with its trial about 10 ms.
FEWEST_STEPS = 100
TOLERANCE = 1e-2  # of the length of the step


def capture(step: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """Record the kernels that `step` launches, and return what replays them."""
    with torch.cuda.device(device):
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):  # plans, caches and compilation must be done beforehand
            step()
            step()
        torch.cuda.current_stream().wait_stream(side)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=side):
            step()
    return graph.replay


class Captured(Backend):
    """A step costs one launch, and a few for its noise. Inside, it is compiled if that pays."""

    def __init__(self, chain: Sampler, gradients: int | None = None) -> None:
        super().__init__(chain)
        fused = Compiled.covers(chain) and (gradients is None or Compiled.pays(chain, gradients))
        self.inner = Compiled(chain) if fused else Backend(chain)
        self.compiled = True
        self._noise = chain.u.new_empty(0)
        self._replay: Callable[[], None] | None = None

    @classmethod
    def covers(cls, chain: Sampler) -> bool:
        # Any state outside the buffers, such as a denoiser's count of calls, would be frozen.
        ours = isinstance(chain, Kinetic | Proximal) and type(chain).advance is Sampler.advance
        posterior = chain.posterior
        plain = posterior.prior.fusable and posterior.likelihood.operator.fusable
        return chain.u.is_cuda and ours and plain

    @classmethod
    def pays(cls, chain: Sampler, gradients: int) -> bool:
        return gradients >= FEWEST_STEPS * chain.cost

    @classmethod
    def made_for(cls, chain: Sampler, gradients: int | None) -> Backend:
        return cls(chain, gradients)

    def noise(self, generator: torch.Generator) -> Tensor:
        return self.inner.noise(generator)

    def step(self, generator: torch.Generator) -> None:
        self.advance(self.noise(generator))

    def advance(self, noise: Tensor) -> None:
        if not self._noise.numel():
            self._noise = noise.clone()
            self._replay = self._checked_capture()
        if self._replay is None:
            self.chain.advance(noise)
        else:
            self._noise.copy_(noise)
            self._replay()

    def _checked_capture(self) -> Callable[[], None] | None:
        """The replay, if it takes the same step as the eager code. The chain is left as it was."""
        state = list(self.chain.buffers(recurse=False))
        saved = [buffer.clone() for buffer in state]

        def outcome(step: Callable[[], object]) -> Tensor:
            try:
                step()
                return self.chain.u.clone()
            finally:
                for buffer, values in zip(state, saved, strict=True):
                    buffer.copy_(values)

        wanted, graphs = outcome(lambda: self.chain.advance(self._noise)), []
        try:
            outcome(lambda: graphs.append(capture(self._inner_step, wanted.device)))
            miss, length = (outcome(graphs[0]) - wanted).norm(), (wanted - self.chain.u).norm()
            if miss <= TOLERANCE * length:
                return graphs[0]
            cause = "it does not take the same step as the eager code"
        except Exception as error:  # the driver has no one type of error
            cause = cause_of(error)
        warnings.warn(f"Could not use a CUDA graph, so the step runs slower: {cause}", stacklevel=2)
        self.compiled = False
        return None

    def _inner_step(self) -> None:
        self.inner.advance(self._noise)
