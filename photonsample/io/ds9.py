"""Region files, as DS9 and CIAO write them."""

import functools
import operator
import re
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from . import figures, text
from .figures import Test
from .image import Image
from .systems import DEGREES, SKIES, System, number

NAMES = (
    "circle", "annulus", "ellipse", "box", "rotbox", "polygon", "panda", "epanda", "bpanda", "pie",
    "sector", "field", "rectangle", "rotrectangle", "diamond", "elliptannulus",
)  # fmt: skip
NO_AREA = ("point", "line", "text", "vector", "ruler", "compass", "projection", "segment")
FIGURE = re.compile(rf"\s*[-+!]?\s*({'|'.join(NAMES)}|point|line)\b", re.I)
TOKEN = re.compile(r"\s*(?:([a-z]+)\s*\(([^()]*)\)|([-+*&|!()]))")
TITLE = re.compile(r"""\btext\s*=\s*(?:\{([^}]*)\}|"([^"]*)"|'([^']*)')""", re.I)
EVERYWHERE = np.array([[-np.inf] * 2, [np.inf] * 2])


@dataclass(frozen=True)
class Area:
    """`test` takes pixels' places as x + iy. It fails outside the `box`, of two corners."""

    test: Test
    box: np.ndarray

    def __and__(self, other: "Area") -> "Area":
        box = [np.maximum(self.box[0], other.box[0]), np.minimum(self.box[1], other.box[1])]
        return Area(lambda z: self.test(z) & other.test(z), np.array(box))

    def __or__(self, other: "Area") -> "Area":
        box = [np.minimum(self.box[0], other.box[0]), np.maximum(self.box[1], other.box[1])]
        return Area(lambda z: self.test(z) | other.test(z), np.array(box))

    def __invert__(self) -> "Area":
        return Area(lambda z: ~self.test(z), EVERYWHERE)

    def meets(self, other: "Area") -> bool:
        """Whether their boxes do."""
        low, high = (self & other).box
        return bool((low <= high).all())


@dataclass(frozen=True)
class Shape:
    """A region with its name."""

    name: str
    area: Area


def is_region_file(path: Path) -> bool:
    """By its suffix or its first lines."""
    if path.suffix.lower() == ".reg" or not path.is_file():
        return path.suffix.lower() == ".reg"
    with path.open("rb") as file:
        head = file.read(2048).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    return "Region file format" in head or any(map(FIGURE.match, re.split("[\r\n;]", head)))


def _placed(test: Test, centre: np.ndarray, inverse: np.ndarray, z: np.ndarray) -> np.ndarray:
    x, y = inverse @ np.array([z.real - centre[0], z.imag - centre[1]])
    return test(x + 1j * y)


def _figure(name: str, words: list[str], system: System) -> list[Area]:
    """CIAO lets a name be cut down to three letters."""
    name = next((n for n in (*NAMES, *NO_AREA) if len(name) > 2 and n.startswith(name)), name)
    if name in NO_AREA:
        return []
    if name not in NAMES:
        raise ValueError(f"{name} is no shape")
    if name == "field":
        return [Area(lambda z: np.ones(z.shape, bool), EVERYWHERE)]
    if name == "polygon":
        if len(words) < 6 or len(words) % 2:
            raise ValueError("a polygon takes three or more pairs of numbers")
        points = np.array([system.point(words[k : k + 2]) for k in range(0, len(words), 2)])
        test = partial(figures.polygon, points @ [1, 1j])
        return [Area(test, np.array([points.min(0), points.max(0)]))]
    kinds = figures.kinds_of(name, len(words) - 2)
    centre, axes, values = system.point(words[:2]), system.axes(words[:2]), list[float]()
    if not np.isfinite([*centre, *axes.flat]).all():  # on the far side of the sky
        return [Area(lambda z: np.zeros(z.shape, bool), -EVERYWHERE)]
    if name.endswith("rectangle"):
        corner = system.point(words[2:4])
        values, words = list(np.abs(np.linalg.solve(axes, corner - centre))), words[2:]
        centre, kinds = (centre + corner) / 2, kinds[2:]
    for kind, word in zip(kinds, words[2:], strict=True):
        value, unit = number(word)
        values.append(system.length(word, axes) if kind == "l" else value * DEGREES[unit or "d"])
    lengths = [v for v, k in zip(values, kinds.rjust(len(values), "l"), strict=True) if k == "l"]
    reach = max(lengths, default=np.inf) * np.linalg.norm(axes, 2)
    box, inverse = np.array([centre - reach, centre + reach]), np.linalg.inv(axes)
    return [
        Area(partial(_placed, t, centre, inverse), box) for t in figures.tests_for(name, values)
    ]


class _Expression:
    """Shapes joined by & or * (and), - (and not), | or + (or), ! (not) and brackets."""

    def __init__(self, line: str, system: System) -> None:
        if "(" not in line:  # DS9 also takes "circle 1 2 3" and "box point 1 2"
            line = re.sub(r"^(?:\w+\s+(?=point))?([a-z]+)(.*)", r"\1(\2)", line)
        if rest := TOKEN.sub("", line).strip():
            raise ValueError(f"{rest[:20]!r} is not understood")
        self.tokens, self.system = TOKEN.findall(line)[::-1], system

    def whole(self) -> list[Area]:
        """A single shape may be several regions, or none."""
        if len(self.tokens) == 1:
            return self._shape()
        area = self._union()
        if self.tokens:
            raise ValueError("two shapes have nothing between them, or a bracket is missing")
        return [area]

    def _takes(self, signs: str) -> bool:
        if found := bool(self.tokens and self.tokens[-1][2] and self.tokens[-1][2] in signs):
            self.tokens.pop()
        return found

    def _shape(self) -> list[Area]:
        if not self.tokens or not self.tokens[-1][0]:
            raise ValueError("a shape is missing")
        name, numbers, _ = self.tokens.pop()
        return _figure(name, numbers.replace(",", " ").split(), self.system)

    def _union(self) -> Area:
        area = self._overlap()
        while (joined := self._takes("|+")) or self._takes("-"):
            area = area | self._overlap() if joined else area & ~self._overlap()
        return area

    def _overlap(self) -> Area:
        area = self._single()
        while self._takes("&*"):
            area = area & self._single()
        return area

    def _single(self) -> Area:
        if self._takes("!"):
            return ~self._single()
        if self._takes("("):
            area = self._union()
            if not self._takes(")"):
                raise ValueError("a bracket is not closed")
            return area
        if not (areas := self._shape()):
            raise ValueError("one of its shapes has no area")
        return functools.reduce(operator.or_, areas)


def _statements(content: str) -> list[tuple[int, str, str]]:
    """Each one's line, its shapes in lower case, and its comment."""
    found = []
    for count, line in enumerate(content.splitlines(), 1):
        parts = [line] if line.lstrip().startswith("#") else re.split(r";(?![^{]*})", line)
        for part in parts:
            code, _, comment = part.partition("#")
            code = re.sub(r"\{[^}]*\}", "", code).strip().lower()
            found += [] if code.startswith("global") else [(count, code, comment)]
    return found


def read(path: Path, like: Image | None) -> list[Shape]:
    """Every region that has an area. A line that cannot be read is an error, and is never skipped.

    An excluded shape is taken from all the others in DS9's files, and from those before it in
    CIAO's.
    """
    content, drawn_on = (
        text.decode(path.read_bytes()),
        like.drawn_on[0] if like and like.drawn_on else like,
    )
    ordered = bool(re.search(r"Region file format:\s*CIAO", content))
    system, count, group, joining = System("physical", drawn_on), 0, "", False
    shapes, holes = list[Shape](), list[tuple[int, Area]]()
    for line, code, comment in _statements(content):
        title = "".join(named.groups("")) if (named := TITLE.search(comment)) else ""
        if not code:
            group = title if comment.strip().startswith("composite") else group
            continue
        if code in ("image", "physical", *SKIES):
            system = System(code, drawn_on)
            continue
        body = code.removesuffix("||").lstrip("+ ")
        # A line that begins with a sign is an exclusion, unless it goes on to other shapes.
        excluded = body.startswith("-") or (body.startswith("!") and body.count("(") < 2)
        try:
            areas = _Expression(body[excluded:].strip(), system).whole()
        except (ValueError, KeyError) as error:
            raise ValueError(
                f"Cannot read line {line} of {path}, {code[:60]!r}, which is not a region that we "
                f"can use: {error}."
            ) from None
        if not areas:
            warnings.warn(f"{path}: line {line} has no area, and is left out.", stacklevel=2)
        for area in areas:
            if excluded or re.search(r"\binclude\s*=\s*0", comment):
                holes.append(((ordered and len(shapes)) or 2**62, area))
            elif joining and shapes:  # a further member of a composite
                shapes[-1] = replace(shapes[-1], area=shapes[-1].area | area)
                continue
            else:
                shapes.append(Shape(group or title or f"region {count + 1}", area))
            count += 1
        joining = code.endswith("||") and (joining or bool(areas))
        group *= code.endswith("||")
    if holes and not shapes:  # everything but them
        shapes = [Shape("region 1", _figure("field", [], system)[0])]
    return [
        replace(one, area=_without(one.area, [hole for after, hole in holes if k < after]))
        for k, one in enumerate(shapes)
    ]


def _without(area: Area, holes: list[Area]) -> Area:
    near = [hole for hole in holes if hole.meets(area)]
    return Area(lambda z: area.test(z) & ~np.any([hole.test(z) for hole in near], 0), area.box)


def pixels(shapes: list[Shape], size: tuple[int, ...], like: Image | None) -> list[np.ndarray]:
    """The flat indices of the pixels whose centres lie in each shape."""
    step, corner = like.drawn_on[1:] if like and like.drawn_on else (np.ones(2), np.zeros(2))
    step, corner, groups = step[:-3:-1], corner[:-3:-1], []
    for shape in shapes:
        ends = np.floor((shape.area.box + 0.5 - corner) / step) + np.array([[-1], [2]])
        (left, top), (right, bottom) = np.clip(ends, 0, size[::-1]).astype(int)
        y, x = (
            values.ravel() for values in np.mgrid[top : max(top, bottom), left : max(left, right)]
        )
        places = ((np.c_[x, y] + 0.5) * step + corner - 0.5) @ [1, 1j]
        groups.append((y * size[1] + x)[shape.area.test(places)])
    return groups
