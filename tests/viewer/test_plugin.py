import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from problems import scene

import photonsample as ps
from photonsample import io
from photonsample.instrument import Setup
from photonsample.viewer.job import Job


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs xvfb-run, for a virtual screen")
def test_a_run_a_mistake_and_a_cancel_in_a_real_window(tmp_path):
    screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1500x1000x24"]
    script = [sys.executable, Path(__file__).with_name("window.py"), tmp_path / "window.png"]
    own = {f"XDG_{kind}_HOME": str(tmp_path) for kind in ("CONFIG", "DATA", "STATE")}
    done = subprocess.run([*screen, *script], env=os.environ | own, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "window.png").stat().st_size > 50_000


def test_single_photon_frames_lose_their_time_axis():
    frames = ps.Binomial.simulate(np.stack([scene(level=0.2)] * 30), 1, seed=0).numpy()
    setup = Setup("layer", model="binomial", stack="sum")
    answer = Job(setup, io.Image(frames, "npy", "TYX"), "learned").run(lambda *_: None)
    assert answer.images["mean"].shape == (24, 20)
    assert answer.images["mean"].mean() == pytest.approx(0.2, rel=0.1)


def test_the_base_install_has_no_qt():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert not [
        name for name in project["dependencies"] if name.startswith(("napari", "pyside", "qt"))
    ]
    code = (
        "import sys, photonsample as ps; [getattr(ps, n) for n in ps.__all__]; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"napari", "qtpy", "PySide6"} & set(loaded.stdout.split())
