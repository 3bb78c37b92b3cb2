"""Point spread functions from formulas, named by text such as "moffat:3,2.5"."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .setup import numbers

KINDS = ("gaussian", "airy", "moffat", "widefield", "confocal")
LENS = {"na": None, "wavelength": None, "index": 0.0}
KEYS = {"widefield": LENS, "confocal": LENS | {"excitation": 0.0, "pinhole": 1.0}}
AIRY_WIDTH = 1.029 / 1.2197  # the full width at half maximum, over the first dark ring's radius
FINE = 5  # samples along each side of a pixel
MOST_REACH = 64  # pixels


def is_formula(text: str) -> bool:
    """Whether the text names a formula, and not a file."""
    return ":" in text and text.partition(":")[0].lower() in KINDS


def gaussian(sigmas: Sequence[float]) -> np.ndarray:
    """With one width for each axis, in pixels, and cut off at four of them."""
    psf = np.ones(())
    for sigma in sigmas:
        reach = math.ceil(4 * sigma)
        psf = np.multiply.outer(psf, np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2))
    return psf / psf.sum()


def from_formula(
    text: str,
    shape: Sequence[float],
    spacing: Sequence[float] | None,
    microns: bool,
    pixel: Sequence[float],
) -> np.ndarray:
    """The PSF for an image of this shape. A width of 1 in the text is `pixel` of its pixels.

    `spacing` is the size of its pixels, in µm if `microns`.
    """
    kind, _, rest = text.partition(":")
    kind = kind.lower()
    if kind in KEYS or (kind == "airy" and "=" in rest):
        if spacing is None or not microns or len(shape) < 2:
            raise ValueError(
                f"A {kind} PSF needs an image with its pixel size in µm. Give --spacing."
            )
        return _microscope("widefield" if kind == "airy" else kind, rest, shape, spacing)
    values = numbers(rest, f"--psf {kind}:")
    most = {"gaussian": len(shape), "airy": 1, "moffat": 2}[kind]
    if len(values) > most or values[0] > max(shape) or max(values) > max(*shape, 10):
        raise ValueError(f"--psf {text} does not fit an image of shape {tuple(shape)}.")
    if kind != "gaussian":
        psf = _round(kind, values[0] * pixel[-1], *values[1:])
        return psf.sum(0) if len(shape) == 1 else psf
    if len(values) > 1:
        return gaussian([v * p for v, p in zip(values, pixel[-len(values) :], strict=True)])
    # The same width in space along every axis.
    ratios = [spacing[-1] / size for size in spacing] if spacing else [1.0] * len(shape)
    return gaussian([values[0] * pixel[-1] * ratio for ratio in ratios])


def _round(kind: str, width: float, beta: float = 2.5) -> np.ndarray:
    """An Airy or Moffat pattern of this full width at half maximum, averaged over each pixel."""
    from astropy.convolution import discretize_model
    from astropy.modeling import models

    if kind == "airy":
        model, reach = models.AiryDisk2D(radius=width / AIRY_WIDTH), 8 * width
    elif beta <= 1:
        raise ValueError(f"A Moffat PSF's second number, beta, must be above 1, not {beta}.")
    else:
        core = width / 2 / math.sqrt(2 ** (1 / beta) - 1)
        model = models.Moffat2D(gamma=core, alpha=beta)
        reach = core * math.sqrt(200 ** (1 / max(beta - 1, 0.1)) - 1)  # holds 99.5% of the light
    half = math.ceil(min(reach, max(MOST_REACH, 3 * width)))
    psf = discretize_model(model, (-half, half + 1), (-half, half + 1), "oversample", FINE)
    return np.asarray(psf / psf.sum())


def _settings(kind: str, text: str) -> dict[str, float]:
    given = dict(part.partition("=")[::2] for part in text.lower().replace(" ", "").split(","))
    known = KEYS[kind]
    if not {"na", "wavelength"} <= given.keys() <= known.keys():
        raise ValueError(
            f"Write --psf {kind}:na=1.4,wavelength=520, with the wavelength in nm. "
            f"It also takes {', '.join(list(known)[2:])}."
        )
    values = {k: numbers(given[k], k)[0] if k in given else v or 0.0 for k, v in known.items()}
    na = values["na"]
    values["index"] = values["index"] or (1.0 if na < 1 else 1.333 if na < 1.28 else 1.518)
    if na >= values["index"] or not 100 < values["wavelength"] < 5000:
        raise ValueError("The aperture, na, must be below the index, and the wavelength in nm.")
    return values


def _microscope(
    kind: str, text: str, shape: Sequence[float], spacing: Sequence[float]
) -> np.ndarray:
    """Richards and Wolf's PSF of an ideal lens. For one plane, the part that is in focus."""
    import psf as library

    lens = _settings(kind, text)
    na, index, microns = lens["na"], lens["index"], lens["wavelength"] / 1000
    radius, depth = 0.61 * microns / na, microns / (index - math.sqrt(index**2 - na**2))
    if not 0.1 < radius / spacing[-1] < MOST_REACH:
        raise ValueError(f"Pixels of {spacing[-1]:g} µm do not suit this lens. Check --spacing.")
    confocal, steps = kind == "confocal", (depth / 2, *spacing)[-3:]
    deep = min(math.ceil((2 if confocal else 4) * depth / steps[0]), shape[0] - 1, MOST_REACH)
    heights = np.arange(deep + 1 if len(shape) == 3 else 1) * steps[0]
    # Without a pinhole, light from out of focus spreads over a cone and is all detected.
    wide = 4 * radius if confocal else 8 * radius + heights[-1] * math.tan(math.asin(na / index))
    halves = [int(min(math.ceil(wide / step), MOST_REACH)) for step in steps[1:]]
    across = [((np.arange((2 * n + 1) * FINE) + 0.5) / FINE - n - 0.5) for n in halves]
    radii = np.hypot(across[0][:, None] * steps[1], across[1] * steps[2])
    rows, columns = max(len(heights), 2), math.ceil(radii.max() / (radius / 12)) + 2
    options: dict[str, Any] = {"em_wavelen": lens["wavelength"]}
    if confocal:
        options["ex_wavelen"] = lens["excitation"] or lens["wavelength"]
        options["underfilling"] = 1e-3  # the pupil's radius over the beam's, so it is filled
        options["pinhole_radius"] = lens["pinhole"] * radius
    table = library.PSF(
        library.ISOTROPIC | (library.CONFOCAL if confocal else library.EMISSION),
        shape=(rows, columns),
        dims=((rows - 1) * steps[0], (columns - 1) * radius / 12),
        num_aperture=na,
        refr_index=index,
        **options,
    ).data
    planes = [np.interp(radii / (radius / 12), np.arange(columns), row) for row in table]
    half = np.reshape(planes, (rows, 2 * halves[0] + 1, FINE, -1, FINE)).mean((2, 4))[
        : len(heights)
    ]
    psf = np.concatenate([half[:0:-1], half]) if len(shape) == 3 else half[0]
    return np.asarray(psf / psf.sum())
