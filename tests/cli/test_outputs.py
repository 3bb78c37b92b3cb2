import csv
import errno
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from problems import scene

import photonsample as ps
from photonsample.cli import outputs

COUNTS = ps.Poisson.simulate(scene((12, 10)), seed=0).numpy()


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


def hyperstack(axes):
    """Its level tells each time and channel."""
    sizes = {"T": 3, "Z": 4, "C": 2, "Y": 12, "X": 10}
    index = dict(zip(axes, np.indices([sizes[axis] for axis in axes]), strict=True))
    rate = 100 * (1 + index.get("T", 0)) * (1 + 3 * index.get("C", 0)) + 0 * index["X"]
    return np.random.default_rng(0).poisson(rate).astype("u2"), rate


@pytest.mark.parametrize(
    ("axes", "flavour"), [("TZCYX", "imagej"), ("CTZYX", "ome"), ("TCYX", "imagej"), ("ZTYX", None)]
)
def test_a_hyperstack_comes_back_in_its_own_layout(command, axes, flavour):
    counts, rate = hyperstack(axes)
    tifffile.imwrite(
        "a.tif",
        counts,
        photometric="minisblack",
        metadata={"axes": axes},
        **{flavour: True} if flavour else {},
    )
    assert command("a.tif")[1]
    with tifffile.TiffFile("out/mean.tif") as file:
        assert file.series[0].axes == axes
        np.testing.assert_allclose(file.asarray(), rate, rtol=0.3)


def test_chosen_channels_and_times_and_their_table(command):
    counts, rate = hyperstack("TZCYX")
    np.save("a.npy", counts)
    assert "--axes" in command("a.npy")[0]
    np.save("labels.npy", np.ones((12, 10), int))
    command("a.npy --axes TZCYX --channels 1 --times 2,0 --regions labels.npy")
    np.testing.assert_allclose(np.load("out/mean.npy"), rate[[2, 0]][:, :, [1]], rtol=0.3)
    rows = list(csv.DictReader(Path("out/regions.csv").read_text().splitlines()))
    assert [(row["time"], row["channel"]) for row in rows] == [("2", "1"), ("0", "1")]
    assert [float(row["flux"]) for row in rows] == pytest.approx([480 * 1200, 480 * 400], rel=0.02)
    command("a.npy --axes TZCYX --stack sum")
    np.testing.assert_allclose(np.load("out/mean.npy"), rate.sum(0), rtol=0.2)
    assert not Path("out/regions.csv").exists()


def test_maps_on_request(command):
    fits.writeto("a.fits", COUNTS)
    _, result = command("a.fits --above 2 --interval 0.8")
    np.testing.assert_array_equal(fits.getdata("out/probability.fits"), result.probability(2))
    np.testing.assert_array_equal(fits.getdata("out/high.fits"), result.interval(0.8)[1])
    command("a.fits")
    assert len(contents()) == 5


def test_names_units_and_settings_cannot_cost_the_result(command):
    name = os.fsdecode(b"pr\xfcf_ung.tif")
    tifffile.imwrite(
        name, COUNTS.astype("u1"), imagej=True, resolution=(10, 10), metadata={"unit": "QQm"}
    )
    Path(name).write_bytes(Path(name).read_bytes().replace(b"QQm", "µm".encode()))
    with matplotlib.rc_context({"text.usetex": True}):
        assert command(name)[1]
    assert sorted(contents()) == [
        "mean.tif",
        "result.npz",
        "std.tif",
        "summary.json",
        "summary.png",
    ]


def test_a_failing_figure_or_writer_is_only_a_note(command, monkeypatch):
    def fail(*args, **options):
        raise RuntimeError("odd metadata")

    tifffile.imwrite("a.tif", COUNTS)
    command("a.tif")
    monkeypatch.setattr(ps, "plot_summary", fail, raising=False)
    monkeypatch.setattr(tifffile, "imwrite", fail)
    said, _ = command("a.tif")
    assert "will be .npy: odd metadata" in said.splitlines()[0]
    assert "Could not write summary.png" in said
    assert sorted(contents()) == ["mean.npy", "result.npz", "std.npy", "summary.json"]


@pytest.mark.parametrize(("name", "count"), [("fsync", 6), ("replace", 11)])
def test_a_failure_at_any_step_keeps_the_old_result_and_the_new(command, monkeypatch, name, count):
    np.save("a.npy", COUNTS)
    np.save("b.npy", 10 * COUNTS)
    command("a.npy")
    before, original = contents(), getattr(os, name)
    monkeypatch.setattr(outputs.tempfile, "gettempdir", os.getcwd)
    for step in range(0, count, 2):
        calls = iter(range(99))

        def flaky(*args, calls=calls, step=step):
            if next(calls) == step:
                raise OSError(errno.ENOSPC, "No space left on device")
            return original(*args)

        with monkeypatch.context() as patch:
            patch.setattr(os, name, flaky)
            said, _ = command("b.npy")
        assert contents() == before
        kept = said.split("is kept as ")[1].strip().removesuffix(".")
        assert ps.Result.load(kept).mean.sum() > 5 * COUNTS.sum()
