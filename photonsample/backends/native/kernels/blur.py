"""Convolution, one row of the output at a time. `native.blur` lays out the tables."""

from ..language import LANES, Code, Pointer, Span, Value


def _mix(
    code: Code,
    out: Pointer,
    base: Pointer,
    offsets: Pointer,
    weights: Pointer,
    count: Value,
    width: Value,
    held: int,
) -> None:
    """out[x] = Σ weights[k] × base[offsets[k] + x], with `held` sums in registers at a time."""
    size = min(held, LANES)
    spans = [Span(start, size) for start in range(0, held, size)]
    for block in code.loop(0, width, held):
        start = block.at_most(width - held)  # the last block overlaps the one before
        sums = [code.variable(size) for _ in spans]
        for k in code.loop(0, count):
            row, weight = base + (offsets[k] + start), weights[k]
            for total, span in zip(sums, spans, strict=True):
                total[Span(0, size)] = total[Span(0, size)] + weight * row[span]
        for total, span in zip(sums, spans, strict=True):
            (out + start)[span] = total[Span(0, size)]


def blur(
    code: Code,
    first: Value,
    end: Value,
    source: Pointer,
    out: Pointer,
    rows: Value,
    width: Value,
    terms: Value,
    starts: Pointer,
    sources: Pointer,
    weights: Pointer,
    taps: Value,
    places: Pointer,
    values: Pointer,
    spare: Value,
    length: Value,
    edges: Value,
    outside: Pointer,
    inside: Pointer,
    room: Pointer,
    adjoint: bool,
    held: int,
) -> None:
    """Each term mixes some rows of the source into a line, and the taps then run along the lines.

    Lines are `length` apart, with `spare` places before each. Past the border, the column
    outside[j] stands for the column inside[j].
    """
    lines = room + spare
    for row in code.loop(first, end):
        own, target = row % rows, out + row * width
        for term in code.loop(0, terms):
            line, start = lines + term * length, starts + (own * terms + term)
            tables = (sources + start[0], weights + start[0], start[1] - start[0])
            _mix(code, line, source + (row - own) * width, *tables, width, held)
            for j in () if adjoint else code.loop(0, edges):
                line[outside[j]] = line[inside[j]]
        _mix(code, target, lines, places, values, taps, width, held)
        if adjoint:  # what falls past the border goes back to where it was copied from
            wide, before = lines + terms * length, code.constant(0) - spare // 2
            for side in code.loop(0, 2):
                at = (side > 0).pick(width, before)
                _mix(code, wide + at, lines + at, places, values, taps, spare // 2, LANES)
            for j in code.loop(0, edges):
                target[inside[j]] = target[inside[j]] + wide[outside[j]]
