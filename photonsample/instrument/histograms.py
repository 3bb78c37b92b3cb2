"""A file of photons' arrival times, as a likelihood of lifetimes or of delays."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from .. import io
from .maps import read_map
from .observation import Observation
from .setup import Setup, note
from .stacks import Layout

MODELS = ("lifetime", "delay")
TAKEN = ("data", "model", "stack", "axes", "channels", "times", "mask", "response", "bin_width")


def _with_bins_last(setup: Setup, source: io.Image) -> tuple[np.ndarray, str]:
    """The histograms, and the letters of their other axes."""
    array, axes = source.array, (setup.axes or source.axes).upper()
    if array.ndim < 3:
        raise ValueError(
            f"{setup.data} has shape {array.shape}, with no time axis. --model {setup.model} needs "
            "a histogram of arrival times at each pixel."
        )
    if setup.axes and (len(axes) != array.ndim or not set(axes) & set("HT")):
        raise ValueError(
            f"--axes needs a letter for each axis of {array.shape}, with H for the bins."
        )
    if name := next((letter for letter in "HT" if letter in axes), None):
        return np.moveaxis(array, axes.index(name), -1), axes.replace(name, "")
    first, last = (np.moveaxis(array, k, 0).reshape(array.shape[k], -1).sum(1) for k in (0, -1))
    if first.std() / first.mean() > max(2 * last.std() / last.mean(), 0.5):
        raise ValueError(
            f"The last axis of {setup.data} shows no pulse, and its first does. If that is time, "
            "pass --axes HYX."
        )
    return array, "YX".rjust(array.ndim - 1, "Q")


def observe_times(setups: list[Setup]) -> Observation:
    """Read and check everything."""
    setup = setups[0]
    if len(setups) > 1:
        raise ValueError(f"--model {setup.model} takes one file. For several, pass --each.")
    for one in fields(Setup):
        taken = one.name in TAKEN or (one.name, setup.model) == ("period", "lifetime")
        if not taken and getattr(setup, one.name) != one.default:
            raise ValueError(f"--{one.name.replace('_', '-')} is not for --model {setup.model}.")
    source = io.load(setup.data, histograms=True)
    array, axes = _with_bins_last(setup, source)
    if (width := setup.bin_width or source.metadata.get("bin_width")) is None:
        raise ValueError(f"{setup.data} does not give its bin width. Pass --bin-width, in ns.")
    if setup.bin_width is None:
        note(f"Each of the {array.shape[-1]} bins is {width:.4g} ns wide, from the file.")
    response = None
    if setup.response:
        file = io.load(setup.response, histograms=True)
        response = file.array
        if "H" in file.axes:  # a scan of a mirror or a crystal
            response = response.reshape(-1, response.shape[-1]).sum(0)
        elif response.shape == (array.shape[-1], 2):  # times, and counts
            response = response[:, 1]
    places = np.arange(array[..., 0].size).reshape(array.shape[:-1])
    source = replace(source, array=places, axes=axes)
    if setup.mask is not None:
        array = array * (read_map(setup.mask, "mask", source) != 0)[..., None]
    layout = replace(Layout.of(replace(setup, axes=setup.axes and axes), source), joined=False)

    from ..likelihoods import Delay, Lifetime

    period = source.metadata.get("period") if setup.period is None else setup.period
    kind = partial(Lifetime, period=period) if setup.model == "lifetime" else Delay
    rows = array.reshape(-1, array.shape[-1])
    each: Any = [
        kind(rows[part].sum(0) if layout.summed else rows[part], response, width)
        for part in layout.split(places)
    ]
    found = each if layout.apart else each[0]
    return Observation(
        found, layout.like(source), layout, layout.image_shape, None, lambda: found, {}
    )
