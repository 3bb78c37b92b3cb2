"""Several observations of one scene."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..operators.stacked import Stacked
from ..space import Space
from ..support import modes
from ..support.copies import clone
from ..support.windows import Cut
from . import guess
from .base import Likelihood


class Joint(Likelihood):
    """The product of `likelihoods`, each with its own detector, operator and background.

    Their operators must start from the same image, in the same units: use `Resample` for another
    pixel size or offset, and `Exposure` for another depth. The data of all of them lies end to
    end in one row, as does a result's `residual`. `separate` cuts such a row up again.
    With batches or channels there is a row for each. `axes` names those of parts that have none.
    """

    operator: Stacked

    @modes.plain()
    def __init__(self, likelihoods: Sequence[Likelihood], *, axes: str | None = None) -> None:
        from .cutting import named

        nn.Module.__init__(self)
        listed = isinstance(likelihoods, Sequence) and len(likelihoods) > 0
        if not listed or not all(isinstance(one, Likelihood) for one in likelihoods):
            raise TypeError("Joint takes a list of likelihoods, such as [Poisson(a), Poisson(b)].")
        if axes is not None:
            likelihoods = [one if one.named else named(one, axes) for one in likelihoods]
        first = likelihoods[0]
        if any(one.shape != first.shape for one in likelihoods):
            raise ValueError(
                f"The observations are of images with shapes {[one.shape for one in likelihoods]}. "
                "Give each an operator from one grid, such as Resample or Bin."
            )
        if any(one.space != first.space for one in likelihoods):
            raise ValueError(
                "The observations must all have the same axes. Give each of them axes."
            )
        if any(one.apart != first.apart for one in likelihoods):
            raise ValueError("Either all of the observations may mix the channels, or none.")
        self.space, self.named, self.apart = first.space, first.named, first.apart
        self.orders = [part.order for one in likelihoods for part in one.parts()]
        self._hold([clone(part).to(first.counts) for one in likelihoods for part in one.parts()])
        for part in self.parts():
            part.order = None
        self.order = first.order and (first.order[0], Space((), "x"))
        if self.apart:
            levels = [[one.level, one.floor] for one in self.images()]
            self.each = np.reshape(levels, (*self.shape[: self.apart], 2))
            self.level = float(self.each[..., 0].mean())
            return
        seen = self.trials > 0
        rates = [
            torch.full_like(part.counts, part._mean_rate((part.trials > 0).expand_as(part.counts)))
            for part in self.parts()
        ]
        rate = float(self.join(rates)[seen].mean())
        self.level = guess.level(self.operator, self.shape, seen, self.background, rate)

    def _hold(self, parts: list[Likelihood]) -> None:
        self.observations = nn.ModuleList(parts)
        self.operator = Stacked(
            [p.operator for p in parts], [tuple(p.counts.shape[self.apart :]) for p in parts]
        )
        for name in ("counts", "trials", "background", "offset", "least"):
            values = [p.counts.new_zeros(p.counts.shape) + getattr(p, name) for p in parts]
            self.register_buffer(name, self.join(values))
        self.floor, self.given_floor = min(part.floor for part in parts), None
        self.scoring_samples = max(part.scoring_samples for part in parts)

    def _with_parts(self, parts: Sequence[Likelihood]) -> Self:
        twin = clone(self)
        twin._hold(list(parts))
        return twin

    def parts(self) -> list[Likelihood]:
        return [part for part in self.observations if isinstance(part, Likelihood)]

    def separate(self, values: Tensor) -> list[Tensor]:
        pairs = zip(self.operator.separate(values), self.orders, strict=True)
        return [order[1].restored(own) if self.order and order else own for own, order in pairs]

    def cut(self, window: Cut) -> Self:
        if len(window) == len(self.shape):
            raise ValueError("Joint observations cannot be cut into tiles.")
        return type(self)([part.cut(window) for part in self.parts()])

    def join(self, values: Sequence[Tensor]) -> Tensor:
        return self.operator.join(values)

    def _each(self, method: str, rate: Tensor, *others: Any) -> list[Any]:
        pairs = zip(self.parts(), self.operator.separate(rate), strict=True)
        return [getattr(part, method)(own, *others) for part, own in pairs]

    def loss(self, rate: Tensor) -> Tensor:
        return self.join(self._each("loss", rate))

    def slope(self, rate: Tensor) -> Tensor:
        return self.join(self._each("slope", rate))

    def bend(self, rate: Tensor) -> Tensor:
        return self.join(self._each("bend", rate))

    def information(self, rate: Tensor) -> Tensor:
        return self.join(self._each("information", rate))

    def expected(self, rate: Tensor) -> Tensor:
        return self.join(self._each("expected", rate))

    def deviance(self, rate: Tensor) -> Tensor:
        return self.join(self._each("deviance", rate))

    def residual(self, rate: Tensor) -> Tensor:
        return self.join(self._each("residual", rate))

    def prox(self, target: Tensor, step: float) -> Tensor:
        return self.join(self._each("prox", target, step))

    def replicate(self, rate: Tensor, generator: torch.Generator) -> Self:
        return self._with_parts(self._each("replicate", rate, generator))

    def held_out_deviance(self, mean: Tensor, samples: Tensor | None) -> Tensor:
        return self.join([part.held_out_deviance(mean, samples) for part in self.parts()])

    def rough_rate(self, photons: float = 20) -> Tensor:
        return self.join([part.rough_rate(photons) for part in self.parts()])

    def linearised(self, rate: Tensor) -> tuple[Tensor, Tensor]:
        scores, informations = zip(*self._each("linearised", rate), strict=True)
        return self.join(scores), self.join(informations)

    def usual_information(self, rate: Tensor) -> Tensor:
        return self.join(self._each("usual_information", rate))

    def clutter(self) -> Tensor:
        return self.join([part.clutter().expand_as(part.counts) for part in self.parts()])

    def split(self, share: float, generator: torch.Generator) -> tuple[Self, Self]:
        fitted, held = zip(*(part.split(share, generator) for part in self.parts()), strict=True)
        return self._with_parts(fitted), self._with_parts(held)

    def calibration_errors(self) -> tuple[float, float]:
        scales, levels = zip(*(part.calibration_errors() for part in self.parts()), strict=True)
        return max(scales), max(levels)

    def cautions(self) -> list[str]:
        notes = enumerate((part.cautions() for part in self.parts()), 1)
        return [f"Observation {number}: {note}" for number, own in notes for note in own]

    def about(self) -> dict[str, Any]:
        return {"model": "joint", "observations": [part.about() for part in self.parts()]}

    def identifiers(self) -> list[Tensor]:
        return [one for part in self.parts() for one in (part.offset, *part.identifiers())]
