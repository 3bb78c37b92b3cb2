"""Parts of a likelihood that may hold no data, and its axes under other names."""

from typing import TypeVar

import torch
from torch import Tensor

from ..support.copies import clone
from ..support.windows import Window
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
    """The likelihood of part of one image; None if none of it is observed."""
    return _if_observed(data.cut(window))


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


def named(data: Likelihood, axes: str) -> Likelihood:
    """A copy whose axes, which had no names, are these. They must be in the standard order."""
    if isinstance(data, Joint):
        return Joint([named(part, axes) for part in data.parts()])
    twin = clone(data)
    twin._name_axes(data.counts, "the data", axes)
    if twin.apart:
        twin._calibrate()
    return twin
