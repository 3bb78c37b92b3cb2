"""FITS, plain, gzipped or tile-compressed."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .image import Image, Request

# Cards that describe how the input was stored, or its values, and would be false of an output.
STALE = re.compile(r"BZERO|BSCALE|BLANK|BUNIT|DATAM(IN|AX)|CHECKSUM|DATASUM|EXTNAME|EXTVER|INHERIT")
FRAME_AXES = (
    "TIME",
    "UTC",
    "MJD",
    "FREQ",
    "ENER",
    "WAVE",
    "AWAV",
    "VRAD",
    "VOPT",
    "VELO",
    "STOKES",
)


def read(path: Path, request: Request) -> Image:
    """The image of one HDU, by name or number, with BZERO and BSCALE applied."""
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(path, memmap=False, do_not_scale_image_data=True) as file:
            names = [hdu.name for hdu in file]
            found = {
                hdu.name if hdu.name and names.count(hdu.name) == 1 else str(number): hdu
                for number, hdu in enumerate(file)
                if hdu.is_image and hdu.shape
            }
            key = request.key
            for name, hdu in found.items():
                if key is not None and key.upper() in (name.upper(), str(file.index(hdu))):
                    key = name
            hdu = found[request.named(key).pick({name: hdu.shape for name, hdu in found.items()})]
            stored, header = np.array(hdu.data), hdu.header.copy()
    array = stored
    if header.get("BSCALE", 1) != 1 or header.get("BZERO", 0) != 0:  # in float64, which is exact
        array = stored * np.float64(header.get("BSCALE", 1)) + np.float64(header.get("BZERO", 0))
    if stored.dtype.kind in "iu" and "BLANK" in header and (stored == header["BLANK"]).any():
        array = np.where(stored == header["BLANK"], np.nan, array)
    long_axes = [stored.ndim - i for i, n in enumerate(stored.shape) if n > 1]
    kind = str(header.get(f"CTYPE{long_axes[0]}", "")).upper() if len(long_axes) == 3 else ""
    stack = "frames" if kind.startswith(FRAME_AXES) else "volume" if kind == "Z" else None
    sizes = [header.get(f"CDELT{axis}") for axis in long_axes]
    same_unit = len({header.get(f"CUNIT{axis}") for axis in long_axes}) == 1
    spacing = tuple(map(abs, sizes)) if stack == "volume" and all(sizes) and same_unit else None
    return Image(array, "fits", stack, spacing, {"header": header, "shape": stored.shape})


def write(path: Path, array: np.ndarray, like: Image) -> None:
    """Keep the header, and with it the WCS."""
    from astropy.io import fits

    header: Any = like.metadata["header"].copy(strip=True)
    for name in {name for name in header if STALE.fullmatch(name)}:
        header.remove(name, remove_all=True)
    if array.size == np.prod(like.metadata["shape"]):
        array = array.reshape(like.metadata["shape"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits.PrimaryHDU(array, header).writeto(path, output_verify="silentfix+ignore")
