"""Training on noisy images alone: some of each one's photons have to predict the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..likelihoods import Camera, Likelihood, Poisson
from ..likelihoods.poisson import thinned
from ..methods.unrolled.problem import Problem, total
from ..methods.unrolled.rounds import State
from ..methods.unrolled.solution import Solution
from ..operators import Identity
from ..priors.learned.network import Belief, LoopNetwork
from . import losses
from .course import KINDS, LIVE, Course
from .detectors import of_counts
from .scenes import Scenes, crop

RATE = 0.0015
BATCH = {2: 8, 3: 2}
PATCH = {2: (64, 64), 3: (24, 32, 32)}
SHARES = (0.5, 0.93)  # of the photons, that the network sees
POOL = 30  # synthetic layers


def maps_of(likelihood: Likelihood) -> np.ndarray:
    """Counts that can be split, their exposure and their background, along a first axis."""
    data = likelihood.as_counts() if isinstance(likelihood, Camera) else likelihood
    if not isinstance(data, Poisson) or data.counts.shape != data.shape:
        raise ValueError("Adapting takes counts or a camera's readings, on the image's own grid.")
    seen = (data.trials > 0) if data.full is None else (data.trials > 0) & ~data.full
    exposure = data.operator(torch.ones_like(data.counts)).clamp_min(1e-12)
    maps = data.counts * seen, data.trials * seen * exposure, data.offset / exposure
    return torch.stack([one.expand_as(data.counts) for one in maps]).float().cpu().numpy()


@dataclass
class Halves:
    """A problem, and `others`: further photons, from the exposure `held`."""

    problem: Problem
    others: Tensor
    held: Tensor
    background: Tensor

    @classmethod
    def of(cls, maps: Tensor, share: Tensor | float, generator: torch.Generator) -> "Halves":
        """From a batch of `maps_of`."""
        counts, trials, background = maps.unbind(1)
        kept, seen = thinned(counts, share * torch.ones_like(counts), generator), trials * share
        light = total(kept - seen * background, kept).maximum(
            total(seen * background, kept).sqrt() + 1
        )
        flat = (light / total(seen, kept).clamp_min(1e-6)).expand_as(kept)
        linearise = partial(of_counts, kept, seen, background, background)
        problem = Problem(
            Identity(), linearise, background, flat, kept.new_zeros(len(kept), kept.ndim - 1)
        )
        return cls(problem, (counts - kept).clamp_min(0), trials - seen, background)

    def loss(self, state: State, belief: Belief, done: float) -> Tensor:
        """The others' deviance for the mean, and their negative binomial law for the std."""
        held = self.held + 1e-9
        mean = (state.x + self.background) * held
        known, others = mean.detach().double(), self.others.double()
        shape = (known / (belief.std(state.x) * held)).square().clamp(0.05, 1e5)
        surprise = shape.lgamma() - (others + shape).lgamma() + shape * (known / shape).log1p()
        surprise = surprise + others * (known + shape).log()
        return 20 * (
            losses.deviance(mean, self.others).mean() + surprise.mean().float() * (done >= 0.5)
        )


class Adaptation(Course):
    """Every other step also takes blurred synthetic scenes, so that deblurring is not forgotten."""

    def __init__(self, network: LoopNetwork, images: Sequence[np.ndarray], rng: Generator) -> None:
        super().__init__(network, Scenes(network.axes, rng, {}, POOL), rng)
        self.images, self.steps = images, 0
        self.generator = torch.Generator(self.device).manual_seed(int(rng.integers(2**32)))
        least = np.min([image.shape[1:] for image in images], 0)
        least[-2:] = least[-2:].min()
        self.patch = np.minimum(PATCH[network.axes], least).tolist()

    def _halves(self) -> Halves:
        rng, sizes = (
            self.rng,
            np.array([image[1].sum() / image[1].max() for image in self.images], float),
        )
        chosen = rng.choice(len(sizes), BATCH[self.network.axes], p=sizes / sizes.sum())
        maps = torch.from_numpy(np.stack([crop(rng, self.images[i], self.patch) for i in chosen]))
        share = rng.uniform(*SHARES, (len(maps), *[1] * self.network.axes))
        return Halves.of(
            maps.to(self.device),
            torch.from_numpy(share).to(self.device, torch.float32),
            self.generator,
        )

    def loss(self) -> Tensor:
        self.steps += 1
        own = self.round((-1, self.rng.integers(LIVE)), self._halves)
        if self.steps % 2:
            return own
        kinds = KINDS[self.network.axes][3 - self.network.axes]
        return own + 0.3 * self.round((0, self.rng.integers(LIVE)), partial(self.example, kinds))


@torch.no_grad()
def squared_errors(network: LoopNetwork, images: Sequence[np.ndarray]) -> np.ndarray:
    """Unbiased estimates of the mean's squared error in photons, for strips of each image."""
    device = network.head.weight.device
    generator, strips = torch.Generator(device).manual_seed(0), []
    for image in images:
        maps = torch.from_numpy(image).to(device)
        copies = int(np.clip(2**18 // image[0].size // len(images), 1, 8))
        halves = Halves.of(maps.expand(copies, *maps.shape), 0.8, generator)
        due = (Solution(network, halves.problem).mean + halves.background) * halves.held
        errors = ((due - halves.others).square() - halves.others).mean(0)
        strips += [float(part.sum()) for part in errors.split(8, -2)]
    return np.array(strips)
