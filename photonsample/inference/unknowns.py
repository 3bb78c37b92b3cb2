"""A model with parameters that are only roughly known."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from ..likelihoods import Likelihood
from ..methods.evidence import Narrowed, narrow
from ..methods.settings import Settings
from ..run.runner import Runner
from .data import Data
from .result import Result
from .spreading import with_runs

Values = dict[str, float]


class Measured(NamedTuple):
    """A guess and a spread that came from the same data, which cannot narrow them again."""

    guess: float
    spread: float


def checked(model: Any, unknown: Any) -> dict[str, tuple[float, float]]:
    """The argument `unknown`, for this first argument of `reconstruct`."""
    if unknown is None or (isinstance(unknown, Mapping) and not unknown):
        return {}
    if not isinstance(unknown, Mapping):
        raise TypeError('unknown must be a dictionary, such as {"scale": (1, 0.3)}.')
    if isinstance(model, Likelihood) or not callable(model):
        raise TypeError(
            "With unknown, pass a function that makes the likelihood, such as "
            "lambda scale: ps.Poisson(counts, background=scale * background)."
        )
    pairs = {}
    for name, pair in unknown.items():
        numbers = (
            [float(n) for n in pair if isinstance(n, Real)] if hasattr(pair, "__len__") else []
        )
        if len(numbers) != 2 or len(pair) != 2 or not math.isfinite(numbers[0]):
            raise ValueError(f"The unknown {name!r} needs a guess and a spread, not {pair!r}.")
        if not 0 < numbers[1] < math.inf:
            raise ValueError(f"The spread of {name!r} must be positive, not {numbers[1]:g}.")
        pairs[name] = pair if isinstance(pair, Measured) else (numbers[0], numbers[1])
    signature = inspect.signature(model)
    try:
        signature.bind_partial(**dict.fromkeys(pairs))
        signature.bind(**dict.fromkeys(pairs))
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "nothing"
        raise ValueError(
            f"unknown does not suit the model, which takes {takes}: {error}."
        ) from None
    return pairs


def _first_image(data: Data) -> Likelihood:
    image = data.first()
    while image.apart:
        image = image.cut((0,))
    return image.cut((image.shape[0] // 2,)) if image.space.timed else image


def solve(
    read: Callable[[Values], Data],
    settle: Callable[[Data], tuple[Data, Settings]],
    unknown: dict[str, tuple[float, float]],
    runner: Runner,
) -> Result:
    """Narrow each in turn, run at their means, and again at one std on each side of each."""
    values, stds = {name: pair[0] for name, pair in unknown.items()}, Values()

    def image(name: str, value: float) -> Likelihood:
        return _first_image(read(values | {name: value}))

    def narrowed(name: str, on: Runner) -> Narrowed:
        found = narrow(partial(image, name), *unknown[name], on.within(name))
        return on.agree(found)

    for k, (name, pair) in enumerate(unknown.items()):
        on = runner.during(0.4 * k / len(unknown), 0.4 * (k + 1) / len(unknown))
        if isinstance(pair, Measured):
            stds[name] = pair.spread
        else:
            found = on.once(f"unknown {name}", Narrowed, partial(narrowed, name, on))
            values[name], stds[name] = found.mean, found.std
    share, runs = 0.6 / (1 + 2 * len(unknown)), iter(range(1 + 2 * len(unknown)))

    def run(data: Data, stage: str = "", prior: Any = None) -> Result:
        data, settings = settle(data)
        chosen = [one for one in settings.priors if one.name == prior] or settings.priors
        start = 0.4 + share * next(runs)
        on = runner.during(start, start + share)
        return data.solve(replace(settings, priors=chosen), on.within(stage) if stage else on)

    def quietly(at: Values) -> Data:
        with warnings.catch_warnings():  # the guess has said it all
            warnings.simplefilter("ignore")
            return read(at)

    result = first = run(quietly(values))
    for name, std in stds.items():
        others = []
        for side, step in (("low", -std), ("high", std)):
            try:
                data = quietly(values | {name: values[name] + step})
            except ValueError:  # such as a negative background
                continue
            others.append(run(data, f"{side} {name}", first.prior))
        result = with_runs(result, first, others, name)
    result.details["unknowns"] = {
        name: {"guess": guess, "spread": spread, "mean": values[name], "std": stds[name]}
        for name, (guess, spread) in unknown.items()
    }
    return result
