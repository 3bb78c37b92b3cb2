"""Fourier transforms along one axis, for LANES lines at once. `native.fourier` plans them.

A strip holds one vector of real parts and one of imaginary parts for each place along the axis.
It is transformed in place, which leaves the frequencies in a scrambled order. The inverse starts
from that same order, so a convolution never has to sort them.
"""

import cmath
import math
from typing import Any, NamedTuple

from ..language import LANES, Code, Pointer, Span, Value

WHOLE = Span(0)


class Complex(NamedTuple):
    """Two vectors."""

    re: Any
    im: Any

    def plus(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def minus(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def times(self, re: Any, im: Any) -> "Complex":
        return Complex(self.re * re - self.im * im, self.re * im + self.im * re)

    def swapped(self) -> "Complex":
        """Swapping the parts before and after a transform makes it the inverse."""
        return Complex(self.im, self.re)


def _butterfly(first: Complex, second: Complex, turns: float) -> tuple[Complex, Complex]:
    """first ± second × exp(-2πi turns)."""
    if turns == 0.25:
        return (
            Complex(first.re + second.im, first.im - second.re),
            Complex(first.re - second.im, first.im + second.re),
        )
    if turns:
        factor = cmath.exp(-2j * math.pi * turns)
        second = second.times(factor.real, factor.imag)
    return first.plus(second), first.minus(second)


def _dft(values: list[Complex]) -> list[Complex]:
    """Of a few values, written out in full."""
    n = len(values)
    if n % 2 == 0:
        halves = zip(_dft(values[::2]), _dft(values[1::2]), strict=True)
        pairs = [_butterfly(even, odd, k / n) for k, (even, odd) in enumerate(halves)]
        return [pair[side] for side in (0, 1) for pair in pairs]
    sums = [values[j].plus(values[-j]) for j in range(1, n // 2 + 1)]
    differences = [values[j].minus(values[-j]) for j in range(1, n // 2 + 1)]
    out = [values[0]] * n
    for k, term in enumerate(sums, 1):
        out[0] = out[0].plus(term)
        even, odd = values[0], None
        for j, (total, difference) in enumerate(zip(sums, differences, strict=True), 1):
            cos, sin = math.cos(2 * math.pi * j * k / n), math.sin(2 * math.pi * j * k / n)
            even = even.plus(Complex(total.re * cos, total.im * cos))
            part = Complex(difference.re * sin, difference.im * sin)
            odd = part if odd is None else odd.plus(part)
        assert odd
        out[k], out[-k] = _butterfly(even, odd, 0.25)
    return out


def _read(strip: Pointer, place: int) -> Complex:
    return Complex(strip[Span(2 * place * LANES)], strip[Span((2 * place + 1) * LANES)])


def _stage(
    code: Code,
    strip: Pointer,
    twiddles: Pointer,
    radices: tuple[int, ...],
    index: int,
    inverse: bool,
    spectrum: Pointer | None = None,
    conjugate: bool = False,
) -> None:
    """One pass over the strip. With a `spectrum`, the last one there, the product, and back."""
    radix, blocks, gap = radices[index], math.prod(radices[:index]), math.prod(radices[index + 1 :])
    for block in code.loop(0, blocks):
        for j in code.loop(0, gap):
            start = (block * (radix * gap) + j) * (2 * LANES)
            values = [_read(strip + start, q * gap) for q in range(radix)]
            values = [one.swapped() for one in values] if inverse else _dft(values)
            for q in range(1, radix) if gap > 1 else ():
                pair = twiddles + j * (2 * q * blocks)
                values[q] = values[q].times(pair[0], pair[1])
            if spectrum is not None:
                factors = [_read(spectrum + start, q) for q in range(radix)]
                pairs = zip(values, factors, strict=True)
                values = [
                    v.swapped().times(*f) if conjugate else v.times(*f).swapped() for v, f in pairs
                ]
            if inverse or spectrum is not None:
                values = [one.swapped() for one in _dft(values)]
            for q, value in enumerate(values):
                place = strip + (start + 2 * q * gap * LANES)
                place[WHOLE], place[Span(LANES)] = value


def _fetch(code: Code, strip: Pointer, source: Pointer, offsets: Pointer, count: int) -> None:
    """An offset of -1 stands for zeros."""
    for j in code.loop(0, count):
        vector = source[Span(offsets[j].at_least(0))]
        strip[Span(j * LANES)] = (offsets[j] < 0).pick(0.0, vector)


def _deliver(code: Code, strip: Pointer, target: Pointer, places: Pointer, count: Value) -> None:
    """`places` has three numbers for each vector: where it is, where it goes, and if it adds."""
    for j in code.loop(0, count):
        entry = places + 3 * j
        vector, goal = strip[Span(entry[0])], target + entry[1]
        with code.when(entry[2] > 0):
            goal[WHOLE] = goal[WHOLE] + vector
        with code.when(entry[2] < 1):
            goal[WHOLE] = vector


def across(
    code: Code,
    first: Value,
    end: Value,
    source: Pointer,
    target: Pointer,
    starts: Pointer,
    offsets: Pointer,
    places: Pointer,
    count: Value,
    twiddles: Pointer,
    strip: Pointer,
    radices: tuple[int, ...],
    inverse: bool,
) -> None:
    """Along an axis that is not the last. `starts` has each strip's, in the source and target."""
    for item in code.loop(first, end):
        _fetch(code, strip, source + starts[2 * item], offsets, 2 * math.prod(radices))
        for index in range(len(radices))[:: -1 if inverse else 1]:
            _stage(code, strip, twiddles, radices, index, inverse)
        _deliver(code, strip, target + starts[2 * item + 1], places, count)


def _transpose(source: Pointer, step: Any, target: Pointer, stride: Any) -> None:
    """A square of LANES vectors."""
    rows, half = [source[Span(step * i)] for i in range(LANES)], LANES // 2
    orders = [[lane // 2 + side + lane % 2 * LANES for lane in range(LANES)] for side in (0, half)]
    for _ in range(LANES.bit_length() - 1):
        rows = [rows[i].shuffled(order, rows[i + half]) for i in range(half) for order in orders]
    for i, row in enumerate(rows):
        target[Span(stride * i)] = row


def along(
    code: Code,
    first: Value,
    end: Value,
    data: Pointer,
    width: Value,
    spectrum: Pointer,
    blocks: Value,
    offsets: Pointer,
    places: Pointer,
    count: Value,
    twiddles: Pointer,
    strip: Pointer,
    radices: tuple[int, ...],
    conjugate: bool,
) -> None:
    """Along the last axis: there, times the spectrum, and back, in place.

    An item is LANES rows, each of real parts and then imaginary ones, `width` of each.
    """
    length, last = math.prod(radices), len(radices) - 1
    columns = strip + 2 * length * LANES
    for item in code.loop(first, end):
        rows = data + item * width * (2 * LANES)
        for x in code.loop(0, 2 * width, LANES):
            _transpose(rows + x, 2 * width, columns + x * LANES, LANES)
        _fetch(code, strip, columns, offsets, 2 * length)
        for index in range(last):
            _stage(code, strip, twiddles, radices, index, False)
        own = spectrum + item % blocks * (2 * length * LANES)
        _stage(code, strip, twiddles, radices, last, False, own, conjugate)
        for index in reversed(range(last)):
            _stage(code, strip, twiddles, radices, index, True)
        _deliver(code, strip, columns, places, count)
        for x in code.loop(0, 2 * width, LANES):
            _transpose(columns + x * LANES, LANES, rows + x, 2 * width)
