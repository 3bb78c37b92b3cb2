"""One round of the loop: the network, and then the data."""

from typing import NamedTuple

from torch import Tensor

from ...priors.learned.network import Belief, LoopNetwork
from ...support import memory
from .problem import Problem
from .update import SCALES, Covariance, updated
from .view import view


class State(NamedTuple):
    """The image after `rounds` rounds, and the network's mean before the data last updated it."""

    x: Tensor
    belief: Tensor
    rounds: int = 0


def rounds_for(problem: Problem) -> int:
    """How many the network is trained for. Frames with deep pools gain nothing from the last."""
    return (3 if problem.deep else 4) * (2 if problem.blurred else 1)


def advance(network: LoopNetwork, problem: Problem, state: State) -> tuple[State, Belief]:
    """With no blur the network has seen all that the data says, and there is nothing to update."""
    seen = view(problem, state.x, state.belief)
    memory.release(state.x.numel())
    belief = network(seen, problem.traits, state.rounds)
    x = belief.mean
    if problem.blurred:
        x = updated(problem, x, Covariance(belief.sizes(), SCALES[problem.axes]))
    return State(x, belief.mean, state.rounds + 1), belief
