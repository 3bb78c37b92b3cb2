"""What a step does once it has the gradient, and the histogram of what it found."""

from ....samplers.kinetic import LARGEST_KICK, RETREAT, WALL_KICK, WALL_KICK_PER_STEP
from ....samplers.noise import CUBIC, GOLDEN, LINEAR, MIXING
from ....stats.intervals import BINS
from ..language import INDEX, REAL, WORD, Code, Pointer, Span, Value


def _noise(source: Pointer, at: Span) -> Value:
    """As it is, or from random bytes, as `samplers.noise.fill_cheaply` makes it."""
    if source.element == REAL:
        return source[at]
    odd = (source[at] | 1).cast("sitofp", REAL)
    return odd * (LINEAR + CUBIC * odd * odd)


def randomise(code: Code, first: Value, end: Value, words: Pointer, key: Pointer) -> None:
    """`samplers.noise.randomise`."""
    for at in code.spans(first, end):
        word = code.places(at) * GOLDEN + key[0]
        for shift, factor in MIXING:
            word = (word ^ (word >> shift)) * factor
        words[at] = word


def shape_noise(code: Code, first: Value, end: Value, noise: Pointer, words: Pointer) -> None:
    """`samplers.noise.fill_cheaply`."""
    for at in code.spans(first, end):
        noise[at] = _noise(words, at)


def kinetic(
    code: Code,
    first: Value,
    end: Value,
    u: Pointer,
    velocity: Pointer,
    size: Pointer,
    gradient: Pointer,
    noise: Pointer,
    renewal: Pointer,
) -> None:
    """`Kinetic.kernel`, which explains the limits on the kick."""
    keep, fresh = renewal[0], renewal[1]
    for at in code.spans(first, end):
        place, step = u[at], size[at]
        full = gradient[at] * step
        kick = full.at_most(LARGEST_KICK).at_least(-LARGEST_KICK)
        old = velocity[at] - kick.at_least(-WALL_KICK - WALL_KICK_PER_STEP * place / step)
        size[at] = step = (full > LARGEST_KICK).pick(step * RETREAT, step)
        renewed = keep * old + fresh * _noise(noise, at)
        moved = place + 0.5 * step * (old + renewed)
        velocity[at] = (moved < 0).pick(-renewed, renewed)
        u[at] = moved.call("fabs")


def histogram(
    code: Code,
    first: Value,
    end: Value,
    x: Pointer,
    centre: Pointer,
    width: Pointer,
    lowest: Pointer,
    highest: Pointer,
    counts: Pointer,
) -> None:
    """`stats.intervals.count` for one chain, which explains the bins."""
    for at in code.spans(first, end):
        value = x[at].at_least(0).call("sqrt").call("sqrt")
        lowest[at], highest[at] = value.at_most(lowest[at]), value.at_least(highest[at])
        z = (value - centre[at]) / width[at]
        place = (z / (z * z + 1).call("sqrt") + 1) * (BINS / 2)
        bins = (place > 0).pick(place.at_most(BINS - 1), 0).cast("fptosi", WORD)  # 0 for a NaN
        row = counts + at.start * BINS
        for lane, index in enumerate(bins.lanes()):
            cell = row + (index.cast("zext", INDEX) + lane * BINS)
            cell[0] = cell[0] + 1
