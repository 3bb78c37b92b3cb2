"""The dock widget."""

import queue
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import napari
import numpy as np
from magicgui import widgets
from napari.layers import Image, Labels
from qtpy.QtCore import QTimer

from ..instrument import Setup
from . import layers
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
        self.movie = widgets.CheckBox(
            text="Movie", tooltip="Let frames borrow light from each other"
        )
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
        fields = [self.image, self.axes, self.movie, self.detector, *self.camera.values(), self.psf]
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
        # Qt is only ever touched from its own thread, which takes the worker's news from a queue.
        self.news: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self.timer = QTimer(self.native)
        self.timer.timeout.connect(self._catch_up)
        self.start.changed.connect(self.run)
        self.cancel.changed.connect(self.stop)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.reset_choices)

    def _layers(self, kind: type[Image | Labels]) -> Any:
        return lambda _: [(one.name, one) for one in self.viewer.layers if isinstance(one, kind)]

    def _job(self, layer: Image) -> Job:
        if layer is None or layer.rgb:
            raise ValueError("Pick a grey image layer.")
        kind: dict[str, Any] = DETECTORS[self.detector.value] | (
            {"stack": "movie"} if self.movie.value else {}
        )
        usual = (
            "TCYX"
            if self.movie.value and layer.ndim == 4
            else "TYX"
            if "stack" in kind
            else "TCZYX"
        )
        axes = self.axes.value.strip().upper() or usual[-layer.ndim :]
        given: dict[str, Any] = {
            n: f.value.strip() for n, f in self.camera.items() if kind["model"] == "camera"
        }
        bead, labels = self.psf_layer.value, self.regions.value
        psf = (
            self.psf.value.strip() or None
            if bead is None
            else layers.image_of(bead, "CZYX"[-bead.ndim :])
        )
        setup = Setup(
            layer.name, axes=axes, psf=psf, **kind, **{n: v for n, v in given.items() if v}
        )
        if labels is not None:
            spatial = [axes.index(a) for a in "ZYX"[self.movie.value :] if a in axes[: layer.ndim]]
            labels = layers.labels_on(labels, layer, spatial)
        return Job(setup, layers.image_of(layer, axes), self.prior.value, labels)

    def run(self) -> None:
        """Start on the layer that is picked."""
        layer = self.image.value
        try:
            self.job = job = self._job(layer)
        except ValueError as error:
            self._fail(error)
            return
        self.status.value, self.start.enabled, self.cancel.enabled = "Starting.", False, True
        self.timer.start(50)
        threading.Thread(target=self._work, args=(layer, job), daemon=True).start()

    def _work(self, layer: Image, job: Job) -> None:
        """The one method that runs in the background."""
        try:
            answer = job.run(lambda *report: self.news.put(partial(self._advance, *report)))
            self.news.put(partial(self._show, layer, job, answer))
        except Exception as error:  # whatever it is, the panel has to say so and go on
            self.news.put(partial(self._fail, error))

    def _catch_up(self) -> None:
        """Only the latest news matters, and a job's outcome is its last."""
        latest = None
        while not self.news.empty():
            latest = self.news.get()
        if latest:
            latest()

    def stop(self) -> None:
        """Cancel the run."""
        if self.job:
            self.job.stop.set()

    def _advance(self, stage: str, done: int, total: int) -> None:
        if self.job:
            self.bar.max, self.bar.value, self.status.value = total, done, stage

    def _rest(self) -> None:
        self.timer.stop()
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
