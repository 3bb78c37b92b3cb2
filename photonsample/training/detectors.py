"""Simulated data to train on: counts, camera readings, detections and waits."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from ..methods.unrolled.problem import Problem, total
from ..methods.unrolled.rounds import State
from ..operators import Identity, Operator
from ..priors.learned.network import Belief
from . import losses
from .layers import spread

LOWEST = 1e-6  # photons


@dataclass
class Example:
    """A batch of true images, and the problem of finding them."""

    truth: Tensor
    problem: Problem

    def loss(self, state: State, belief: Belief, done: float) -> Tensor:
        """After this share of the rounds."""
        x, truth, problem = state.x, self.truth, self.problem
        loss = losses.mean_loss(x, truth, belief.view.exposure, problem.blurred)
        if done >= 0.5:
            loss = loss + losses.interval_loss(x, belief.std(x), truth)
        return loss + losses.sample_loss(problem, belief, x, truth) if done >= 1 else loss


def _glow(rng: Generator, shape: tuple[int, ...], strength: float) -> np.ndarray:
    """A smooth factor about 1."""
    knots = rng.normal(size=[rng.integers(2, 5) for _ in shape])
    zoomed = ndimage.zoom(knots, np.divide(shape, knots.shape), order=1)
    return np.exp(strength * zoomed)


def _exposure(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Mostly even; or vignetted, or with dead pixels, dropped lines and holes."""
    exposure: np.ndarray = np.ones(shape)
    kind = rng.random()
    if kind < 0.05:
        exposure = _glow(rng, shape, rng.uniform(0.1, 1))
    elif kind < 0.1:
        exposure = 1.0 * (rng.random(shape) > spread(rng, 0.01, 0.85))
    elif kind < 0.125:
        exposure = 1.0 * (rng.random(shape) < spread(rng, 0.03, 0.3))
    elif kind < 0.18:
        for _ in range(rng.integers(1, 4)):
            sizes = [n if rng.random() < 0.3 else int(spread(rng, 1, max(n / 3, 1))) for n in shape]
            sizes[rng.integers(len(shape))] = int(spread(rng, 1, min(shape) / 3 + 1))
            starts = [
                rng.integers(-size, n).clip(0, n - size)
                for size, n in zip(sizes, shape, strict=True)
            ]
            exposure[tuple(slice(at, at + n) for at, n in zip(starts, sizes, strict=True))] = 0
    elif kind < 0.25 and len(shape) == 3:
        exposure[rng.integers(shape[0])] = 0
    return exposure if exposure.any() else np.ones(shape)


def _smear(rng: Generator, axes: int) -> list[np.ndarray]:
    """The taps along each axis of an interpolation, a demosaicing or a scanner's bandwidth."""
    kind, none = rng.random(), np.ones(1)
    if kind < 0.2:
        taps = [np.array([1 - part, part, 0])[::-1] for part in rng.uniform(0, 0.5, 2)]
    elif kind < 0.45:
        taps = [none, np.r_[np.zeros(4), spread(rng, 0.04, 0.5) ** np.arange(5)]]
    elif kind < 0.6:
        taps = [np.array([1.0, 2, 1])] * 2
    else:
        taps = [np.exp(-0.5 * (np.arange(-4, 5) / rng.uniform(0.35, 1.15)) ** 2)] * 2
    return [none] * (axes - 2) + [one / one.sum() for one in taps[:: rng.choice([1, -1])]]


def _smeared(x: np.ndarray, taps: list[np.ndarray]) -> np.ndarray:
    for axis, one in enumerate(taps):
        x = ndimage.convolve1d(x, one, axis)
    return x


def _correlation(noise: np.ndarray) -> list[float]:
    power = np.mean(noise**2) + 1e-30
    return [np.mean(noise * np.roll(noise, 1, axis)) / power for axis in range(noise.ndim)]


def _counted(
    rng: Generator, truth: np.ndarray, signal: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], list[float]]:
    """The truth; the data, exposure, background and shift; and the noise's correlation."""
    level, trials = signal.mean(), _exposure(rng, signal.shape)
    background, read = np.zeros_like(signal), np.zeros_like(signal)
    kind, correlation = rng.random(), [0.0] * truth.ndim
    if kind < 0.14:
        glow = _glow(rng, signal.shape, max(0, rng.uniform(-0.7, 0.7)))
        background = spread(rng, 0.03, 10) * level * glow
    elif kind > 0.89:  # so bright that the noise is Gaussian, and hides a pixel or just shows it
        glow = _glow(rng, signal.shape, max(0, rng.uniform(-0.7, 0.3)))
        background = min(max((level / spread(rng, 0.08, 5)) ** 2, 3 * level), 3e6) * glow
    if not 0.1 < kind < 0.47 or level < 0.2:
        data = rng.poisson(trials * (signal + background))
        return truth, [data, trials, background, background], correlation
    read += spread(rng, 0.003, 30) * level * min(1, level / 3)
    excess = rng.uniform(0.01, 0.5) if rng.random() < 0.5 else 1e-4  # of a charge's variance
    mean = trials * (signal + background)
    charge = rng.gamma(rng.poisson(mean * (1 + excess)) / excess, excess) / (1 + excess)
    noise = charge - mean + rng.normal(size=mean.shape) * np.sqrt(read * trials)
    if rng.random() < 0.6 and signal.shape == truth.shape and trials.min() == trials.max():
        taps, mosaic = _smear(rng, truth.ndim), np.ones(signal.shape)
        if taps[-1].tolist() == [0.25, 0.5, 0.25]:  # one pixel in four has this colour
            mosaic *= 0
            mosaic[..., rng.integers(2) :: 2, rng.integers(2) :: 2] = 2
        noise, mean, truth = (_smeared(x, taps) for x in (noise * mosaic, mean, truth))
        noise += rng.normal(size=mean.shape) * noise.std() * spread(rng, 0.02, 0.4)
        found = _correlation(noise / np.sqrt(mean + read + 0.1))
        correlation = (found + rng.normal(0, 0.02, truth.ndim) * (np.array(found) > 0.03)).tolist()
    doubt = rng.lognormal(0, 0.12)  # a calibration is never exact
    return (
        truth,
        [(mean + noise) * doubt, trials * doubt, background, background + read],
        correlation,
    )


def of_counts(
    data: Tensor, trials: Tensor, background: Tensor, shift: Tensor, signal: Tensor
) -> tuple[Tensor, Tensor]:
    """The score and the information."""
    variance = (signal + shift).clamp_min(LOWEST)
    return (data - trials * (signal + background)) / variance, trials / variance


def _of_detections(hits: Tensor, trials: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
    odds = 1 / signal.clamp(LOWEST, 30).expm1()
    return hits * odds - (trials - hits), trials * odds


def _detected(rng: Generator, signal: np.ndarray, waiting: bool) -> list[np.ndarray]:
    seen = _exposure(rng, signal.shape) > 0
    chance = -np.expm1(-signal.clip(1e-7))
    if waiting:
        return [1.0 * seen, seen * rng.geometric(chance)]
    trials = seen * (1 if rng.random() < 0.4 else int(spread(rng, 2, 2000)))
    return [rng.binomial(trials, chance), trials]


def observe(
    rng: Generator,
    truth: np.ndarray,
    operator: Operator | None,
    device: torch.device,
    timed: bool = False,
) -> Example:
    """Data for a batch of images, or for a batch of one movie. They are in photons."""
    operator = operator or Identity()

    def tensor(x: object) -> Tensor:
        values = torch.from_numpy(np.array(x, np.float32)).to(device)
        return values[0] if timed else values

    def signals() -> np.ndarray:
        values = operator.forward(tensor(truth)).clamp_min(0).double().cpu().numpy()
        return values[None] if timed else values

    correlation = np.zeros((len(truth), truth.ndim - 1))
    if (kind := rng.random()) < (0.2 if timed else 0.13):
        waiting = kind < 0.03
        for patch, signal in zip(truth, signals(), strict=True):
            patch += 0.01 * patch.mean() * waiting
            patch *= min(spread(rng, 0.02, 5), 2.5) / max(
                signal.mean(), np.quantile(signal, 0.99) / 2.5
            )
        rows = [_detected(rng, signal, waiting) for signal in signals()]
        hits, trials = map(tensor, zip(*rows, strict=True))
        linearise, shift = partial(_of_detections, hits, trials), torch.zeros_like(hits)
    else:
        made = [_counted(rng, *pair) for pair in zip(truth, signals(), strict=True)]
        truth, maps, correlation = map(np.array, zip(*made, strict=True))
        hits, trials, background, shift = map(tensor, zip(*maps, strict=True))
        linearise = partial(of_counts, hits, trials, background, shift)
        hits = hits - trials * background
    x, linked = tensor(truth), tensor(correlation)
    reach, seen, noise = (
        values.sum() if timed else total(values, x)
        for values in (trials * operator.forward(torch.ones_like(x)), hits, trials * shift)
    )
    flat = (seen.maximum(noise.sqrt() + 1) / reach).expand_as(x)
    linked = linked[None, 1:] if timed else linked
    return Example(x, Problem(operator, linearise, shift, flat, linked, timed))
