"""What the data says about one unknown of the instrument. docs/method.md has the reasons."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import interpolate, ndimage
from torch import Tensor

from ..calibration import calibrate
from ..likelihoods import Camera, Joint, Likelihood, cutting, rough
from ..likelihoods.pooling import Windows, box_sum
from ..posterior import Posterior
from ..priors import Learned
from ..run.runner import Runner
from ..support.copies import clone
from ..support.windows import Window
from .auto import UNEVEN, has_points
from .registry import method_for
from .unrolled.method import solve

STEP = 1.2  # spreads, between the five values that are tried first
CLEAR = 8.0  # deviance; a smaller difference may be the prior's taste, and counts for less
SIDES = {1: [8192], 2: [160, 160], 3: [32, 64, 64]}  # of the part of the data that is used
ROUGH = 0.2  # spreads; quick images are too rough to tell closer values apart
HOPELESS = 1e4  # the deviance of a value that the model refuses


@dataclass(frozen=True)
class Narrowed:
    """An unknown's posterior, and the highest value that the data allows."""

    mean: float
    std: float
    most: float


def telling_part(one: Likelihood, other: Likelihood) -> Window | None:
    """Where two models of an image differ most. None if it is small, or cannot be cut."""
    shape, sides = one.shape, SIDES[len(one.shape)]
    if math.prod(shape) <= 1.5 * math.prod(sides) or one.operator.reach is None:
        return None
    if len(one.parts()) > 1 or one.counts.shape != shape:
        return None
    image = rough.rough_image(one)
    rate = one.rate(image)
    change = box_sum((other.rate(image) - rate).square() * one.information(rate), min(sides) | 1)
    centre = np.unravel_index(int(change.argmax()), shape)
    starts = np.clip(
        np.subtract(centre, np.array(sides) // 2), 0, np.subtract(shape, sides).clip(0)
    )
    return tuple(
        [slice(a, min(a + side, n))]
        for a, side, n in zip(starts.tolist(), sides, shape, strict=True)
    )


def _shortfall(data: Likelihood) -> float:
    """The deviance by which some window has fewer photons than the background alone gives."""
    rate, worst = data.offset.expand_as(data.counts).clamp_min(1e-20), 0.0
    surprise, expected = data.window_test(rate), data.expected(rate)
    for width in (2**k - 1 for k in range(2, max(rate.shape).bit_length() + 2)):
        sums = Windows(rate.shape, width, (width + 1) // 4)
        seen, due = sums(data.counts), sums(expected)
        stds = math.sqrt(2 * float(surprise(seen, due, sums).where(seen < due, 0).max()))
        worst = max(worst, stds - math.sqrt(2 * math.log(1 + seen.numel())))
    return worst**2


def _patterned(data: Likelihood) -> Likelihood:
    """Without as much of the background as a flat image could give, which nothing tells apart."""
    parts = [clone(part) for part in data.parts()]
    flats = [part.operator(part.counts.new_ones(part.shape)) for part in parts]
    level = min(
        float((part.background / flat).where(flat * part.trials > 0, torch.inf).min())
        for part, flat in zip(parts, flats, strict=True)
    )
    for part, flat in zip(parts, flats, strict=True):
        rest = part.background - level * flat
        part.background = rest.where(rest > 1e-4 * part.background, 0)
        part._calibrate()
    return parts[0] if len(parts) == 1 else Joint(parts)


def quick_image(data: Likelihood, runner: Runner, learned: bool) -> Tensor:
    """By a few rounds of the network if it is `learned`, or else by a short chain of log-tv."""
    if learned:
        return solve(Posterior(data, "learned"), runner, 4 if data.blurred else 2).mean.view(
            data.shape
        )
    posterior = Posterior(data, "log-tv")
    return method_for(posterior.prior).trial(posterior, 800, 0, runner).mean


def _held_out(data: Likelihood, runner: Runner, learned: bool) -> float:
    """The deviance of half of the photons, about an image from the other half."""
    fitted, held = data.split(0.5, runner.generator("split", shared=True))
    try:
        mean = quick_image(fitted, runner, learned)
    except FloatingPointError:
        return math.inf
    return float(held.deviance(held.rate(mean)).sum(dtype=torch.float64))


def _gain(data: Likelihood) -> float:
    return float(np.nanmean(data.calibration.gain)) if isinstance(data, Camera) else 1.0


def _scorer(
    first: Likelihood, other: Likelihood, runner: Runner
) -> tuple[Callable[[Likelihood], float], bool]:
    """The deviance of a model, by whatever tells the `first` from the `other`.

    The second value says whether that takes quick images.
    """
    a, b = _patterned(first), _patterned(other)
    image = rough.rough_image(a)
    same = torch.equal(a.counts, b.counts) and torch.equal(a.trials, b.trials)
    seen = same and not torch.allclose(a.rate(image), b.rate(image), rtol=1e-4, atol=0)
    # The prior is the one that "auto" would take, whichever makes the final image.
    learned = Learned.suits(b.shape, False)
    if seen and learned and rough.contrast(b) > UNEVEN:
        learned = not has_points(b, quick_image(b, runner, True))
    gain, error = 1.0, math.inf
    if _gain(first) != _gain(other):  # which only the size of the noise shows
        assert isinstance(first, Camera)
        try:
            found = calibrate(first.counts.where(first.trials > 0, torch.nan), excess=first.factor)
            gain, error = found.gain * _gain(first), found.gain_error
        except ValueError:
            pass

    def score(data: Likelihood) -> float:
        total = sum(map(_shortfall, data.parts())) + (math.log(_gain(data) / gain) / error) ** 2
        return total + (_held_out(_patterned(data), runner, learned) if seen else 0)

    return score, seen


def narrow(
    model: Callable[[float], Likelihood], guess: float, spread: float, runner: Runner, more: int = 4
) -> Narrowed:
    """`model` gives one image's likelihood. Five values are tried, and then so many `more`."""

    def at(t: float) -> Any:
        with warnings.catch_warnings():  # the guess has said it all
            warnings.simplefilter("ignore")
            try:
                return model(guess + t * spread)
            except ValueError:  # such as a negative width
                if t == 0:
                    raise
        return None

    first, other = at(0), at(STEP) or at(-STEP)
    if other is None:
        raise ValueError(f"The model takes neither {guess:g} + nor - {STEP * spread:g}.")
    window, solo = telling_part(first, other), runner.alone()

    def part(data: Likelihood) -> Likelihood:
        return (window and cutting.crop(data, window)) or data

    (score, quick), scores = _scorer(part(first), part(other), solo), dict[float, float]()
    for count in range(5 + more):
        t = (count - 2) * STEP if count < 5 else _next(scores)
        scores[t] = math.inf if (data := at(t)) is None else score(part(data))
        runner.teller("unknown")(count + 1, 5 + more)
    places, excess = _excess(scores)
    grid = np.linspace(min(places[0], -4), max(places[-1], 4), 2001)
    curve = interpolate.PchipInterpolator(places, excess**0.5)(grid.clip(*places[[0, -1]])) ** 2
    # Nothing is known between the closest values that were tried.
    width = max(np.diff(places).min() / 2, ROUGH * quick) / (grid[1] - grid[0])
    weights = ndimage.gaussian_filter1d(np.exp(-curve / 2), width)
    weights *= np.exp(-(grid**2) / 2)
    mean = float(np.average(grid, weights=weights))
    std = float(np.average((grid - mean) ** 2, weights=weights)) ** 0.5
    most = guess + float(grid[curve < 3 * CLEAR].max()) * spread
    return Narrowed(guess + mean * spread, std * spread, most)


def _excess(scores: dict[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The places in order, and the part of each one's excess deviance that counts."""
    places = np.array(sorted(scores))
    excess = np.array([scores[t] for t in places]) - min(scores.values())
    excess = np.nan_to_num(excess, nan=0).clip(max=HOPELESS)
    return places, excess**2 / (excess + CLEAR)


def _next(scores: dict[float, float]) -> float:
    """Further out if the best is the outermost, and else where most is left open."""
    places, excess = _excess(scores)
    cost = excess + places**2
    if (best := int(cost.argmin())) in (0, len(places) - 1):
        return float(places[best] + math.copysign(STEP, places[best]))
    chance = np.exp((cost.min() - np.minimum(cost[1:], cost[:-1])) / 2)
    widest = int((np.diff(places) * chance * np.abs(np.diff(excess)).clip(1, 2 * CLEAR)).argmax())
    return float(places[widest : widest + 2].mean())
