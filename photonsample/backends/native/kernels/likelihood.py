"""From the variable u to the image, and from the signal to the likelihood's slope."""

from ..language import REAL, WORD, Code, Pointer, Value


def exp_minus_one(x: Value) -> Value:
    """For x ≥ 0, to round-off. It saturates at x = 88."""
    x, shift = x.at_most(88), 12582912 + 127
    # The total's last bits hold n + 127, where n is the integer nearest to x / log(2).
    total = x * 1.44269504 + shift
    n = total - shift
    r = x - n * 0.693359375 + n * 2.12194440e-4
    tail = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))
    series = r + r * r * (0.5 + r * (1 / 6 + r * tail))
    power = (total.cast("bitcast", WORD) * 2**23).cast("bitcast", REAL)
    return power * series + (power - 1)


def image(
    code: Code, first: Value, end: Value, u: Pointer, x: Pointer, factor: Value, power: int
) -> None:
    """`Scale.image`: factor × u^power for a power of 2 or 4, and for 0 factor × (exp(u) - 1)."""
    for at in code.spans(first, end):
        square = u[at] * u[at]
        x[at] = factor * (
            square if power == 2 else square * square if power else exp_minus_one(u[at])
        )


def slope(
    code: Code,
    first: Value,
    end: Value,
    signal: Pointer,
    out: Pointer,
    trials: Pointer,
    offset: Pointer,
    least: Value,
    *data: Pointer,
    model: str,
    maps: tuple[bool, bool],
) -> None:
    """`Likelihood.slope`, for one chain. `maps` says whether `trials` and `offset` are maps.

    `data` is the counts or, for a camera, each pole's photons and shifts in turn.
    """
    for at in code.spans(first, end):
        tries, extra = (
            p[at if is_map else 0] for p, is_map in zip((trials, offset), maps, strict=True)
        )
        rate = (signal[at].at_least(0) + extra).at_least(least)
        if model == "camera":
            for photons, shifts in zip(data[::2], data[1::2], strict=True):
                tries = tries - photons[at] / (rate + shifts[at])
            out[at] = tries
        elif model == "poisson":
            out[at] = tries - data[0][at] / rate
        else:
            out[at] = (tries - data[0][at]) - data[0][at] / exp_minus_one(rate)
