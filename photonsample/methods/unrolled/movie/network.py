"""The two small networks that turn the loop for images into one for movies."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ....priors import weights
from ....support.pieces import piecewise
from ..problem import Problem, total
from ..solution import Solution
from . import lending
from .mending import Evidence, Mender
from .pooling import Frames, Gates

FILE = "learned-movie.safetensors"
FLICKER = 3.0  # stds, from which a frame's total is matched to its own photons


class MovieNetwork(nn.Module):
    """It works with any network for images, so with an adapted one too."""

    def __init__(self) -> None:
        super().__init__()
        self.gates, self.mender = Gates(), Mender()

    @torch.no_grad()
    def pools(self, problem: Problem, frames: slice = slice(None)) -> list[Frames]:
        """For these frames, the pools of 3 and the whole ones."""
        levels = lending.pooled(self.gates, problem)[1::2]
        return [Frames(*(one[frames].clone() for one in level)) for level in levels]

    @torch.no_grad()
    def solve(
        self, problem: Problem, pools: list[Frames], loop: Callable[[Problem], Solution]
    ) -> Solution:
        """`loop` reconstructs frames one by one. The `pools` are taken, to free their memory."""
        found = loop(lending.restated(problem, pools.pop()))
        problems = problem, lending.restated(problem, pools.pop()), found.problem

        def mended(pooled: Tensor, std: Tensor) -> Sequence[Tensor]:
            evidence = Evidence.of(pooled, std, *problems)
            return piecewise(
                lambda at: self.mender(Evidence(*(one[at] for one in evidence))), found.mean
            )

        mean, lasting, own = mended(found.mean, found.std)
        # The mender gives flashes back, but only part of a change in all of a frame, as of a lamp.
        step, noise = _lacking(problem, mean)
        before = _lacking(problem, found.mean)[0]
        if (off := (before.abs() > FLICKER * noise) & (step * before.sign() > noise)).any():
            gain = torch.ones_like(step)
            for _ in range(2):
                gain = gain * (1 + off * step)
                mean, lasting, own = mended(found.mean * gain, found.std * gain)
                step = _lacking(problem, mean)[0]
            mean = mean * (1 + off * step)
            found.flicker = off * noise.clamp_max(1)
            own = own.hypot(found.flicker * mean)
        found.for_movie(problem, mean, lasting, own)
        return found


def _lacking(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The share by which each frame has less light than its own data, and the std of that."""
    if not problem.by_frame:
        return x.new_zeros(()), x.new_ones(())
    signal = problem.signal(x)
    score, information = problem.linearise(signal)
    known = total(information * signal.square(), x) + 1
    return (total(score * signal, x) / known).clamp(-0.95, 20), known.rsqrt()


@functools.cache
def shipped(device: torch.device) -> MovieNetwork:
    """Its copy on that device."""
    return weights.load(MovieNetwork, weights.shipped(FILE)).to(device)
