"""Training the two small networks of a movie, about the shipped one for images."""

from collections import deque
from itertools import pairwise

import torch
from numpy.random import Generator
from torch import Tensor

from ..methods.unrolled.movie import lending
from ..methods.unrolled.movie.mending import Evidence
from ..methods.unrolled.movie.network import MovieNetwork
from ..methods.unrolled.movie.pooling import Frames
from ..methods.unrolled.solution import Solution
from ..numerics.smoothing import SCALES, noise_gain, smooth, smooth_along
from ..priors import weights
from ..priors.learned.loading import load_network, ready
from ..priors.learned.prior import FILES
from . import losses, movies, optics
from .course import Kind
from .detectors import Example, observe
from .scenes import Scenes

KINDS = [  # a batch is the frames of one movie
    Kind(0.48, 24, (56, 56), (0.04, 12)),
    Kind(0.1, 14, (56, 56), (0.5, 600)),
    Kind(0.02, 10, (56, 56), (300, 200_000)),
    Kind(0.03, 5, (56, 56), (0.05, 100)),
    Kind(0.03, 2, (56, 56), (0.05, 100)),
    Kind(0.32, 22, (56, 56), (0.15, 200), (0.6, 3.0)),
    Kind(0.02, 10, (56, 56), (100, 30_000), (0.6, 3.0)),
]
STIRRING = 2  # frames of each movie go through the loop for that reason, and one more by chance
KEEPING = 3.5  # the weight of `flash_loss`
KEPT, BATCH = 3000, 24  # such frames, to learn from again and in one step


def wiener_loss(pooled: Frames, truth: Tensor) -> Tensor:
    """The error that is left by a filter that knows the truth's power at each place and scale.

    That stands in for the loop, at a small part of its cost. All is in photons.
    """
    scales, noise = SCALES[2][:4], (truth + pooled.hidden) / (pooled.exposure + 1e-3)
    data, known = ([smooth(x, scale, 2) for scale in scales] for x in (pooled.rate, truth))
    estimate = data[-1]
    for k, (fine, coarse) in enumerate(pairwise(scales)):
        both = noise_gain(2, ((fine**2 + coarse**2) / 2) ** 0.5)
        gain = noise_gain(2, fine) + noise_gain(2, coarse) - 2 * both
        power = smooth((known[k] - known[k + 1]).square(), 1.5 + fine, 2)
        estimate = estimate + (data[k] - data[k + 1]) * power / (power + gain * noise + 1e-12)
    squared, level = (estimate - truth).square(), truth.mean()
    typical = 0.05 * losses.usual_deviance(level)
    relative = (squared / (known[2] + 0.1 * level)).mean()
    return ((relative + typical) * (squared.mean() + typical * level)).log() / 2


def flash_loss(error: Tensor, flashes: Tensor, noise: Tensor) -> Tensor:
    """The squared share of their light that is lost or added, where they stand above the `noise`.

    By squared error alone, the best answer would leave out a flash's faint skirt.
    """
    near = flashes > 0.05 * flashes.amax((1, 2), keepdim=True)
    lost, light, doubt = ((one * near).sum((1, 2)) for one in (error, flashes, noise))
    return (lost.square() / (light.square() + 0.5 * doubt.square() + 1e-20)).mean()


def _stir(data: Frames) -> Tensor:
    """How far each frame departs from those around it, anywhere."""
    own = smooth(torch.stack([data.rate * data.exposure, data.exposure]), 2.5, 2)
    usual = smooth_along(own[0], 3.0, 0) * own[1] / (smooth_along(own[1], 3.0, 0) + 1e-9)
    noise = own[0].abs() + usual.abs() + data.hidden * data.exposure + 0.02
    return ((own[0] - usual).square() / noise).flatten(1).amax(1)


class MovieCourse:
    """Each step makes one movie. The gates learn from all of it, and the mender from a few frames.

    Those are picked by the data alone, which leaves the best answer for each one as it is.
    """

    def __init__(self, network: MovieNetwork, scenes: Scenes, rng: Generator) -> None:
        self.network, self.scenes, self.rng = network, scenes, rng
        self.device = next(network.parameters()).device
        self.loop = ready(load_network(weights.shipped(FILES[2])), self.device)
        self.kept = deque[tuple[Tensor, ...]](maxlen=KEPT)

    def example(self) -> tuple[Example, Tensor]:
        """A new movie with its data, and its flashes."""
        rng = self.rng
        kind = KINDS[rng.choice(len(KINDS), p=[kind.chance for kind in KINDS])]
        self.scenes.renew(rng)
        x, share = movies.movie(rng, self.scenes, kind.size, kind.shape[0], kind.levels)
        blur = kind.stds and optics.blur(rng, 1, kind.shape, kind.stds, self.device)
        example = observe(rng, x[None], blur, self.device, timed=True)
        return example, example.truth * torch.from_numpy(share).to(example.truth)

    @torch.no_grad()
    def keep(self, example: Example, flashes: Tensor, levels: list[Frames]) -> None:
        """What the mender sees of a few frames, with their truth and exposure."""
        problem, stir = example.problem, _stir(levels[0])
        stir[self.rng.integers(len(stir))] = torch.inf
        picked = stir.argsort(descending=True)[: STIRRING + 1]
        few = lending.restated(problem, levels[-1].part(picked), len(picked))
        found, x, std = Solution(self.loop, few), problem.start.clone(), problem.start.clone()
        x[picked], std[picked] = found.mean, found.std
        near, whole = (lending.restated(problem, levels[k]) for k in (1, -1))
        evidence = Evidence.of(x, std, problem, near, whole)
        rows = *evidence, example.truth, flashes, levels[-1].exposure.mean((1, 2))
        self.kept.extend(zip(*(one[picked] for one in rows), strict=True))

    def loss(self) -> Tensor:
        """Of one step."""
        example, flashes = self.example()
        problem, levels = example.problem, lending.pooled(self.network.gates, example.problem)
        unit = levels[0].exposure.mean()
        seen = problem.signal(example.truth) / problem.reach.clamp_min(1e-12)
        gating = wiener_loss(levels[-1].times(unit), seen * unit)
        self.keep(example, flashes, levels)

        batch = [self.kept[k] for k in self.rng.integers(len(self.kept), size=BATCH)]
        *evidence, truth, flashes, exposure = map(torch.stack, zip(*batch, strict=True))
        x, lasting, own = self.network.mender(Evidence(*evidence))
        mending = losses.mean_loss(x, truth, exposure[:, None], False)
        mending = mending + KEEPING * flash_loss(x - truth, flashes, evidence[2])
        return gating + mending + 0.6 * losses.interval_loss(x, lasting.hypot(own), truth)
