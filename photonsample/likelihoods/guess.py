"""What the data says before any prior is used: its floor and its level."""

from torch import Tensor

from ..operators import Operator
from ..support.checks import Shape
from .pooling import darkest


def default_floor(counts: Tensor, trials: Tensor, mean_rate: float) -> float:
    """A rate far below that around any photon, yet not so low that steps must be tiny."""
    return min(0.01 * mean_rate, 0.1 * darkest(counts, trials))


def level(operator: Operator, shape: Shape, seen: Tensor, background: Tensor, rate: float) -> float:
    """A rough mean of the image, given the mean rate at the pixels that are `seen`."""
    gain = float(operator(background.new_ones(shape))[seen].mean())
    source = max(rate - float(background.expand_as(seen)[seen].mean()), 0.05 * rate)
    if not 1e-15 * gain < source < 1e15 * gain:
        raise ValueError(
            f"A flat image of 1 gives a rate of {gain:g}, and the data suggests {source:g}: "
            "too far apart for float32. Rescale the exposure or operator."
        )
    return source / gain
