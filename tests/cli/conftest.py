import shlex
import warnings

import pytest

import photonsample as ps
from photonsample.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `photonsample reconstruct` in a new folder: what it said, and its result or None."""
    monkeypatch.chdir(tmp_path)

    def run(line, quick=True):
        words = shlex.split("--prior sqrt-tv --gradients 40" * quick + f" {line}")
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)  # the command prints them as notes
            status = main(
                ["reconstruct", "--out=out", "--overwrite", "--quiet", "--seed=0", *words]
            )
        return capsys.readouterr().err, None if status else ps.Result.load("out/result.npz")

    return run
