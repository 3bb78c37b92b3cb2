"""Parts of a likelihood: a window, a frame, or some of its pixels."""

from typing import TypeVar

import torch
from torch import Tensor

from ..support.copies import clone
from ..support.windows import Window, take
from .base import Likelihood
from .joint import Joint

Data = TypeVar("Data", bound=Likelihood)


def sample_of(data: Data, places: Tensor) -> Data:
    """A copy with only the data at these flat indices, in a row, and no use of its operator."""
    twin = clone(data)
    for name in data.per_pixel:
        if (values := getattr(data, name)) is not None and values.ndim:
            setattr(twin, name, values.expand_as(data.counts).take(places))
    twin._derive()
    return twin


def crop(data: Data, window: Window) -> Data | None:
    """The likelihood of part of the image, with nothing around it; None if none is observed."""
    twin = clone(data)
    twin.operator = clone(data.operator.crop(window)).to(data.counts)
    for name in data.per_pixel:
        if (values := getattr(data, name)) is not None:
            setattr(twin, name, take(values, window, torch.cat))
    twin.shape = tuple(twin.counts.shape)
    return _if_observed(twin)


def masked(data: Data, keep: Tensor) -> Data | None:
    """A copy with only the data where `keep` is true; None if there is none there."""
    twin = clone(data)
    twin.counts, twin.trials = data.counts * keep, data.trials * keep
    twin.full, twin.low = (None if x is None else x & keep for x in (data.full, data.low))
    return _if_observed(twin)


def _if_observed(data: Data) -> Data | None:
    if not (data.operator(torch.ones_like(data.counts)) * data.trials).any():
        return None
    data._calibrate()
    return data


def frame(data: Likelihood, index: int) -> Likelihood:
    """The likelihood of one frame of a stack, with a floor and level of its own."""
    if isinstance(data, Joint):
        return Joint([frame(part, index) for part in data.parts()])
    twin = clone(data)
    twin.operator = clone(data.operator.frame(index)).to(data.counts)
    twin.shape = data.shape[1:]
    for name in data.per_pixel:
        if (values := getattr(data, name)) is not None and values.ndim == 3:
            setattr(twin, name, values[index])
    if not twin.trials.any() and twin.missing is not None:  # it comes out dark
        twin.trials = twin.missing.to(twin.counts)
    if not twin.trials.any():
        raise ValueError(f"No pixel of frame {index} is observed.")
    twin._calibrate()
    return twin
