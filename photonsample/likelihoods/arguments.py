"""Checking what the likelihoods' constructors and `simulate` methods are given."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..calibration import Calibration, missing
from ..operators import Operator, private
from ..operators.base import Composition, Sum
from ..space import Space
from ..support import checks, modes
from ..support.checks import Array


def observed(values: Tensor, operator: Operator) -> Tensor:
    """Zero at masked pixels, whatever they held."""
    mask = operator.observed()
    return values if mask is None else values.to(mask.device).where(mask, 0)


def stacked(values: Any) -> Any:
    """With all but its last two axes as one, which is how a calibration takes frames."""
    return values.reshape(-1, *values.shape[-2:]) if np.ndim(values) > 3 else values


def gaps(
    data: Tensor, seen: Tensor, operator: Operator, lead: int, camera: Calibration | None = None
) -> Tensor | None:
    """The `seen` pixels that hold a constant in place of data, if there are any."""
    values = data.where(seen > 0, torch.nan).cpu().numpy()
    # A camera has one calibration for all, but one image's counts say nothing of another's.
    images = stacked(values)[None] if camera else values.reshape(-1, *values.shape[lead:])
    found = np.stack([missing.find(one, bool(operator.width), camera) for one in images])
    found = found.reshape(values.shape)
    if not found.any():
        return None
    # Zeros are no surprise where no light can arrive.
    reach = operator(data.new_ones(operator.bind(tuple(data.shape))))
    where = torch.from_numpy(found).to(data.device) & (
        camera is not None or reach > 1e-6 * reach.max()
    )
    return where if where.any() else None


def whole_numbers(
    values: Tensor, operator: Operator, name: str, negative: str = "", fractional: str = ""
) -> Tensor:
    """The observed values. `negative` and `fractional` advise a user whose values are so."""
    values = checks.non_negative(observed(values, operator), name, negative)
    return checks.whole(values, name, fractional or negative)


def simulation(
    image: Array, operator: Operator | None, background: Array, seed: int | None, axes: str | None
) -> tuple[Tensor, torch.Generator]:
    """The rate that `image` gives, with no floor, and a generator to draw data from."""
    x = checks.non_negative(checks.as_tensor(image, "image"), "image")
    operator = private(operator).to(x.device)
    with modes.plain():
        signal = operator(x) if axes is None else _signal(operator, x, axes)
    signal = signal.clamp_min(0)
    generator = torch.Generator(x.device)
    if seed is None:
        generator.seed()
    else:
        generator.manual_seed(checks.integer(seed, "seed", 0))
    return signal + checks.non_negative(
        like(background, "background", signal, axes), "background"
    ), generator


def like(value: Array, name: str, data: Tensor, axes: str | None) -> Tensor:
    """A number or a map, for data in the user's order of axes."""
    if axes is None or len(axes) != data.ndim:
        return checks.number_or_map(value, name, tuple(data.shape)).to(data.device)
    space = Space.of(tuple(data.shape), axes, "image")
    return space.restored(space.map(value, name).expand(space.standard.shape)).to(data.device)


def _signal(operator: Operator, x: Tensor, axes: str) -> Tensor:
    space = Space.of(tuple(x.shape), axes, "image")
    if type(operator) is Composition:
        return _signal(operator.outer, _signal(operator.inner, x, axes), axes)
    if type(operator) is Sum:
        return torch.stack([_signal(part, x, axes) for part in operator.parts()]).sum(0)
    if operator.width or operator.pixelwise:  # whose data is shaped like the image
        return space.restored(operator.arranged(space)(space.standardised(x)))
    if space.in_order or getattr(operator, "image_shape", None) == space.shape:
        return operator(x)
    lead = [k for k, letter in enumerate(space.axes) if letter not in "zyx"]
    first = sorted(lead, key=lambda k: space.axes[k])
    return operator(x.movedim(first, list(range(len(lead))))).movedim(list(range(len(lead))), first)
