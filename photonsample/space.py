"""Named axes. Inside the package they always come in one order, `ORDER`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from .support import checks
from .support.checks import Array, Shape

ORDER = "bctzyx"  # batch, channel, time, and space


@dataclass(frozen=True)
class Space:
    """A shape, and a letter of `ORDER` for each of its axes."""

    shape: Shape
    axes: str

    @classmethod
    def of(cls, shape: Shape, axes: str | None, name: str) -> Self:
        """From a user's `axes` for the array `name`. Axes with no names are all of space."""
        if axes is None:
            if len(shape) > 3:
                raise ValueError(
                    f"An image has at most 3 axes, but {name} has shape {shape}. Name them with "
                    'axes, such as axes="bcyx" for a batch of images with channels.'
                )
            return cls(shape, ORDER[-len(shape) :])
        letters = axes.lower() if isinstance(axes, str) else "?"
        if len(set(letters) & set(ORDER)) != len(letters) or not set(letters) & set("zyx"):
            raise ValueError(
                f"axes={axes!r} must be a string that has z, y or x for space, and may have b for "
                "a batch, c for channels and t for time, with no letter twice."
            )
        if len(letters) != len(shape):
            raise ValueError(
                f"axes={axes!r} names {len(letters)} axes, but {name} has shape {shape}."
            )
        return cls(shape, letters)

    @property
    def spatial(self) -> str:
        """The letters of space."""
        return "".join(letter for letter in self.axes if letter in "zyx")

    @property
    def timed(self) -> bool:
        """Whether it is a movie. The time points of volumes and of lines count as a batch."""
        return "t" in self.axes and len(self.spatial) == 2

    @property
    def lead(self) -> int:
        """How many axes of batch and channels come before one image, in the standard order."""
        return len(self.standard.axes) - len(self.spatial) - self.timed

    @property
    def image(self) -> Shape:
        """The shape of one channel of one image."""
        return self.standard.shape[self.lead :]

    def size(self, letter: str) -> int:
        """The length of an axis, or 0 if there is none."""
        return self.shape[self.axes.index(letter)] if letter in self.axes else 0

    def _order(self) -> list[int]:
        order = ORDER if self.timed else "btczyx"
        return [self.axes.index(letter) for letter in order if letter in self.axes]

    @property
    def _merges(self) -> bool:
        return "b" in self.axes and "t" in self.axes and not self.timed

    @property
    def standard(self) -> "Space":
        """The same in the standard order."""
        if len(self.spatial) > 3:  # an operator's own form of data
            return self
        shape = [self.shape[k] for k in self._order()]
        axes = "".join(self.axes[k] for k in self._order()[: -len(self.spatial)])
        if self._merges:
            shape, axes = [shape[0] * shape[1], *shape[2:]], axes[1:]
        axes = axes if self.timed else axes.replace("t", "b")
        return Space(tuple(shape), axes + ORDER[-len(self.spatial) :])

    @property
    def in_order(self) -> bool:
        """Whether its arrays are in the standard order as they are."""
        return self._order() == sorted(self._order()) and not self._merges

    def standardised(self, x: Tensor) -> Tensor:
        """x, whose last axes are these, in the standard order."""
        if self.in_order:
            return x
        first = x.ndim - len(self.axes)
        x = x.permute(*range(first), *(first + k for k in self._order())).contiguous()
        return x.flatten(first, first + 1) if self._merges else x

    def restored(self, x: Tensor, first: int | None = None) -> Tensor:
        """The inverse of `standardised`. Its axes begin at `first`, if they are not the last."""
        if self.in_order:
            return x
        order, first = self._order(), x.ndim - len(self.standard.axes) if first is None else first
        if self._merges:
            x = x.unflatten(first, (self.size("b"), self.size("t")))
        places = list(range(first, first + len(order)))
        return x.movedim(places, [first + k for k in order]).contiguous()

    def without(self, letters: str) -> "Space":
        """With only the other axes."""
        kept = [k for k, letter in enumerate(self.axes) if letter not in letters]
        if len(kept) == len(self.axes):
            return self
        return Space(tuple(self.shape[k] for k in kept), "".join(self.axes[k] for k in kept))

    def of_image(self, standard: Shape) -> "Space":
        """That of the image behind this data, in the same order, given its standard shape."""
        if len(standard) != len(self.standard.shape):  # such as a row of data from a flat image
            lead = self.standard.axes[: -len(self.spatial)]
            if not self.in_order or not 0 < len(standard) - len(lead) <= 3:
                raise ValueError(
                    f"The operator gives an image of shape {standard}, which does not suit "
                    f"axes={self.axes!r}."
                )
            return Space(standard, lead + ORDER[len(lead) - len(standard) :])
        sizes = dict(
            zip(
                reversed(self._order()),
                standard[::-1][: len(standard) - self._merges],
                strict=False,
            )
        )
        return Space(tuple(sizes.get(k, n) for k, n in enumerate(self.shape)), self.axes)

    def parts(self) -> Iterator["Space"]:
        """What a map, a PSF or an operator may be for: space alone, and then more and more."""
        yield from map(self.without, ("bct", "bt", "bc", "ct", "b", "t", "c", ""))

    def map(self, value: Array, name: str) -> Tensor:
        """A number or a map, ready to be broadcast against data in the standard order."""
        values = checks.as_tensor(value, name)
        shape, own = tuple(values.shape), self
        if not shape:
            return values
        if len(self.axes) == len(self.spatial):
            own = self.without("z") if len(shape) == 2 < len(self.axes) else self
            checks.fits(shape, name, self.shape if self.in_order else own.shape)
            return own.standardised(values)
        if len(shape) != len(self.shape):
            own = next((part for part in self.parts() if part.shape == shape), self)
        pairs = zip(shape, own.shape, strict=False)
        if len(shape) != len(own.shape) or any(n not in (1, size) for n, size in pairs):
            raise ValueError(
                f"{name} has shape {shape}, but the data has shape {self.shape}, with axes "
                f"{self.axes!r}."
            )
        if own.axes == self.spatial:
            return own.standardised(values.expand(own.shape).contiguous())
        sizes = [Space(shape, own.axes).size(letter) or 1 for letter in self.axes]
        return self.standardised(values.view(sizes).expand(self.shape).contiguous())


class Slice(Space):
    """A volume of one slice, which runs as an image."""

    def standardised(self, x: Tensor) -> Tensor:
        return x.squeeze(-3)

    def restored(self, x: Tensor, first: int | None = None) -> Tensor:
        return x.unsqueeze(-3 if first is None else first)


def means(x: Tensor, lead: int) -> Tensor:
    """The mean of x, shaped (chains, ...), for each index of its next `lead` axes."""
    return x.mean([0, *range(1 + lead, x.ndim)]) if lead else x.mean()
