"""Matrices as text, the way people and spreadsheets save them."""

import codecs
import csv
import math
import re
import unicodedata
import warnings
from pathlib import Path

import numpy as np

from .image import Image, Request, Unreadable

LARGEST = 2**28  # bytes
MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
MISSING = ("nan", "na", "n/a", "#n/a", "null")
NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE
)
COMMENT = re.compile(r"\s*(%|sep=|#(?!N/A|[A-Z/0]+[!?]|##+[,;\t]))")  # but not Excel's #DIV/0!
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
Row = tuple[int, list[str]]  # a line's number and its cells


def decode(data: bytes) -> str:
    """Text in any of the encodings that people save."""
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if data.startswith(mark):
            return data.decode(encoding)
    if 0 in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    # Digits are the same in every code page, so only a title can be garbled.
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or cell.lower() in MISSING


def _rows(text: str) -> tuple[list[Row], int]:
    """Cells, without blank lines and comments; and how many empty edge columns were cut."""
    text = text.replace("\u2212", "-").replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a")
    lines = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t,;|"') and not COMMENT.match(line)
    ]
    if not lines:
        raise Unreadable("it holds no numbers")
    # The last lines decide the separator, because a title may hold anything.
    sample = re.sub(r'"[^"]*"', "0", lines[len(lines) // 2 if len(lines) > 4 else -1][1]).strip(" ")
    separator = next((mark for mark in "\t;|" if mark in sample), None)
    # Spaces between digits separate values, and commas are then decimal.
    if (
        separator is None
        and "," in sample
        and not re.search(r",\d+(e[+-]?\d+)? +[+-]?\d|^\d+ +\d", sample, re.I)
    ):
        separator = ","
    rows = []
    for number, line in lines:
        cells = next(
            csv.reader(
                [line if separator else line.strip()],
                delimiter=separator or " ",
                skipinitialspace=True,
            )
        )
        rows.append((number, [cell.strip() for cell in cells]))
    width = max(
        max((i + 1 for i, cell in enumerate(cells) if cell), default=0) for _, cells in rows
    )
    margin = min(next((i for i, cell in enumerate(cells) if cell), width) for _, cells in rows)
    empty = margin + max(len(rows[-1][1]) - width, 0)
    return [(number, cells[margin:width]) for number, cells in rows], empty


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells read 0, 1, 2 ... or 1, 2, 3 ..."""
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _is_text(cells: list[str]) -> bool:
    """Whether a line is a title or names columns, and is not data with a mistake in it."""
    words = [
        c for c in cells if not _is_number(c) and any(unicodedata.category(k)[0] == "L" for k in c)
    ]
    return bool(words) and sum(map(_is_number, cells)) <= len(words)


def _strip_labels(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """Drop titles, a header row and an index column. Also says what was dropped."""
    header: list[str] = []
    dropped = []
    width = len(rows[-1][1])
    while len(rows) > 1:
        number, cells = rows[0]
        corner = not _is_number(cells[0])
        # An empty corner could be a missing value, unless the labels run both ways.
        below = [row[0] for _, row in rows[1:]]
        labelled = _counts_up(below) or not any(map(_is_number, below))
        numbered = corner and labelled and len(cells) > 1 and _counts_up(cells[1:])
        title = corner and len(cells) != width and any(c.isalpha() for c in cells[0])
        if not (_is_text(cells) or numbered or title):
            break
        header, rows = cells, rows[1:]
        dropped.append(f"line {number}")
    first = [cells[0] for _, cells in rows]
    named = width > 1 and all(cell and not _is_number(cell) for cell in first)
    blank_corner = len(header) == width and header[0].lower() in (
        "",
        "index",
        "row",
        "id",
        "unnamed: 0",
        "#",
        "y",
    )
    if width > 1 and (named or blank_corner or (len(header) == width - 1 and _counts_up(first))):
        return [(number, cells[1:]) for number, cells in rows], [*dropped, "the first column"]
    top = rows[0][1]
    for cells, what, fix in (
        (first, "first column", "add a header row whose first cell is empty"),
        (top, f"line {rows[0][0]}", "give its cells names"),
        (top[1:] if _counts_up(first[1:]) else [], f"line {rows[0][0]}", "empty its first cell"),
    ):
        if len(cells) > 3 and width > 1 and len(rows) > 1 and _counts_up(cells):
            raise Unreadable(
                f"its {what} counts {', '.join(cells[:3])} ..., so it may be labels or data. "
                f"If it is labels, remove it or {fix}. "
                f"If it is data, write its first value as {cells[0]}.0"
            )
    return rows, dropped


def _check_marks(rows: list[Row]) -> None:
    """Refuse a file in which a point or comma could mean two things."""
    marked = [
        (number, cell) for number, cells in rows for cell in cells if "." in cell or "," in cell
    ]
    points = {"." in cell for _, cell in marked}
    if len(points) > 1:
        number, cell = next((number, cell) for number, cell in marked if "," in cell)
        raise Unreadable(f"line {number} has {cell!r}, but other values have decimal points")
    plain = any(cell.isdigit() for _, cells in rows for cell in cells)
    if marked and plain and all(GROUPED.fullmatch(cell) for _, cell in marked):
        number, cell = marked[0]
        raise Unreadable(
            f"{cell!r} on line {number} could have a decimal mark or a thousands separator. "
            "Save it without thousands separators, or with another number of decimals"
        )


def read(path: Path, request: Request) -> Image:
    """One matrix, a line to a row."""
    if path.stat().st_size > LARGEST:
        raise Unreadable("it is over the limit of 256 MiB for text. Save it as .npy or TIFF")
    rows, empty = _rows(decode(path.read_bytes()))
    rows, dropped = _strip_labels(rows)
    width = len(rows[0][1])
    request.only((len(rows), width))
    for number, cells in rows:
        for column, cell in enumerate(cells, 1):
            if not _is_number(cell):
                found = (
                    f"has {cell[:30]!r}, not a number,"
                    if cell
                    else "is empty (write nan if missing)"
                )
                raise Unreadable(f"line {number} {found} in column {column}")
        if len(cells) != width:
            raise Unreadable(
                f"line {number} has {len(cells)} values, but line {rows[0][0]} has {width}"
            )
    _check_marks(rows)
    if dropped:
        warnings.warn(f"{path}: skipped {' and '.join(dropped)}, as labels.", stacklevel=4)
    if empty:
        warnings.warn(
            f"{path}: dropped {empty} empty column(s) at the edge. Write nan there to keep them.",
            stacklevel=4,
        )
    values = [
        [math.nan if cell.lower() in MISSING else float(cell.replace(",", ".")) for cell in cells]
        for _, cells in rows
    ]
    separator = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
    return Image(np.array(values), "text", metadata={"separator": separator})


def write(path: Path, array: np.ndarray, like: Image) -> None:
    """With decimal points, and enough digits to give the same float32 back."""
    np.savetxt(path, array, "%.8e", like.metadata["separator"])
