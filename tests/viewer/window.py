"""Uses the plugin in a real window, as a person would. Run with the name of a screenshot."""

import sys
import time

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

import photonsample as ps
from photonsample.instrument import experiments


def wait(until):
    deadline = time.monotonic() + 300
    while not until():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.01)


truth, blur = experiments.threads(6.0), ps.make_blur("gaussian:1.3")
readings = ps.Camera.simulate(truth, blur, seed=0, gain=2.2, offset=100, read_noise=1).round()
labels = np.zeros(truth.shape, int)
labels[20:44, 30:54], labels[80:104, 70:94] = 1, 2

viewer = napari.Viewer()
viewer.window.resize(1400, 900)
_, panel = viewer.window.add_plugin_dock_widget("photonsample")
place = {"scale": (0.1, 0.1), "translate": (3, 4)}
layer = viewer.add_image(readings.numpy(), name="cells", **place)
panel.regions.value = viewer.add_labels(labels, name="boxes", opacity=0.35, **place)

panel.psf.value = "gaussian:<b>wide"
panel.start.native.click()
wait(lambda: panel.start.enabled)
assert "gaussian: takes positive numbers" in panel.status.value
assert "<b>wide" in panel.status.value

panel.psf.value, panel.camera["offset"].value = "gaussian:1.3", "100"
panel.start.native.click()
wait(lambda: panel.bar.value > 0)
panel.cancel.native.click()
wait(lambda: panel.start.enabled)
assert (panel.status.value, len(viewer.layers)) == ("Cancelled.", 2)

panel.start.native.click()
wait(lambda: panel.start.enabled)
for name in ("mean", "std", "residual"):
    made = viewer.layers[f"cells {name}"]
    np.testing.assert_allclose(made.extent.world, layer.extent.world)
assert np.linalg.norm(viewer.layers["cells mean"].data - truth.numpy()) < 0.35 * truth.norm()
for row in panel.table.to_dict("records"):
    assert abs(row["flux"] / truth[labels == row["region"]].sum() - 1) < 0.15
assert panel.table.shape[0] == 2

viewer.layers.move(1, len(viewer.layers))
viewer.reset_view()
for _ in range(20):
    QApplication.processEvents()
viewer.screenshot(sys.argv[1], canvas_only=False, flash=False)
viewer.close()
