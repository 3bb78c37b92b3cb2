import shlex

import pytest
from observing import noting_main

import photonsample as ps


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `photonsample reconstruct` in a new folder: what it said, and its result or None."""
    monkeypatch.chdir(tmp_path)

    def run(line, quick=True):
        """The default runs, unless the line asks for a chain, which is then cut short."""
        chain = "--weight" in line or "--sampler" in line
        words = shlex.split("--prior sqrt-tv " * chain + "--gradients 40 " * quick + line)
        status = noting_main(
            ["reconstruct", "--out=out", "--overwrite", "--quiet", "--seed=0", *words]
        )
        return capsys.readouterr().err, None if status else ps.Result.load("out/result.npz")

    return run
