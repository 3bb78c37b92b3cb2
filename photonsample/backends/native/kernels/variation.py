"""The gradients of TV and SmoothTV. An item of work is a row of an image or volume."""

import functools
import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ....priors.smooth import BENDING
from ..language import LANES, Code, Pointer, Span, Value


@dataclass(frozen=True)
class Here:
    """Some pixels of a row. Past the border, a pixel is its own neighbour."""

    row: Value  # where it starts
    steps: list[tuple[Value, Value]]  # to the neighbouring rows, along each axis but the last
    span: Span
    width: Value

    def __call__(self, array: Pointer) -> Value:
        return (array + self.row)[self.span]

    def write(self, array: Pointer, value: Value) -> None:
        (array + self.row)[self.span] = value

    def neighbours(self, array: Pointer) -> list[tuple[Value, Value]]:
        """Those before and after, along each axis."""
        found = [(self(array + before), self(array + after)) for before, after in self.steps]
        return [*found, self.beside(array + self.row)]

    def beside(self, row: Pointer) -> tuple[Value, Value]:
        """Those to the left and right."""
        start, count = self.span.start, self.span.width
        left = row[Span((start - 1).at_least(0), count)]
        right = row[Span((start + 1).at_most(self.width - count), count)]
        if count == 1:
            return left, right
        return (
            (start > 0).pick(left, left.shuffled([0, *range(count - 1)])),
            (start + count < self.width).pick(right, right.shuffled([*range(1, count), count - 1])),
        )


def _total(terms: Iterable[Value]) -> Value:
    return functools.reduce(operator.add, terms)


def _rows(
    code: Code, first: Value, end: Value, shape: Pointer, axes: int
) -> Iterator[tuple[Value, Iterator[Here]]]:
    """Each row's number, and its pixels."""
    sizes = [shape[axis] for axis in range(axes)]
    for row in code.loop(first, end):
        steps, stride, rest = list[tuple[Value, Value]](), sizes[-1], row
        for size in reversed(sizes[:-1]):
            at = rest % size
            steps.insert(0, ((at > 0).pick(-stride, 0), (at + 1 < size).pick(stride, 0)))
            stride, rest = stride * size, rest // size
        start = row * sizes[-1]
        yield row, (Here(start, steps, span, sizes[-1]) for span in code.spans(0, sizes[-1]))


class _Sum:
    """Over a row, of vectors and of single numbers."""

    def __init__(self, code: Code) -> None:
        self.parts = {width: code.variable(width) for width in (1, LANES)}

    def add(self, here: Here, value: Value) -> None:
        room, whole = self.parts[here.span.width], Span(0, here.span.width)
        room[whole] = room[whole] + value

    def total(self) -> Value:
        vector, width = self.parts[LANES][Span(0)], LANES
        while width := width // 2:
            vector = vector + vector.shuffled([(lane + width) % LANES for lane in range(LANES)])
        return vector.lanes()[0] + self.parts[1][0]


def tv_pull(
    code: Code,
    first: Value,
    end: Value,
    u: Pointer,
    shape: Pointer,
    squares: Pointer,
    weight: Pointer,
    knee: Pointer,
    pull: Pointer,
    virials: Pointer,
    axes: int,
) -> None:
    """pull = weight / max(|∇u|, knee[0] / weight + knee[1] × weight), and each row's virial.

    `squares` has the square of the factor on each axis's differences.
    """
    theta, factors = weight[0], [squares[axis] for axis in range(axes)]
    least = knee[0] / theta + knee[1] * theta
    for row, pixels in _rows(code, first, end, shape, axes):
        virial = _Sum(code)
        for here in pixels:
            steps = [after - here(u) for _, after in here.neighbours(u)]
            square = _total(f * step * step for f, step in zip(factors, steps, strict=True))
            limit = theta / square.at_least(least * least).call("sqrt")
            here.write(pull, limit)
            virial.add(here, square * limit)
        virials[row] = virial.total()


def roughness(
    code: Code,
    first: Value,
    end: Value,
    u: Pointer,
    shape: Pointer,
    squares: Pointer,
    weight: Pointer,
    out: Pointer,
    bend: Pointer,
    axes: int,
) -> None:
    """`SmoothTV._roughness` before its pooling, and minus the Laplacian."""
    theta, factors = weight[0], [squares[axis] for axis in range(axes)]
    for _, pixels in _rows(code, first, end, shape, axes):
        for here in pixels:
            own, around = here(u), list(zip(factors, here.neighbours(u), strict=True))
            curve = _total(f * ((own - before) + (own - after)) for f, (before, after) in around)
            square = _total(f * (after - own) * (after - own) for f, (_, after) in around)
            here.write(bend, curve)
            here.write(out, theta * theta * (square + BENDING**2 * curve * curve))


def pool(
    code: Code,
    first: Value,
    end: Value,
    source: Pointer,
    shape: Pointer,
    squares: Pointer,
    out: Pointer,
    other: Pointer,
    number: Pointer,
    line: Pointer,
    axes: int,
    inverse: bool,
) -> None:
    """`SmoothTV._pool` of the source, which is then used in one of two ways.

    With `inverse`, out = 1 / √(that + number²), and `other` gets each row's virial. Otherwise
    out = that × number², and `other`, which is the bend, is multiplied by that and BENDING².
    """
    shares, square = [squares[axis] * 0.25 for axis in range(axes)], number[0] * number[0]

    def across_rows(here: Here, array: Pointer, axis: int = 0) -> Value:
        if axis == axes - 1:
            return here(array)
        own, before, after = (
            across_rows(here, array + s, axis + 1) for s in (0, *here.steps[axis])
        )
        return own + shares[axis] * ((before - own) + (after - own))

    for row, pixels in _rows(code, first, end, shape, axes):
        for here in pixels:
            line[here.span] = across_rows(here, source)
        virial = _Sum(code)
        for span in code.spans(0, here.width):
            here = Here(here.row, here.steps, span, here.width)
            own, (left, right) = line[span], here.beside(line)
            pooled = own + shares[-1] * ((left - own) + (right - own))
            result = 1 / (pooled + square).call("sqrt") if inverse else pooled * square
            here.write(out, result)
            if inverse:
                virial.add(here, pooled * result)
            else:
                here.write(other, here(other) * result * BENDING**2)
        if inverse:
            other[row] = virial.total()


def gather(
    code: Code,
    first: Value,
    end: Value,
    u: Pointer,
    shape: Pointer,
    squares: Pointer,
    pull: Pointer,
    bend: Pointer,
    gradient: Pointer,
    source: Pointer,
    constant: Value,
    linear: Value,
    cubic: Value,
    axes: int,
    bent: bool,
) -> None:
    """gradient = gradient × dx/du + ∇ᵀ(pull ∇u + ∇bend), the last term only if `bent`.

    With s from `source`, dx/du = constant + linear s + cubic s³.
    """
    factors = [squares[axis] for axis in range(axes)]
    for _, pixels in _rows(code, first, end, shape, axes):
        for here in pixels:
            s, own, strength = here(source), here(u), here(pull)
            total = here(gradient) * (constant + s * (linear + cubic * s * s))
            pulls, bends = here.neighbours(pull), here.neighbours(bend) if bent else []
            for axis, (before, after) in enumerate(here.neighbours(u)):
                flux = pulls[axis][0] * (own - before) + strength * (own - after)
                if bent:
                    flux = flux + (2 * here(bend) - bends[axis][0] - bends[axis][1])
                total = total + factors[axis] * flux
            here.write(gradient, total)
