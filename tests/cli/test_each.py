"""A folder of files, each with its own result."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from observing import SMALL, draw, noting_main, readings

import photonsample as ps
from photonsample.cli import each


@pytest.fixture
def folder(tmp_path, monkeypatch, capsys):
    """Three files, and a function that runs the command: its status, and what it said."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("photonsample.report.panels.Figure.savefig", lambda *_: None)
    Path("in").mkdir()
    Path("in/.hidden.tif").touch()
    np.save("labels.npy", SMALL > 3)
    for k in range(3):
        tifffile.imwrite(f"in/{k}.tif", draw(SMALL * (k + 1), k).astype("u2"))

    def run(*words, out="out"):
        status = noting_main(["reconstruct", "in", "--each", f"--out={out}", "--quiet", *words])
        return status, "".join(capsys.readouterr())

    return run


def test_one_table_one_note_and_only_what_is_left(folder):
    Path("in/bad.tif").write_bytes(b"II*\0")
    words = "--regions", "labels.npy", "--gain", "1"
    status, said = folder(*words)
    assert (status, said.count("Counts are"), said.count("Skipped in/bad.tif")) == (3, 1, 1)
    rows = list(csv.DictReader(Path("out/regions.csv").read_text().splitlines()))
    for k, row in enumerate(rows):
        assert row["file"] == f"in/{k}.tif"
        assert float(row["flux"]) == pytest.approx(tifffile.imread(row["file"])[SMALL > 3].sum())
    tifffile.imwrite("in/bad.tif", draw(SMALL).astype("u2"))
    before = Path("out/0/result.npz").stat().st_mtime_ns
    status, said = folder(*words)
    assert (status, len(rows), "Done before: 3" in said) == (0, 3, True)
    assert Path("out/0/result.npz").stat().st_mtime_ns == before
    assert len(Path("out/regions.csv").read_text().splitlines()) == 5
    assert "--overwrite" in folder("--background", "1")[1]


@pytest.mark.parametrize("moves", [1, 4, 9])
def test_a_killed_run_ends_like_one_that_was_left_alone(folder, moves, monkeypatch):
    count, replace = iter(range(moves, -99, -1)), os.replace

    def move(*paths):
        if next(count) <= 0:  # nothing is cleaned up after a kill
            patch.setattr(each.shutil, "rmtree", lambda *_, **__: None)
            raise SystemExit
        replace(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", move)
        with pytest.raises(SystemExit):
            folder()
    assert folder()[0] == 0
    folder("--seed", str(json.loads(Path("out/each.json").read_text())["seed"]), out="whole")
    for k in range(3):
        one, other = (ps.Result.load(f"{out}/{k}/result.npz") for out in ("out", "whole"))
        assert (one.mean == other.mean).all()
        assert (one.traces["flux"] == other.traces["flux"]).all()
    assert not list(Path("out").rglob(".partial*"))


def test_the_files_share_one_calibration(folder):
    scene = 1 + 30 * np.sin(np.linspace(0, 5, 64)) ** 2 * np.ones((64, 1))
    for k in range(3):
        tifffile.imwrite(f"in/{k}.tif", readings(scene * (k + 1), seed=k).astype("u2"))
    status, said = folder("--model", "camera")
    (gain,) = {ps.Result.load(f"out/{k}/result.npz").details["camera"]["gain"] for k in range(3)}
    assert (status, said.count("Gain ")) == (0, 1)
    assert gain == pytest.approx(2, rel=0.12)
