"""FITS, plain, gzipped or tile-compressed."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from . import events, sky, units
from .image import Image, Lazy, Request, unpacked

# Cards that describe how the input was stored, or its values, and would be false of an output.
STALE = re.compile(r"BZERO|BSCALE|BLANK|BUNIT|DATAM(IN|AX)|CHECKSUM|DATASUM|EXTNAME|EXTVER|INHERIT")
DISTORTIONS = ("WCSDVARR", "D2IMARR")  # extensions that are part of a WCS


def read(path: Path, request: Request) -> Image:
    """The image or event list of one HDU, by name or number, with BZERO and BSCALE applied."""
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(stream, memmap=False, do_not_scale_image_data=True) as file:
            hdu = _pick(file, request)
            if not hdu.is_image:
                counts, header = events.count(hdu, request, file)
                return _image(counts, header, {"events": True})
            stored = _lazy(path, file.index(hdu), hdu) if request.lazy else np.array(hdu.data)
            header = _inherited(hdu.header, file[0].header)
            wanted = {*DISTORTIONS, *(str(v).upper() for v in header["PS*_0*"].values())}
            tables = [one.copy() for one in file[1:] if one.name in wanted and one is not hdu]
    blank = [header["BLANK"]] if stored.dtype.kind in "iu" and "BLANK" in header else []
    array = unpacked(stored, blank, header.get("BSCALE", 1), header.get("BZERO", 0))
    return _image(array, header, {"tables": tables})


def _lazy(path: Path, number: int, hdu: Any) -> Any:
    from astropy.io import fits

    def read(window: tuple[slice, ...]) -> np.ndarray:
        with warnings.catch_warnings(), path.open("rb") as stream:
            warnings.simplefilter("ignore")
            with fits.open(stream, do_not_scale_image_data=True) as file:
                return np.array(file[number].section[window])

    path = path.absolute()
    return Lazy(hdu.shape, read(tuple(slice(n - 1, n) for n in hdu.shape)).dtype, read)


def _pick(file: Any, request: Request) -> Any:
    names = [hdu.name for hdu in file]
    every = {n if n and names.count(n) == 1 else str(i): file[i] for i, n in enumerate(names)}
    found = {n: h for n, h in every.items() if h.is_image and h.shape and h.name not in DISTORTIONS}
    lists = {n: h for n, h in every.items() if not h.is_image and events.position_columns(h)}
    key = request.key
    for name, hdu in every.items():
        if request.key is not None and request.key.upper() in (name.upper(), str(file.index(hdu))):
            key = name
    if key in lists or (key is None and lists and (not found or request.binning.is_asked_for())):
        return lists[key or ("EVENTS" if "EVENTS" in lists else next(iter(lists)))]
    return found[request.named(key).pick({name: hdu.shape for name, hdu in found.items()})]


def _inherited(own: Any, primary: Any) -> Any:
    header = own.copy()
    if own.get("INHERIT") is True:
        cards = primary.copy(strip=True).cards
        header.extend([c for c in cards if c.keyword not in own and not STALE.fullmatch(c.keyword)])
    return header


def _image(array: np.ndarray, header: Any, about: dict[str, Any]) -> Image:
    others = [sky.kind_of_axis(header, axis) for axis in range(array.ndim, 2, -1)]
    axes = "".join(others) + "YX"[-array.ndim :]
    spatial = {name: array.ndim - i for i, name in enumerate(axes) if name in "ZYX"}
    about |= {"header": header, "shape": array.shape}
    number = array.ndim - axes.find("T")
    step = units.seconds(header.get(f"CDELT{number}"), header.get(f"CUNIT{number}", "s"))
    return Image(array, "fits", axes, *sky.pixel_sizes(header, spatial), about, interval=step)


def write(path: Path, array: np.ndarray, like: Image) -> None:
    """Keep the header, and with it the WCS and the extensions that it refers to."""
    from astropy.io import fits

    header: Any = like.metadata["header"].copy(strip=True)
    for name in {name for name in header if STALE.fullmatch(name)}:
        header.remove(name, remove_all=True)
    if array.size == np.prod(like.metadata["shape"]):
        array = array.reshape(like.metadata["shape"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        hdus = fits.HDUList([fits.PrimaryHDU(array, header), *like.metadata.get("tables", [])])
        hdus.writeto(path, output_verify="silentfix+ignore")
