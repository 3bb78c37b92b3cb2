"""Training the loop on known scenes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor

from ..methods.unrolled.rounds import State, advance, rounds_for
from ..operators import Operator
from ..priors.learned.network import LoopNetwork
from . import losses, optics
from .detectors import Example, observe
from .scenes import Scenes

LIVE = 8  # batches of each kind that are under way, so that successive steps see different ones


@dataclass(frozen=True)
class Kind:
    """A kind of batch: how many patches of what shape, and the ranges of photons and of PSFs."""

    chance: float
    size: int
    shape: tuple[int, ...]
    levels: tuple[float, float]
    stds: tuple[float, float] | None = None


# A step takes one batch from each row. Dim light and wide PSFs need a wide view. Volumes of fewer
# than 24 slices get wrong gradients from PyTorch's bfloat16 convolutions on a CPU.
KINDS = {
    2: [
        [Kind(0.6, 8, (64, 64), (0.15, 1500)), Kind(0.4, 3, (112, 112), (0.008, 4))],
        [
            Kind(0.8, 8, (56, 56), (0.3, 4000), (0.55, 3.5)),
            Kind(0.2, 3, (88, 88), (0.02, 3), (0.7, 4)),
        ],
        [
            Kind(0.25, 3, (88, 88), (0.2, 1500), (2.5, 7)),
            Kind(0.15, 6, (56, 56), (1, 20_000)),
            Kind(0.6, 8, (48, 48), (1, 30_000), (0, 0)),
        ],
    ],
    3: [
        [Kind(1, 3, (24, 32, 32), (0.1, 500), (0.6, 2.6))],
        [Kind(0.6, 2, (24, 32, 32), (0.01, 200)), Kind(0.4, 2, (24, 32, 32), (0.02, 20), (0.8, 3))],
    ],
}


class Course:
    """Keeps some problems under way, and takes a few of them one round further at each step.

    The loss is on the image after that round, and its gradient goes back through the update.
    """

    def __init__(self, network: LoopNetwork, scenes: Scenes, rng: Generator) -> None:
        self.network, self.scenes, self.rng = network, scenes, rng
        self.device = network.head.weight.device
        self.live: dict[tuple[int, Any], tuple[Any, State]] = {}
        network.tail.register_forward_hook(_cap_gradients)

    def example(self, kinds: list[Kind]) -> Example:
        """A new batch, of one of these kinds."""
        rng = self.rng
        kind = kinds[rng.choice(len(kinds), p=[kind.chance for kind in kinds])]
        self.scenes.renew(rng)
        truth = self.scenes.batch(rng, kind.size, kind.shape, kind.levels)
        operator: Operator | None = None
        if kind.stds == (0, 0):
            operator = optics.unusual(rng, kind.size, kind.shape, self.device)
        elif kind.stds:
            operator = optics.blur(rng, kind.size, kind.shape, kind.stds, self.device)
        return observe(rng, truth, operator, self.device)

    def loss(self) -> Tensor:
        """Of one step."""
        rows = enumerate(KINDS[self.network.axes])
        slots = [
            ((row, self.rng.integers(LIVE)), partial(self.example, kinds)) for row, kinds in rows
        ]
        return torch.stack([self.round(*pair) for pair in slots]).mean()

    def round(self, slot: tuple[int, Any], fresh: Callable[[], Any]) -> Tensor:
        """The loss after the next round of the batch in this slot, or the first of a fresh one."""
        if slot not in self.live:
            example = fresh()
            self.live[slot] = example, State(example.problem.start, example.problem.start)
        example, state = self.live.pop(slot)
        state, belief = advance(self.network, example.problem, state)
        if (done := state.rounds / rounds_for(example.problem)) < 1:
            self.live[slot] = example, State(state.x.detach(), state.belief.detach(), state.rounds)
        return example.loss(state, belief, done)


def _cap_gradients(_: object, __: object, output: Tensor) -> None:
    if output.requires_grad:
        output.register_hook(losses.capped)
