"""TIFF, with ImageJ's and OME's metadata."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from .image import Image, Request, grey

MICRONS = {"nm": 1e-3, "µm": 1.0, "um": 1.0, "mm": 1e3, "m": 1e6}


class _Complaints(logging.Handler):
    """tifffile logs the damage that it finds in a file, and returns what is left."""

    def emit(self, record: logging.LogRecord) -> None:
        damage = (
            "invalid page offset",
            "missing",
            "failed to read",
            "corrupt",
            "failed to reshape",
        )
        if record.levelno >= logging.ERROR or any(word in record.getMessage() for word in damage):
            raise OSError(record.getMessage())


def read(path: Path, request: Request) -> Image:
    """One series, by its number."""
    import tifffile

    logger, complaints = logging.getLogger("tifffile"), _Complaints()
    logger.addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            shapes = {str(i): series.shape for i, series in enumerate(file.series)}
            if request.key is None and not file.is_ome and _are_pages(file.series):
                request.only((len(shapes), *shapes["0"]))
                number, axes = 0, "IYX"
                array = np.stack([series.asarray() for series in file.series])
            else:
                number = int(request.pick(shapes))
                array, axes = file.series[number].asarray(), file.series[number].axes
            metadata = _sizes(file, number)
    finally:
        logger.removeHandler(complaints)
    if axes.endswith("S"):
        array, axes = grey(array), axes[:-1]
    elif "S" in axes and (array == array.take([0], axes.index("S"))).all():  # grey as planar RGB
        array, axes = array.take(0, axes.index("S")), axes.replace("S", "")
    extra = "".join(name for name, n in zip(axes[:-2], array.shape, strict=False) if n > 1)
    stack = {"Z": "volume", "T": "frames", "C": "frames"}.get(extra)
    sizes = metadata["sizes"]
    if stack == "volume" and metadata["flavour"] == "imagej" and "Z" not in sizes:
        stack = None  # ImageJ calls every stack's images slices, until it is told their spacing
    spacing = tuple(sizes[a] for a in "ZYX") if stack == "volume" and len(sizes) == 3 else None
    return Image(array, "tiff", stack, spacing, metadata | {"axis": extra})


def _are_pages(series: list[Any]) -> bool:
    """Whether the series are single images that were appended one at a time."""
    return len(series) > 1 and all(s.axes == "YX" and s.shape == series[0].shape for s in series)


def _sizes(file: Any, number: int) -> dict[str, Any]:
    import tifffile

    page = file.series[number].keyframe
    tags = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    found: dict[str, Any] = {"tags": tags if "XResolution" in page.tags else {}, "sizes": {}}
    if file.is_ome:
        images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = (images[number] if isinstance(images, list) else images)["Pixels"]
        for axis in "XYZ":
            unit = pixels.get(f"PhysicalSize{axis}Unit", "µm")
            if pixels.get(f"PhysicalSize{axis}") and unit in MICRONS:
                found["sizes"][axis] = pixels[f"PhysicalSize{axis}"] * MICRONS[unit]
        kept = {k: v for k, v in pixels.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
        return found | {"flavour": "ome", "kept": kept}
    if file.is_imagej:
        names = ("spacing", "unit", "yunit", "zunit", "finterval")
        kept = {k: v for k, v in file.imagej_metadata.items() if k in names}
        if "unit" in kept or "spacing" in kept:  # ImageJ leaves out a spacing of 1
            found["sizes"] = {"Z": abs(kept.get("spacing", 1.0))}
            if found["tags"] and kept.get("zunit", kept.get("unit")) == kept.get("unit"):
                found["sizes"] |= {"X": 1 / page.resolution[0], "Y": 1 / page.resolution[1]}
        return found | {"flavour": "imagej", "kept": kept}
    return found | {"flavour": None}


def write(path: Path, array: np.ndarray, like: Image) -> None:
    """32-bit floats, in the input's flavour of TIFF and with its pixel size."""
    import tifffile

    about = like.metadata
    options = dict(about.get("tags", {}))
    if about.get("flavour"):
        axes = "YX" if array.ndim == 2 else f"{about['axis'] if about['axis'] in 'ZTC' else 'Z'}YX"
        options |= {about["flavour"]: True, "metadata": about["kept"] | {"axes": axes}}
    tifffile.imwrite(path, array, photometric="minisblack", **options)
