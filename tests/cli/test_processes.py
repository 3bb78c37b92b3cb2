"""What can only be seen from outside the process."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from problems import counted, same

import photonsample as ps
from photonsample.cli import main
from photonsample.support import archive

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("words", [["--help"], ["reconstruct", "--help"], ["demo", "--help"]])
def test_help_does_not_import_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "photonsample", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "usage: photonsample" in done.stdout
    assert "argparse" in done.stderr
    assert "torch" not in done.stderr


def stage(path):
    with contextlib.suppress(FileNotFoundError):
        for name, state in archive.read(path, "checkpoint", 4)["running"].items():
            return "pilot" if "pilot" in name else "warm-up" if state["warming"] else "sampling"


@pytest.mark.filterwarnings("ignore:Not converged")  # the budget is small
def test_a_run_killed_in_every_stage_ends_bit_for_bit_the_same(tmp_path):
    np.save(tmp_path / "counts.npy", counted().counts)
    words = ["reconstruct", str(tmp_path / "counts.npy"), "--gradients", "1500", "--quiet"]
    words += ["--prior", "auto-tv"]
    again = [*words, "--out", str(tmp_path / "a"), "--checkpoint", str(tmp_path / "c")]
    stops = [("pilot", signal.SIGKILL), ("warm-up", signal.SIGKILL)]
    for wanted, number in [*stops, ("sampling", signal.SIGKILL), ("sampling", signal.SIGTERM)]:
        command = [sys.executable, "-m", "photonsample", *again, "--checkpoint-every", "0"]
        last = (tmp_path / "c").exists() and (tmp_path / "c").read_bytes()
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            while process.poll() is None and (
                stage(tmp_path / "c") != wanted or (tmp_path / "c").read_bytes() == last
            ):
                time.sleep(0.02)
            process.send_signal(number)
            error = process.communicate()[1]
        assert process.returncode == (-9 if number == signal.SIGKILL else 143)
    assert error.startswith("Stopped, and saved")
    assert main(again) == 0
    resumed = ps.Result.load(tmp_path / "a" / "result.npz")
    assert main([*words, "--out", str(tmp_path / "b"), "--seed", str(resumed.seed)]) == 0
    assert same(resumed, ps.Result.load(tmp_path / "b" / "result.npz"))


OFFLINE = """
import socket, sys
def refuse(*args): raise AssertionError("network")
socket.socket.connect = refuse
import photonsample as ps
from photonsample.cli import main
assert ps.__file__.startswith(sys.argv[1]), ps.__file__
assert main(["demo", "--quiet"]) == 0
assert ps.Result.load("demo/result.npz").details["compiled"]
assert ps.reconstruct(ps.Poisson([[1, 2], [0, 3]]), "pnp", gradients=10).mean.isfinite().all()
"""


def test_the_wheel_runs_outside_the_checkout_with_no_network(tmp_path):
    # By way of the source distribution, so that it is complete too.
    subprocess.run(
        [sys.executable, "-m", "build", "-n", "-o", tmp_path, ROOT], check=True, capture_output=True
    )
    (wheel,), site = tmp_path.glob("*.whl"), tmp_path / "site"
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        "--target",
        site,
        wheel,
    ]
    subprocess.run(install, check=True)
    environment = os.environ | {"PYTHONPATH": str(site)}
    command = [sys.executable, "-c", OFFLINE, site]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[1]) == pytest.approx(20.53, abs=0.3)
    assert (tmp_path / "demo" / "summary.png").exists()
    assert (tmp_path / "demo" / "comparison.png").exists()
    assert (site / "photonsample" / "models" / "README.md").exists()
