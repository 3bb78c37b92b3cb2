"""The formats of microscope makers, through their own or the community's readers."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from . import units
from .image import Image, Request, Unreadable, extra_package, without_alpha


def _image(array: np.ndarray, kind: str, axes: Iterable[str], sizes: dict, unit: str) -> Image:
    names = list(axes)
    if "S" in names:
        array = without_alpha(np.moveaxis(array, names.index("S"), -1))
        names.remove("S")
        if array.ndim > len(names):
            raise Unreadable("it is in colour. Save it as an RGB TIFF")
    letters = "".join(name if name in tuple("TCZYX") else "P" for name in names)
    if "C" not in letters and (colours := {"λ", "Λ"} & set(names)):
        at = names.index(min(colours))
        letters = f"{letters[:at]}C{letters[at + 1 :]}"
    for lacking, other in ("YX", "XY"):  # a scan of a vertical plane
        if lacking not in letters and other in letters and "Z" in letters:
            letters, sizes = (
                letters.replace("Z", lacking),
                sizes | {lacking: sizes.pop("Z", 0), "Z": 0},
            )
    if not {"Y", "X"} <= set(letters):  # such as a line that is scanned again and again
        letters, sizes = letters[:-2] + "YX"[-len(letters) :], {}
    if {"Y", "X"} <= set(letters):
        array = np.moveaxis(array, [letters.index("Y"), letters.index("X")], [-2, -1])
        letters = letters.replace("Y", "").replace("X", "") + "YX"
    return Image(array, kind, letters, *units.common({a: (v, unit) for a, v in sizes.items()}))


def _czi_ranges(file: Any) -> dict[str, range]:
    """The library counts each axis from 0, wherever its planes begin."""
    found: dict[str, set[int]] = {}

    def note(_: int, block: Any) -> bool:
        for axis, at in block.coordinate.to_dict().items():
            found.setdefault(axis, set()).add(at)
        return True

    file.enumerate_subblocks(note)
    axes = [axis for axis in file.total_bounding_box if axis in found and axis != "S"]
    return {axis: range(min(found[axis]), max(found[axis]) + 1) for axis in axes}


def _czi_plane(read: Callable[..., np.ndarray]) -> np.ndarray:
    """With NaN where no tile lies, which is where the colour of the background shows."""
    plane = read()
    if plane.all():
        return plane
    gaps = read(background_pixel=extra_package("pylibCZIrw.czi").Color(1, 1, 1)) != plane
    return np.where(gaps, np.float32(np.nan), plane) if gaps.any() else plane


def read_czi(path: Path, request: Request) -> Image:
    """One scene of a Zeiss file, by its number."""
    with extra_package("pylibCZIrw.czi").open_czi(str(path)) as file:
        ranges = _czi_ranges(file)
        scenes = file.scenes_bounding_rectangle_no_pyramid
        boxes = {str(n): box for n, box in scenes.items()}
        boxes = boxes or {"0": file.total_bounding_rectangle_no_pyramid}
        lengths = [len(steps) for steps in ranges.values()]
        name = request.pick({n: (*lengths, box.h, box.w) for n, box in boxes.items()})
        box, scene = boxes[name], int(name) if scenes else None
        planes = [
            _czi_plane(partial(file.read, box, dict(zip(ranges, at, strict=True)), scene))
            for at in itertools.product(*ranges.values())
        ]
        scaling = file.metadata["ImageDocument"]["Metadata"].get("Scaling") or {}
    distances = (scaling.get("Items") or {}).get("Distance", [])
    listed = distances if isinstance(distances, list) else [distances]
    sizes = {one["@Id"]: float(one["Value"]) for one in listed if one["@Id"] in tuple("XYZ")}
    array = np.reshape(planes, (*lengths, *planes[0].shape))
    return _image(array, "czi", [*ranges, *"YXS"], sizes, "m")


def read_lif(path: Path, request: Request) -> Image:
    """One image of a Leica file, by its name."""
    with extra_package("liffile").LifFile(path) as file:
        names = [image.path for image in file.images]
        images = {n if names.count(n) == 1 else str(i): file.images[i] for i, n in enumerate(names)}
        image = images[request.pick({name: image.shape for name, image in images.items()})]
        steps = {
            a: c[1] - c[0] for a, c in image.coords.items() if a in tuple("XYZ") and len(c) > 1
        }
        found = _image(image.asarray(), "lif", image.dims, steps, "m")
        return replace(found, interval=float(np.diff(image.coords.get("T", [0])[:2]).sum()) or None)


def read_nd2(path: Path, request: Request) -> Image:
    """A Nikon file. Stage positions are an axis of their own."""
    with extra_package("nd2").ND2File(path) as file:
        request.only(file.shape)
        # The reader gives 1 for an axis that has no calibration.
        channels = getattr(getattr(file, "metadata", None), "channels", None)
        known = (
            channels[0].volume.axesCalibrated if channels else [n != 1 for n in file.voxel_size()]
        )
        stated = {a: n for a, n, k in zip("XYZ", file.voxel_size(), known, strict=True) if k}
        found = _image(np.array(file.asarray()), "nd2", file.sizes, stated, "um")
        loops = [
            one.parameters for one in getattr(file, "experiment", ()) if one.type == "TimeLoop"
        ]
        return replace(found, interval=units.seconds(loops[0].periodMs, "ms") if loops else None)


def _timed(array: np.ndarray, kind: str, axes: Iterable[str], sizes: dict, seconds: float) -> Image:
    """With a last axis of bins that are so many `seconds` wide, or of one that holds them all."""
    if array.shape[-1] == 1:
        return replace(_image(array[..., 0], kind, axes, sizes, "um"), metadata={"summed": True})
    image = _image(array[..., 0], kind, axes, sizes, "um")
    array = np.moveaxis(array, [list(axes).index(name) for name in "YX"], [-3, -2])
    return replace(image, array=array, axes=image.axes + "H", metadata={"bin_width": seconds * 1e9})


def read_ptu(path: Path, request: Request) -> Image:
    """A PicoQuant scan: its photons by frame and channel, or their histograms over all frames."""
    with extra_package("ptufile").PtuFile(path) as file:
        if not file.is_image:
            raise Unreadable("it holds a point or line measurement, not an image")
        if path.stat().st_size < file.record_offset + 4 * file.tags["TTResult_NumberOfRecords"]:
            raise Unreadable("it is truncated")
        if request.histograms:
            request.only((*file.shape[1:-1], file.number_bins_in_period))
            array = file.decode_image(frame=-1, dtime=0, dtype="uint32")
        else:
            request.only(file.shape[:-1])
            array = file.decode_image(dtime=-1, dtype="uint32")
        sizes = dict.fromkeys("XY", file.tags.get("ImgHdr_PixResol"))
        found = _timed(array, "ptu", file.dims[:-1], sizes, file.tcspc_resolution)
        period = {"period": file.global_resolution * 1e9} if request.histograms else {}
        return replace(found, metadata=found.metadata | period)


def read_sdt(path: Path, request: Request) -> Image:
    """One block of a Becker & Hickl file."""
    with extra_package("sdtfile").SdtFile(path) as file:
        blocks = {str(i): block for i, block in enumerate(file.data) if block.ndim > 2}
        if not blocks:
            raise Unreadable("it holds decay curves, not an image")
        name = request.pick({name: block.shape[:-1] for name, block in blocks.items()})
        width = float(np.diff(file.times[int(name)][:2]).sum())
    array = blocks[name] if request.histograms else blocks[name].sum(-1, keepdims=True)
    return _timed(array, "sdt", "QCYX"[1 - array.ndim :], {}, width)
