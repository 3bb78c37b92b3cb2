"""One file's data and maps, checked and cut into the images that are to be reconstructed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .. import io
from ..io.events import field_of
from . import readings
from .maps import pixels_to_use, read_maps
from .setup import Setup, note
from .stacks import Layout, add_up

if TYPE_CHECKING:
    from ..calibration import Calibration
    from ..likelihoods import Likelihood
    from ..operators import Operator


@dataclass
class Exposed:
    """The data of one image, which pixels of it count, and its maps."""

    data: np.ndarray
    seen: np.ndarray
    maps: dict[str, np.ndarray]
    calibration: "Calibration | None" = None
    ceiling: float = math.inf  # the saturation level of one frame


@dataclass(frozen=True)
class Dataset:
    """`images` has one entry for each index of the layout's `apart` axes."""

    setup: Setup
    source: io.Image
    layout: Layout
    model: str
    images: list[Exposed] = field(default_factory=list)

    @classmethod
    def read(cls, setup: Setup, vet: Callable[[Sequence[int]], None]) -> Self:
        """`vet` may refuse the file's shape before it is read."""
        return cls.of(setup, io.load(setup.data, vet=vet, binning=_binning(setup)))

    @classmethod
    def of(cls, setup: Setup, source: io.Image) -> Self:
        """From an image that is already in memory."""
        layout = Layout.of(setup, source)
        maps = read_maps(setup, source, layout.image_shape)
        if setup.response or setup.bin_width or setup.period:
            raise ValueError(
                "--response, --bin-width and --period are for --model lifetime or delay."
            )
        if source.metadata.get("summed"):
            note(f"The arrival times in {setup.data} are added up. See --model lifetime and delay.")
        model = readings.model_of(setup, source.array, bool(layout.summed) or layout.timed)
        if model == "binomial" and layout.timed:
            maps.setdefault("trials", np.ones(()))
        if setup.saturation is not None:
            maps["saturation"] = np.asarray(setup.saturation)
        parts = {name: layout.split(values) for name, values in maps.items()}
        images = []
        for index, data in enumerate(layout.split(source.array)):
            own = {name: values[index] for name, values in parts.items()}
            seen = pixels_to_use(data, own)
            if data.ndim == 3 and (layout.timed or layout.summed):
                seen = seen & ~_stuck(data, bool(layout.summed))[:, None, None]
            data = data if model == "camera" else readings.photons(setup, data, seen, own)
            images.append(Exposed(np.where(seen, data, 0), seen, own))
        return cls(setup, source, layout, model, images)

    def keep_to_field(self) -> None:
        """With no exposure, take an event list to have seen only the field that its events span.

        Beside another observation, the empty corners of its grid would pass for a dark sky.
        """
        if self.source.metadata.get("events") and self.setup.exposure is None:
            for image in self.images:
                image.seen = image.seen & field_of(image.data)

    def fill_blanks(self) -> list[int]:
        """Have another image stand in for each that has no data, and say which those are."""
        blank = [k for k, one in enumerate(self.images) if not one.seen.any()]
        if len(blank) == len(self.images) or (blank and self.layout.joined):
            raise ValueError(f"{self.setup.data} has an image whose pixels are all NaN or masked.")
        for k in blank:
            note(f"Frame {k} has no data, so its results are NaN.")
            other = next(one for one in self.images if one.seen.any())
            self.images[k] = replace(other, maps=dict(other.maps))
        return blank

    def calibrate(self, known: "Mapping[int, Calibration] | None" = None) -> None:
        """Find each channel's saturation and calibration, and add up any frames.

        Calibrations may be `known` from other data, by channel.
        """
        import torch

        from ..likelihoods.saturation import notice

        channels = self.layout.indices("C")
        for channel in sorted(set(channels)) if self.model in ("poisson", "camera") else ():
            own = [one for one, c in zip(self.images, channels, strict=True) if c == channel]
            if "saturation" not in own[0].maps:
                values = np.concatenate([one.data[one.seen] for one in own], dtype=float)
                level = np.asarray(notice(torch.from_numpy(values)))
                for one in own:
                    one.maps["saturation"] = level
            for one in own:
                one.ceiling = float(one.maps["saturation"])
            if self.model == "camera":
                self._calibrate_camera(own, (known or {}).get(channel))
            elif self.setup.model is None and self.setup.gain is None:
                readings.doubt_counts(self.setup, own[0].data, own[0].seen)
        for one in self.images if self.layout.summed else ():
            if self.model != "binomial":
                _prepare_sum(one)
            one.data = add_up(one.data, one.seen, one.maps, self.model)
            one.seen = np.asarray(one.seen.any(0))

    def _calibrate_camera(self, images: list[Exposed], known: "Calibration | None") -> None:
        usable = (
            np.where(one.seen & (one.data < one.maps["saturation"]), one.data, np.nan)
            for one in images
        )
        found = known or readings.calibration_of(self.setup, list(usable), images[0].maps)
        for one in images:
            one.calibration = found
            for name in readings.CAMERA_MAPS:
                one.maps.setdefault(name, np.asarray(getattr(found, name)))

    def with_background(self, scale: float) -> Self:
        """So many times as high."""
        images = [
            replace(one, maps=one.maps | {"background": one.maps["background"] * scale})
            for one in self.images
        ]
        return self if scale == 1 else replace(self, images=images)

    def likelihoods(self, optics: list["Operator | None"]) -> list["Likelihood"]:
        """One for each image, which has all its channels if the layout joins them."""
        from ..operators import Identity
        from ..operators.axes import Each

        if not self.layout.joined:
            return [self.likelihood(*pair) for pair in zip(self.images, optics, strict=True)]
        count, found = len(set(self.layout.indices("C"))), []
        for first in range(0, len(self.images), count):
            own, blurs = self.images[first : first + count], optics[first : first + count]
            maps = {
                name: np.stack([np.broadcast_to(one.maps[name], one.data.shape) for one in own])
                for name in own[0].maps
            }
            data, seen = (
                np.stack([getattr(one, name) for one in own]) for name in ("data", "seen")
            )
            shared = all(blur is blurs[0] for blur in blurs)
            each = blurs[0] if shared else Each([one or Identity() for one in blurs], data.ndim)
            image = replace(own[0], data=data, seen=seen, maps=maps)
            found.append(self.likelihood(image, each, "c" + "zyx"[1 - data.ndim :]))
        return found

    def likelihood(
        self, image: Exposed, optics: "Operator | None", axes: str | None = None
    ) -> "Likelihood":
        """`optics` leads from the image to the detector."""
        from ..likelihoods import LIKELIHOODS, Camera
        from ..operators import Exposure, Mask

        operator, options = optics, dict[str, Any](image.maps)
        if (exposure := options.pop("exposure", None)) is not None:
            operator = Exposure(exposure) if operator is None else Exposure(exposure) @ operator
        if not image.seen.all():
            operator = Mask(image.seen) if operator is None else Mask(image.seen) @ operator
        volume = image.data.ndim == 3 and not (self.layout.timed or self.layout.whole)
        options["axes"] = axes or ("zyx" if volume else None)
        if image.calibration is None:
            kind: Callable[..., Likelihood] = LIKELIHOODS[self.model]
            return kind(image.data, operator=operator, floor=self.setup.floor, **options)
        frames = math.prod(self.layout.lengths(self.layout.summed))
        own = {name: options.pop(name) for name in readings.CAMERA_MAPS}
        known = replace(
            image.calibration, **own, offset_error=image.calibration.offset_error * frames
        )
        camera = Camera(image.data, operator, calibration=known, **options)
        if self.layout.summed:  # a result records that of one frame
            camera.calibration = replace(image.calibration, offset_error=known.offset_error)
        return camera


def _stuck(frames: np.ndarray, summed: bool) -> np.ndarray:
    """Which frames only repeat an earlier one."""
    from ..calibration import repeats

    for text in repeats.interleaved(frames) if summed else ():
        note(text)
    if (copied := repeats.copies(frames)).any():
        note(f"{copied.sum()} frame(s) are exact copies of earlier ones, and are left out.")
    return copied


def _prepare_sum(image: Exposed) -> None:
    """Leave out the missing data of each frame, which their sum would hide."""
    from ..calibration import missing

    camera = image.calibration
    gaps = missing.find(np.where(image.seen, image.data, np.nan), False, camera)
    image.seen = image.seen & ~gaps
    for text in missing.caution(gaps):
        note(text.partition(" They count")[0] + " They are left out of the sum.")
    if camera and camera.bottom is not None:
        note("Readings are clipped at the bottom of the range, so their sum is too bright.")
        image.calibration = replace(camera, bottom=None)


def _binning(setup: Setup) -> io.Binning:
    """With no --bin, events go onto the grid of a FITS map that goes with them."""
    if setup.bin is not None:
        return io.binning_of(setup.bin, setup.energy)
    names = [name for name in (setup.exposure, setup.background) if isinstance(name, str)]
    grids = [name for name in names if ".fit" in name.lower()]
    return io.Binning(None, setup.energy, io.load(grids[0]) if grids else None)
