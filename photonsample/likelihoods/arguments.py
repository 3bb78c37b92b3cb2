"""Checking what the likelihoods' constructors and `simulate` methods are given."""

import torch
from torch import Tensor

from ..calibration import Calibration, missing
from ..operators import Blur, Identity, Operator
from ..support import checks
from ..support.checks import Array
from ..support.copies import clone


def private(operator: Operator | None) -> Operator:
    """A copy of the user's operator, or the identity."""
    if operator is None:
        return Identity()
    if not isinstance(operator, Operator):
        raise TypeError(
            f"operator must be an operator such as Blur(psf), not a {type(operator).__name__}."
        )
    return clone(operator)


def observed(values: Tensor, operator: Operator) -> Tensor:
    """Zero at masked pixels, whatever they held."""
    mask = operator.observed()
    return values if mask is None else values.to(mask.device).where(mask, 0)


def gaps(
    data: Tensor, seen: Tensor, operator: Operator, camera: Calibration | None = None
) -> Tensor | None:
    """The `seen` pixels that hold a constant in place of data, if there are any."""
    values = data.where(seen > 0, torch.nan).cpu().numpy()
    blurred = any(isinstance(part, Blur) for part in operator.modules())
    found = missing.find(values, blurred, camera)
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


def background_map(background: Array, operator: Operator, counts: Tensor) -> Tensor:
    """A number, or a map that is zero where nothing is observed."""
    values = checks.number_or_map(background, "background", tuple(counts.shape))
    return checks.non_negative(observed(values, operator) if values.ndim else values, "background")


def simulation(
    image: Array, operator: Operator | None, background: Array, seed: int | None
) -> tuple[Tensor, torch.Generator]:
    """The rate that `image` gives, with no floor, and a generator to draw data from."""
    x = checks.non_negative(checks.as_tensor(image, "image"), "image")
    signal = private(operator).to(x.device)(x).clamp_min(0)
    extra = checks.number_or_map(background, "background", tuple(signal.shape))
    generator = torch.Generator(x.device)
    if seed is None:
        generator.seed()
    else:
        generator.manual_seed(checks.integer(seed, "seed", 0))
    return signal + checks.non_negative(extra, "background").to(x.device), generator
