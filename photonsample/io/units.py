"""Lengths, in the spellings that files use."""

import codecs
import math
import warnings

PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "d": -1, "": 0, "k": 3}
WORDS = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "centi": "c", "": ""}
MICRONS = {f"{prefix}m": 10.0 ** (power + 6) for prefix, power in PREFIXES.items()}
MICRONS |= {f"{w}met{end}": MICRONS[f"{p}m"] for w, p in WORDS.items() for end in ("er", "re")}
MICRONS |= {"micron": 1.0, "å": 1e-4, "a": 1e-4, "angstrom": 1e-4, "thou": 25.4, "pt": 25400 / 72}
MICRONS |= {"in": 25400.0, "inch": 25400.0, "inche": 25400.0, "li": 25400 / 12, "ft": 304800.0}
SECONDS = {prefix: 10.0 ** PREFIXES[prefix] for prefix in ("p", "n", "u", "m", "")}
SECONDS |= {"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}
DEGREES = {"deg": 1.0, "degree": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "ma": 1 / 3.6e6}
DEGREES |= {"rad": 180 / math.pi}


def _plain(unit: object) -> str:
    text = str(unit or "").strip()
    if "\\u" in text and text.isascii():  # as ImageJ writes a micro sign
        text = codecs.decode(text, "unicode_escape")
    text = text.replace("Âµ", "u").replace("µ", "u").replace("μ", "u")
    return text.lower().removesuffix("s")


def common(sizes: dict[str, tuple[object, object]]) -> tuple[dict[str, float], str | None]:
    """Sizes with a unit each, by axis, in one unit: "µm", "deg", or None if that is unknown."""
    stated = {
        axis: (abs(float(str(size))), _plain(unit))
        for axis, (size, unit) in sizes.items()
        if size and math.isfinite(float(str(size)))
    }
    units = {unit for _, unit in stated.values()}
    for name, table in (("µm", MICRONS), ("deg", DEGREES)):
        if units and units <= table.keys():
            return {axis: size * table[unit] for axis, (size, unit) in stated.items()}, name
    if len(units) > 1:
        warnings.warn(
            f"The pixel sizes are in units that cannot be compared, {sorted(units)}, and are not "
            "used. Give --spacing.",
            stacklevel=2,
        )
        return {}, None
    return {axis: size for axis, (size, _) in stated.items()}, None


def seconds(size: object, unit: object) -> float | None:
    """A time in seconds, or None if it or its unit is not known."""
    name = _plain(unit).removesuffix("econd").removesuffix("ec").removesuffix("s")
    scale = SECONDS.get(WORDS.get(name, name))
    return float(size) * scale if scale and isinstance(size, int | float) and size > 0 else None
