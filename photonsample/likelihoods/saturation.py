"""Pixels at an end of a detector's range, whose data is only a bound."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..support import checks

Method = Callable[[Any, Tensor], Tensor]
LOWEST = 7  # the top of three bits; dim counts end abruptly by chance
MISSING = 25  # how many pixels must be lacking above the top


def notice(values: Tensor) -> float:
    """The value at which the data is cut off, or infinity."""
    if not values.numel() or (top := float(values.max())) < LOWEST or top == values.min():
        return math.inf
    piled, next_down = int((values == top).sum()), float(values[values < top].max())
    if piled > 1 and top >= 255 and math.log2(top + 1).is_integer():
        return top
    # For any mixture of Poisson laws, a histogram that goes a, b is followed by about b² / a or
    # more. Far below a flat top there is no noise to have been cut off, as in a drawn test image.
    lacking = piled**2 / int((values == next_down).sum())
    return top if lacking >= MISSING and next_down > 0.7 * top else math.inf


def find(data: Tensor, seen: Tensor, saturation: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The data, no higher than the level that is given or noticed, and where it reaches that."""
    seen = (seen > 0).expand_as(data)
    given = notice(data[seen]) if saturation is None else saturation
    level = checks.as_tensor(given, "saturation").to(data)
    if not (level > 0).all():
        raise ValueError(f"saturation must be positive, not {float(level.min())}.")
    full = (data >= level) & seen
    if not full.any():
        return data, None
    if full.sum() == seen.sum():
        raise ValueError(f"Every pixel reaches the saturation level, {float(level.min()):g}.")
    return data.minimum(level), full


def caution(full: Tensor | None, low: Tensor | None) -> list[str]:
    """What to tell the user. `low` marks those of the `full` pixels that are at the bottom."""
    notes = []
    if full is not None and (high := full if low is None else full & ~low).any():
        notes.append(
            f"{int(high.sum())} pixels are saturated, the first at "
            f"{tuple(high.nonzero()[0].tolist())}. They count as lower bounds, so the mean and std "
            "there rest on the prior. A saturation of inf turns this off."
        )
    if low is not None and low.any():
        notes.append(
            f"{int(low.sum())} readings are clipped at the bottom of the range, and count as upper "
            "bounds. A higher offset on the detector would keep them."
        )
    return notes


class Ceiling(nn.Module):
    """The loss -log P(N ≥ need) at the `full` pixels, for N ~ Poisson(scale × (rate + shift)).

    The probability is Φ(z), with Wilson and Hilferty's z. Each method gets the rate at those
    pixels, and what the likelihood would have given there. At `low` pixels it is P(N < need).
    Each pixel counts for a `share`, which is below 1 if neighbours have the same noise.
    """

    places: Tensor
    need: Tensor
    scale: Tensor
    shift: Tensor
    side: Tensor

    def __init__(
        self,
        full: Tensor,
        need: Tensor,
        scale: Tensor,
        shift: Tensor,
        low: Tensor | None = None,
        share: float = 1.0,
    ) -> None:
        super().__init__()
        self.axes, self.share = full.ndim, share
        self.register_buffer("places", full.flatten().nonzero()[:, 0])
        side = need.new_ones(()) if low is None else 1 - 2 * low.to(need)
        maps = {"need": need.clamp_min(0.5), "scale": scale, "shift": shift, "side": side}
        for name, values in maps.items():
            self.register_buffer(name, values.expand_as(full)[full])

    def _score(self, rate: Tensor) -> tuple[Tensor, Tensor]:
        """z, and its derivative."""
        level = (rate + self.shift).clamp_min(1e-20)
        root = 3 * self.need.sqrt() * (self.scale * level / self.need) ** (1 / 3)
        z = root - 3 * self.need.sqrt() + self.need.rsqrt() / 3
        return self.side * z, self.side * root / level / 3

    @staticmethod
    def _hazard(z: Tensor) -> Tensor:
        return (2 / math.pi) ** 0.5 / torch.special.erfcx(-z.clamp_max(12) / 2**0.5)

    def loss(self, rate: Tensor, own: Tensor) -> Tensor:
        return -self.share * torch.special.log_ndtr(self._score(rate)[0])

    def slope(self, rate: Tensor, own: Tensor) -> Tensor:
        z, rise = self._score(rate)
        return -self.share * self._hazard(z) * rise

    def bend(self, rate: Tensor, own: Tensor) -> Tensor:
        z, rise = self._score(rate)
        hazard = self._hazard(z)
        steady = (hazard * (z + hazard)).clamp(0, 1) * rise
        return (self.share * rise * (steady + hazard * 2 / 3 / (rate + self.shift))).clamp_min(0)

    def information(self, rate: Tensor, own: Tensor) -> Tensor:
        return self.bend(rate, own)

    def deviance(self, rate: Tensor, own: Tensor) -> Tensor:
        return 2 * self.loss(rate, own)

    def expected(self, rate: Tensor, own: Tensor) -> Tensor:
        """So that the bound, less this, is what the hidden reading less its mean would be."""
        bound = (self.need - 0.5) / self.scale - self.shift
        hidden = self.slope(rate, own) * (rate + self.shift) / (self.scale * self.share)
        return (bound + hidden) * own / rate.clamp_min(1e-30)


def bounded(method: Method) -> Method:
    """Let the likelihood's `ceiling` answer for the saturated pixels, by the method's name."""

    @functools.wraps(method)
    def wrapped(self: Any, rate: Tensor) -> Tensor:
        return overrule(self.ceiling, method.__name__, rate, method(self, rate))

    return wrapped


def overrule(ceiling: Ceiling | None, name: str, rate: Tensor, values: Tensor) -> Tensor:
    """`values`, with what the ceiling's method of this name gives at the saturated pixels."""
    if ceiling is None:
        return values
    rates, flat = (x.flatten(-ceiling.axes) for x in torch.broadcast_tensors(rate, values))
    own = getattr(ceiling, name)(rates[..., ceiling.places], flat[..., ceiling.places])
    return flat.index_copy(-1, ceiling.places, own.to(flat)).view(values.shape)
