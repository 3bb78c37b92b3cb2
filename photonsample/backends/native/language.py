"""Writing a kernel as Python, which emits LLVM's vector code as it runs.

A kernel is a function whose arguments stand for values that are known only later. Arithmetic on
them emits instructions, `for ... in code.loop(...)` emits a loop, and all other Python, such as an
`if` on a keyword, is settled once and for all.
"""

import contextlib
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

LANES = 16  # LLVM splits a vector where the processor's are shorter
REAL, INDEX, WORD = ir.FloatType(), ir.IntType(64), ir.IntType(32)


def _element(kind: Any) -> Any:
    return getattr(kind, "element", kind)


def _shaped(element: Any, like: Any) -> Any:
    return ir.VectorType(element, like.count) if isinstance(like, ir.VectorType) else element


class Value:
    """A number or a vector. A number is repeated to match a vector."""

    def __init__(self, code: "Code", value: Any) -> None:
        self.code, self.value = code, value

    def matching(self, other: Any) -> tuple[Any, Any]:
        """Both, in one type."""
        if not isinstance(other, Value):
            number = float(other) if _element(self.value.type) == REAL else int(other)
            other = Value(self.code, ir.Constant(_element(self.value.type), number))
        return self.spread(other.value.type), other.spread(self.value.type)

    def spread(self, like: Any) -> Any:
        """As a vector, if the type `like` is one."""
        kind, build = _shaped(self.value.type, like), self.code.build
        if isinstance(self.value.type, ir.VectorType) or kind == self.value.type:
            return self.value
        one = build.insert_element(ir.Constant(kind, ir.Undefined), self.value, WORD(0))
        return build.shuffle_vector(one, one, ir.Constant(_shaped(WORD, like), None))

    def _apply(self, name: str, other: Any, swapped: bool = False) -> "Value":
        pair, build = self.matching(other)[:: -1 if swapped else 1], self.code.build
        real = _element(pair[0].type) == REAL
        if name in ("<", ">"):
            return Value(
                self.code, (build.fcmp_ordered if real else build.icmp_signed)(name, *pair)
            )
        if real:
            return Value(self.code, getattr(build, f"f{name}")(*pair, flags=("contract",)))
        return Value(self.code, getattr(build, name)(*pair))

    def __add__(self, other: Any) -> "Value":
        return self._apply("add", other)

    def __sub__(self, other: Any) -> "Value":
        return self._apply("sub", other)

    def __rsub__(self, other: Any) -> "Value":
        return self._apply("sub", other, swapped=True)

    def __mul__(self, other: Any) -> "Value":
        return self._apply("mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self._apply("div", other)

    def __rtruediv__(self, other: Any) -> "Value":
        return self._apply("div", other, swapped=True)

    def __floordiv__(self, other: Any) -> "Value":
        return self._apply("sdiv", other)

    def __mod__(self, other: Any) -> "Value":
        return self._apply("srem", other)

    def __or__(self, other: Any) -> "Value":
        return self._apply("or_", other)

    def __xor__(self, other: Any) -> "Value":
        return self._apply("xor", other)

    def __rshift__(self, other: Any) -> "Value":
        return self._apply("lshr", other)

    def __lt__(self, other: Any) -> "Value":
        return self._apply("<", other)

    def __gt__(self, other: Any) -> "Value":
        return self._apply(">", other)

    def __neg__(self) -> "Value":
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known yet. Use `pick` or `code.when`.")

    def pick(self, yes: Any, no: Any) -> "Value":
        """For a comparison: `yes` where it holds, and `no` elsewhere."""
        if not isinstance(yes, Value) and not isinstance(no, Value):
            yes = self.code.constant(yes)
        pair = yes.matching(no) if isinstance(yes, Value) else no.matching(yes)[::-1]
        options = (Value(self.code, one).spread(self.value.type) for one in pair)
        return Value(self.code, self.code.build.select(self.value, *options))

    # These two keep a NaN, so that a chain that diverges is found out.

    def at_least(self, low: Any) -> "Value":
        return (self < low).pick(low, self)

    def at_most(self, high: Any) -> "Value":
        return (self > high).pick(high, self)

    def call(self, name: str) -> "Value":
        """One of LLVM's functions of a real number, such as "sqrt"."""
        kind, module = self.value.type, self.code.build.module
        full = f"llvm.{name}.{f'v{kind.count}' if isinstance(kind, ir.VectorType) else ''}f32"
        known = module.globals.get(full) or ir.Function(module, ir.FunctionType(kind, [kind]), full)
        return Value(self.code, self.code.build.call(known, [self.value]))

    def cast(self, how: str, element: Any) -> "Value":
        """By one of LLVM's conversions, such as "sitofp"."""
        kind = _shaped(element, self.value.type)
        return Value(self.code, getattr(self.code.build, how)(self.value, kind))

    def shuffled(self, order: Sequence[int], other: "Value | None" = None) -> "Value":
        """The lanes in this order, counting on into those of `other`."""
        mask = ir.Constant(ir.VectorType(WORD, len(order)), list(order))
        second = self if other is None else other
        return Value(self.code, self.code.build.shuffle_vector(self.value, second.value, mask))

    def lanes(self) -> list["Value"]:
        """Its numbers, one by one."""
        if not isinstance(self.value.type, ir.VectorType):
            return [self]
        taken = (self.code.build.extract_element(self.value, WORD(i)) for i in range(LANES))
        return [Value(self.code, one) for one in taken]


@dataclass(frozen=True)
class Span:
    """`width` places in a row, from `start`. As an index it reads or writes them all."""

    start: Any
    width: int = LANES


class Pointer:
    """A place in an array."""

    def __init__(self, code: "Code", address: Any, element: Any) -> None:
        self.code, self.address, self.element = code, address, element

    def __add__(self, offset: Any) -> "Pointer":
        index = offset.value if isinstance(offset, Value) else INDEX(offset)
        return Pointer(self.code, self.code.build.gep(self.address, [index]), self.element)

    def _typed(self, at: Any) -> Any:
        span = at if isinstance(at, Span) else Span(at, 1)
        kind = self.element if span.width == 1 else ir.VectorType(self.element, span.width)
        return self.code.build.bitcast((self + span.start).address, kind.as_pointer())

    def __getitem__(self, at: Any) -> Value:
        return Value(self.code, self.code.build.load(self._typed(at), align=1))

    def __setitem__(self, at: Any, value: Any) -> None:
        address = self._typed(at)
        value = value if isinstance(value, Value) else self.code.constant(value)
        self.code.build.store(value.spread(address.type.pointee), address, align=1)


class Code:
    """The function that is being written."""

    def __init__(self, build: Any) -> None:
        self.build = build

    def constant(self, number: float) -> Value:
        """A real number for a float, and an index for an int."""
        return Value(self, (REAL if isinstance(number, float) else INDEX)(number))

    def places(self, span: Span) -> Value:
        """The index of each place."""
        if span.width == 1:
            return span.start
        steps = ir.Constant(ir.VectorType(INDEX, span.width), list(range(span.width)))
        return Value(self, steps) + span.start

    def variable(self, width: int = LANES) -> Pointer:
        """Room for real numbers, set to zero. LLVM keeps it in a register."""
        with self.build.goto_entry_block():
            room = self.build.alloca(ir.ArrayType(REAL, width))
        pointer = Pointer(self, self.build.bitcast(room, REAL.as_pointer()), REAL)
        pointer[Span(0, width)] = 0.0
        return pointer

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Emit code that runs only if a comparison holds."""
        with self.build.if_then(condition.value):
            yield

    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Value]:
        """Like `range`."""
        build, before = self.build, self.build.block
        test, body, after = (build.append_basic_block() for _ in range(3))
        first = start if isinstance(start, Value) else self.constant(start)
        build.branch(test)
        build.position_at_end(test)
        index = Value(self, build.phi(INDEX))
        index.value.add_incoming(first.value, before)
        build.cbranch(operator.lt(index, stop).value, body, after)
        build.position_at_end(body)
        yield index
        index.value.add_incoming((index + step).value, build.block)
        build.branch(test)
        build.position_at_end(after)

    def spans(self, start: Any, stop: Value) -> Iterator[Span]:
        """Whole vectors, and then single places for what is left."""
        rest = stop - (stop - start) % LANES
        for index in self.loop(start, rest, LANES):
            yield Span(index)
        for index in self.loop(rest, stop):
            yield Span(index, 1)
