"""The two small networks that turn the loop for images into one for movies."""

import functools
from collections.abc import Callable

import torch
from torch import nn

from ....priors import weights
from ....support.pieces import piecewise
from ..problem import Problem
from ..solution import Solution
from . import lending
from .mending import Evidence, Mender
from .pooling import Frames, Gates

FILE = "learned-movie.safetensors"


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
        evidence = Evidence.of(found.mean, found.std, *problems)
        mean, lasting, own = piecewise(
            lambda at: self.mender(Evidence(*(one[at] for one in evidence))), found.mean
        )
        found.for_movie(problem, mean, lasting, own)
        return found


@functools.cache
def shipped(device: torch.device) -> MovieNetwork:
    """Its copy on that device."""
    return weights.load(MovieNetwork, weights.shipped(FILE)).to(device)
