"""The dock widget."""

import threading
from typing import Any

import napari
import numpy as np
from magicgui import widgets
from napari.layers import Image, Labels
from superqt.utils import ensure_main_thread

from .. import io
from ..instrument import Setup
from ..io import units
from .job import Answer, Cancelled, Job

DETECTORS: dict[str, dict[str, Any]] = {
    "Camera or photomultiplier": {"model": "camera"},
    "EMCCD": {"model": "camera", "excess": 2.0},
    "Photon counts": {"model": "poisson"},
    "Single-photon frames": {"model": "binomial", "stack": "sum"},
}
CAMERA = {"gain": "Gain", "offset": "Offset", "read_noise": "Read noise"}
COLOURS = {"mean": "gray", "std": "viridis", "residual": "twilight_shifted"}


class Panel(widgets.Container):
    """Reconstructs an image layer in the background."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self.viewer = viewer
        self.job: Job | None = None
        self.image = widgets.ComboBox(label="Image", choices=self._layers(Image))
        self.axes = widgets.LineEdit(label="Axes", tooltip="Such as ZYX, TYX or CZYX")
        self.detector = widgets.ComboBox(label="Detector", choices=list(DETECTORS))
        self.camera = {name: widgets.LineEdit(label=label) for name, label in CAMERA.items()}
        self.psf = widgets.LineEdit(label="PSF", tooltip="gaussian:1.4, gaussian:auto, a file ...")
        self.psf_layer = widgets.ComboBox(
            label="or PSF layer", choices=self._layers(Image), nullable=True
        )
        self.prior = widgets.ComboBox(label="Prior", choices=["auto", "learned", "auto-tv"])
        self.regions = widgets.ComboBox(label="Labels", choices=self._layers(Labels), nullable=True)
        self.start, self.cancel = widgets.PushButton(text="Run"), widgets.PushButton(text="Cancel")
        self.bar, self.status = widgets.ProgressBar(label=""), widgets.TextEdit(label="")
        self.table = widgets.Table(label="")
        fields = [self.image, self.axes, self.detector, *self.camera.values(), self.psf]
        fields += [self.psf_layer, self.prior, self.regions]
        form = widgets.Container(widgets=fields)
        shown = [form, self.start, self.cancel, self.bar, self.status, self.table]
        super().__init__(widgets=shown, labels=False)
        self.psf_layer.value = self.regions.value = None
        for field in self.camera.values():
            field.native.setPlaceholderText("from the data")
        self.axes.native.setPlaceholderText("YX, or ZYX")
        self.psf.native.setPlaceholderText("none")
        self.status.read_only, self.cancel.enabled = True, False
        self.start.changed.connect(self.run)
        self.cancel.changed.connect(self.stop)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.reset_choices)

    def _layers(self, kind: type[Image | Labels]) -> Any:
        return lambda _: [(one.name, one) for one in self.viewer.layers if isinstance(one, kind)]

    def _job(self, layer: Image) -> Job:
        if layer is None or layer.rgb:
            raise ValueError("Pick a grey image layer.")
        array = np.asarray(layer.data[0] if layer.multiscale else layer.data)
        kind = DETECTORS[self.detector.value]
        axes = self.axes.value.strip().upper() or (
            "TYX" if "stack" in kind else "TCZYX"[-array.ndim :]
        )
        stated = zip(axes, layer.scale, getattr(layer, "units", [""] * array.ndim), strict=False)
        # A scale with no unit is taken to be in µm, as napari's readers give it.
        sizes: dict[str, Any] = {
            a: (size, "um" if str(u) == "pixel" else str(u)) for a, size, u in stated if a in "ZYX"
        }
        calibrated = any(size != 1 for size in layer.scale)
        image = io.Image(array, "npy", axes, *units.common(sizes if calibrated else {}))
        given: dict[str, Any] = {
            n: f.value.strip() for n, f in self.camera.items() if kind["model"] == "camera"
        }
        measured = self.psf_layer.value
        psf = self.psf.value.strip() or None if measured is None else np.asarray(measured.data)
        if measured is not None and measured.scale[-1] != 1 and calibrated:
            given["psf_pixel"] = measured.scale[-1] / layer.scale[-1]
        setup = Setup(
            layer.name, axes=axes, psf=psf, **kind, **{n: v for n, v in given.items() if v}
        )
        labels = None if self.regions.value is None else np.array(self.regions.value.data)
        return Job(setup, image, self.prior.value, labels)

    def run(self) -> None:
        """Start on the layer that is picked."""
        layer = self.image.value
        try:
            self.job = job = self._job(layer)
        except ValueError as error:
            self._fail(error)
            return
        self.status.value, self.start.enabled, self.cancel.enabled = "Starting.", False, True
        threading.Thread(target=self._work, args=(layer, job), daemon=True).start()

    def _work(self, layer: Image, job: Job) -> None:
        """The one method that runs in the background."""
        try:
            ensure_main_thread(self._show)(layer, job, job.run(ensure_main_thread(self._advance)))
        except Exception as error:  # whatever it is, the panel has to say so and go on
            ensure_main_thread(self._fail)(error)

    def stop(self) -> None:
        """Cancel the run."""
        if self.job:
            self.job.stop.set()

    def _advance(self, stage: str, done: int, total: int) -> None:
        if self.job:
            self.bar.max, self.bar.value, self.status.value = total, done, stage

    def _rest(self) -> None:
        self.job, self.start.enabled, self.cancel.enabled, self.bar.value = None, True, False, 0

    def _fail(self, error: Exception) -> None:
        self._rest()
        self.status.native.setPlainText(
            "Cancelled." if isinstance(error, Cancelled) else str(error)
        )

    def _show(self, layer: Image, job: Job, answer: Answer) -> None:
        self._rest()
        summed = job.setup.stack == "sum"
        kept = [i for i, name in enumerate(job.image.axes) if not (summed and name == "T")]
        place = {name: np.asarray(getattr(layer, name))[kept] for name in ("scale", "translate")}
        if not summed:
            place |= {name: getattr(layer, name) for name in ("rotate", "shear", "affine")}
        if hasattr(layer, "units"):
            place["units"] = [layer.units[i] for i in kept]  # type: ignore[assignment]
        for name, values in answer.images.items():
            limits = (-4, 4) if name == "residual" else (0, float(values.max()))
            self.viewer.add_image(
                values,
                name=f"{layer.name} {name}",
                colormap=COLOURS[name],
                contrast_limits=limits,
                visible=name == "mean",
                **place,
            )
        rows: Any = [
            {k: float(f"{v:.5g}") if isinstance(v, float) else v for k, v in row.items()}
            for row in answer.table
        ]
        self.table.value = rows
        self.status.native.setPlainText("\n".join(answer.notes))
