"""ScanImage's TIFF files, whose pages take the channels, and then the planes, in turn."""

import re
import warnings
from typing import Any

import numpy as np


def settings(page: Any) -> dict[str, str]:
    """By their names. There are none if another program wrote the file."""
    lines = re.findall(
        r"(?:SI\d?|state)\.([\w.]+) ?= ?([^\r\n]*)", f"{page.software}\n{page.description}"
    )
    return {name: value.strip() for name, value in lines}


def _number(found: dict[str, str], *names: str) -> float:
    text = next((found[name] for name in names if name in found), "")
    return float(text) if re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?", text) else 0.0


def interval(found: dict[str, str], planes: bool) -> float | None:
    """The seconds between time points."""
    fast = planes and found.get("hFastZ.enable") in ("true", "1")
    name = "hRoiManager.scanVolumeRate" if fast else "hRoiManager.scanFrameRate"
    rate, averaged = (
        _number(found, name, "acq.frameRate"),
        _number(found, "hScan2D.logAverageFactor"),
    )
    return max(averaged, 1) / rate if rate else None


def arranged(pages: np.ndarray, found: dict[str, str]) -> tuple[np.ndarray, str]:
    """With axes of their own for the channels and the planes."""
    saved = re.findall(r"\d+", found.get("hChannels.channelSave", found.get("channelsSave", "")))
    channels = len(saved) or int(_number(found, "acq.numberOfChannelsSave")) or 1
    planes = int(
        _number(
            found, "hStackManager.actualNumSlices", "hStackManager.numSlices", "acq.numberOfZSlices"
        )
    )
    planes = max(planes, 1) if found.get("hStackManager.enable") not in ("false", "0") else 1
    fast = found.get("hFastZ.enable") in ("true", "1")
    # A fast scan of planes also stores the frames that it takes while it flies back.
    names = "hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume"
    stored = max(int(_number(found, *names)), planes) if fast and planes > 1 else planes
    if len(pages) < channels * stored or (not fast and len(pages) % (channels * stored)):
        planes = stored = 1  # the stack was not run, or was cut short
    if spare := len(pages) % (channels * stored):
        warnings.warn(
            f"The last {spare} page(s) make no whole frame, and are left out.", stacklevel=2
        )
    pages, rest = pages[: len(pages) - spare], (channels, *pages.shape[1:])
    if fast or planes == 1:
        return pages.reshape(-1, stored, *rest)[:, :planes], "TZCYX"
    return pages.reshape(planes, -1, *rest), "ZTCYX"
