"""TIFF, with ImageJ's and OME's metadata."""

import logging
import math
import re
import struct
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from . import scanimage, units
from .image import Image, Lazy, Request, Unreadable, unpacked, without_alpha


def read(path: Path, request: Request) -> Image:
    """One series, by its number."""
    import tifffile

    # tifffile only logs the damage that it finds, and returns what is left. We raise an error.
    logger, silence = logging.getLogger("tifffile"), logging.NullHandler()
    logger.addHandler(silence)
    try:
        # For ScanImage's files, tifffile would guess the places of the pages, and miss the last.
        with tifffile.TiffFile(path, omexml=_companion(path), is_scanimage=False) as file:
            shapes = {str(i): series.shape for i, series in enumerate(file.series)}
            if request.key is None:  # thumbnails are no images of their own
                shapes = {
                    k: v
                    for k, v in shapes.items()
                    if k == "0" or not file.series[int(k)].keyframe.is_reduced
                }
            if request.key is None and file.is_ome:  # each file of a set describes all of them
                own = {k: v for k, v in shapes.items() if _holds(file, file.series[int(k)])}
                shapes = own or shapes
            if (
                request.key is None
                and not file.is_ome
                and len(shapes) == len(file.series)
                and _are_pages(file.series)
            ):
                request.only((len(shapes), *shapes["0"]))
                number, axes, chosen = 0, "IYX", file.series
            else:
                number = int(request.pick(shapes)) if shapes else 0
                axes, chosen = file.series[number].axes, [file.series[number]]
            if not _is_whole(file, number, chosen):
                raise Unreadable("it is truncated or damaged: some of its images are missing")
            # A compressed series is unpacked, a page at a time, into a temporary file.
            arrays = [series.asarray(out="memmap" if request.lazy else None) for series in chosen]
            array = arrays[0] if len(arrays) == 1 else _stacked(arrays, request.lazy)
            stated, metadata = _sizes(file, number)
            page, interval = chosen[0].keyframe, _interval(file, metadata)
            fill, scan = page.tags.valueof("GDAL_NODATA"), scanimage.settings(page)
            # Further samples that are not called alpha are channels.
            plain = page.photometric == 1 and page.extrasamples and not any(page.extrasamples)
    finally:
        logger.removeHandler(silence)
    if scan and len(axes) == 3 and axes.endswith("YX") and not metadata["flavour"]:
        array, axes = scanimage.arranged(array[(slice(None),) * 3], scan)
        interval = scanimage.interval(scan, array.shape[axes.index("Z")] > 1)
    elif plain and axes.endswith("S") and array.shape[-1] == 2 and "C" not in axes:
        axes = axes.replace("S", "C")
    elif axes.endswith("S"):
        array, axes = without_alpha(array), axes[:-1]
        if array.ndim > len(axes):
            axes, metadata["colour"] = axes.replace("C", "Q") + "C", True
    elif "S" in axes and (array == array.take([0], axes.index("S"))).all():  # grey as planar RGB
        array, axes = array.take(0, axes.index("S")), axes.replace("S", "")
    axes = "".join(name if name in "TCZYXP" else "QP"[name == "M"] for name in axes)
    if metadata["flavour"] == "imagej" and axes == "ZYX" and "Z" not in stated:
        axes = "QYX"  # ImageJ calls every stack's images slices, until it is told their spacing
    array = unpacked(array, [] if fill is None else [float(str(fill).replace(",", "."))])
    sizes = units.common({axis: size for axis, size in stated.items() if axis in axes + "X"})
    return Image(array, "tiff", axes, *sizes, metadata, interval=interval)


def _holds(file: Any, series: Any) -> bool:
    return any(page is not None and page.parent is file for page in series.pages)


def _interval(file: Any, about: dict[str, Any]) -> float | None:
    kept = about.get("kept", {})
    if file.is_lsm:
        return units.seconds(file.lsm_metadata.get("TimeIntervall"), "s")
    size = kept.get("finterval", kept.get("TimeIncrement"))
    return units.seconds(size, kept.get("tunit", kept.get("TimeIncrementUnit", "s")))


def _companion(path: Path) -> str | None:
    """The OME metadata, if the file only names another that holds it."""
    import tifffile

    with tifffile.TiffFile(path, is_scanimage=False) as file:
        about = file.ome_metadata or ""
    if "BinaryOnly" not in about:
        return None
    name = tifffile.xml2dict(about)["OME"]["BinaryOnly"]["MetadataFile"]
    if not (other := path.parent / PureWindowsPath(name).name).is_file():
        raise Unreadable(f"its metadata is in {other.name}, which is not beside it")
    if other.suffix.lower() in (".ome", ".xml"):
        return other.read_text(encoding="utf-8-sig")
    with tifffile.TiffFile(other) as master:
        return master.ome_metadata


def _stacked(pages: list[np.ndarray], lazy: bool) -> Any:
    def read(window: tuple[slice, ...]) -> np.ndarray:
        return np.stack([page[window[1:]] for page in pages[window[0]]])

    return Lazy((len(pages), *pages[0].shape), pages[0].dtype, read) if lazy else np.stack(pages)


def _are_pages(series: list[Any]) -> bool:
    """Whether the series are single images that were appended one at a time."""
    return len(series) > 1 and all(s.axes == "YX" and s.shape == series[0].shape for s in series)


def _is_whole(file: Any, number: int, chosen: list[Any]) -> bool:
    """Whether the chain of pages ends properly, and holds all that the description promises."""
    file.filehandle.seek(file.pages.next_page_offset)
    if struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))[0]:
        return False
    for page in (page for series in chosen for page in series.pages):
        if page is None:
            return False
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends, default=0) > page.parent.filehandle.size:
            return False
    series = file.series[number]
    if file.is_imagej and not file.is_ome:
        return series.size >= file.imagej_metadata.get("images", 1) * series.keyframe.size
    described = (file.shaped_metadata or [{}]) if len(file.series) == 1 else [{}]
    return bool(series.size >= math.prod(described[0].get("shape", ())))


def _sizes(file: Any, number: int) -> tuple[dict[str, tuple[object, object]], dict[str, Any]]:
    """The size and unit of a pixel along each axis, and what a writer needs."""
    import tifffile

    page = file.series[number].keyframe
    tags = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    about: dict[str, Any] = {"tags": tags if "XResolution" in page.tags else {}, "flavour": None}
    if file.is_ome:
        images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = (images[number] if isinstance(images, list) else images)["Pixels"]
        names = {axis: f"PhysicalSize{axis}" for axis in "XYZ"}
        sizes = {a: (pixels.get(n), pixels.get(f"{n}Unit", "µm")) for a, n in names.items()}
        kept = {k: v for k, v in pixels.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
        return sizes, about | {"flavour": "ome", "kept": kept}
    if file.is_lsm:
        return {a: (file.lsm_metadata.get(f"VoxelSize{a}"), "m") for a in "XYZ"}, about
    if not file.is_imagej:  # with our own description, for axes that OME cannot hold
        described = (file.shaped_metadata or [{}])[0]
        return {a: (described.get(f"PhysicalSize{a}"), "µm") for a in "XYZ"}, about
    keys = ("spacing", "unit", "yunit", "zunit", "finterval", "tunit")
    kept, sizes = {k: v for k, v in file.imagej_metadata.items() if k in keys}, {}
    if "unit" in kept or "spacing" in kept:  # ImageJ leaves out a spacing of 1
        unit = kept.get("unit") or {2: "inch", 3: "cm"}.get(page.tags.valueof("ResolutionUnit"))
        across, down = page.resolution if about["tags"] else (1, 1)
        sizes = {
            "X": (across and 1 / across, unit),
            "Y": (down and 1 / down, kept.get("yunit", unit)),
            "Z": (kept.get("spacing", 1.0), kept.get("zunit", unit)),
        }
    return sizes, about | {"flavour": "imagej", "kept": kept}


def _escaped(value: object) -> object:
    """ImageJ's description is ASCII."""
    if not isinstance(value, str):
        return value
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in value)


def write(path: Path, array: np.ndarray, like: Image) -> None:
    """32-bit floats, in the input's flavour of TIFF, or else OME's, and with its pixel size."""
    import tifffile

    about, axes = like.metadata, like.axes[-array.ndim :]
    options, flavour = dict(about.get("tags", {})), about.get("flavour")
    kept = about.get("kept", {})
    if "colour" in about and array.shape[-1] == 3:
        tifffile.imwrite(path, array, photometric="rgb", **options)
        return
    if like.unit == "µm" and "kept" not in about:
        flavour, kept = "ome", {f"PhysicalSize{axis}": size for axis, size in like.sizes.items()}
    if like.suffix == ".ome.tif" or flavour:
        for spare in (name for name in "ZTC" if name not in axes):
            axes = re.sub("[QP]" if spare != "Z" else "Q", spare, axes, count=1)
        order = sorted(
            range(len(axes)),
            key=lambda i: "TZCYX".find(axes[i]) if flavour == "imagej" else "YX".find(axes[i]),
        )
        array, axes = array.transpose(order), "".join(axes[i] for i in order)
        kept = (
            {key: _escaped(value) for key, value in kept.items()} if flavour == "imagej" else kept
        )
        plain = bool(set(axes) & set("QP"))
        options |= {"ome": False} if plain else {flavour or "ome": True}
        options["metadata"] = kept | {"axes": axes}
    elif len(axes) == array.ndim > 2:
        options["metadata"] = {"axes": axes}
    tifffile.imwrite(path, array, photometric="minisblack", **options)
