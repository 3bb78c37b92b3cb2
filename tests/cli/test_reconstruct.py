import json
import os
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from problems import quiet, same, scene

import photonsample as ps
from photonsample import io
from photonsample.cli import inputs, main, parser

# The command prints its notes, and the tests read them there.
pytestmark = pytest.mark.filterwarnings("always::UserWarning")
COUNTS = ps.Poisson.simulate(scene(), seed=0).numpy()
FRAMES = ps.Binomial.simulate(np.stack([scene(level=0.2)] * 6), 1, seed=0).numpy()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("counts.npy", COUNTS)
    np.save("frames.npy", FRAMES)
    np.save("psf.npy", np.array([[1, 2, 1]]))
    np.save("negative.npy", COUNTS - 1)
    np.save("noise.npy", np.random.default_rng(0).normal(size=(9, 9)))
    np.save("small.npy", np.ones((3, 3)))
    Path("empty.tif").touch()
    Path("cut.npy").write_bytes(Path("counts.npy").read_bytes()[:200])


def run(line):
    return main(["reconstruct", "--out=out", "--gradients=40", "--quiet", *shlex.split(line)])


def gather(line):
    return inputs.gather(parser.build().parse_args(["reconstruct", "--out", "out", *line.split()]))


def test_the_command_gives_the_librarys_result_in_the_inputs_format(capsys):
    name = r"$\odd{ 'name.FITS"
    fits.writeto(name, COUNTS, fits.Header({"CDELT1": 0.5}))
    assert (
        run(f'"{name}" --psf psf.npy --background 0.1 --prior tv --weight 3 --seed 0 --device cpu')
        == 0
    )
    assert "PSF summed to 4, and is normalised" in capsys.readouterr().err
    likelihood = ps.Poisson(COUNTS, ps.Blur([[0.25, 0.5, 0.25]], "reflect"), 0.1)
    expected = quiet(likelihood, ps.TV(3.0), gradients=40)
    found = ps.Result.load("out/result.npz")
    assert found.details.pop("psf")["changes"] == ["The PSF summed to 4, and is normalised to 1."]
    assert same(found, expected)
    assert sorted(os.listdir("out")) == [
        "mean.fits",
        "result.npz",
        "std.fits",
        "summary.json",
        "summary.png",
    ]
    np.testing.assert_array_equal(fits.getdata("out/std.fits"), expected.std)
    assert fits.getheader("out/mean.fits")["CDELT1"] == 0.5
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["seed"], summary["settings"]["data"]) == (0, name)
    assert summary["versions"]["photonsample"] == ps.__version__
    assert summary["details"]["diagnostics"] == expected.details["diagnostics"]


@pytest.mark.parametrize(
    ("stack", "shape"), [("volume", FRAMES.shape), ("frames", FRAMES.shape), ("sum", (24, 20))]
)
def test_stacks(stack, shape):
    tifffile.imwrite("frames.tif", FRAMES.astype("u1"), imagej=True, metadata={"axes": "TYX"})
    assert run(f"frames.tif --stack {stack} --psf gaussian:0.7") == 0
    assert ps.read_image("out/mean.tif").shape == shape
    result = ps.Result.load("out/result.npz")
    assert isinstance(result.prior, list) == (stack == "frames")
    assert result.details["model"] == ("binomial" if stack == "sum" else "poisson")


def test_sums_count_only_the_frames_that_were_seen(recwarn):
    frames = FRAMES.astype(float)
    frames[:2, 0, 0] = np.nan
    np.save("gaps.npy", frames)
    binomial = gather("gaps.npy --stack sum --background 0.01").likelihood
    np.testing.assert_array_equal(binomial.counts, np.nansum(frames, 0))
    assert binomial.trials[0, :2].tolist() == [4, 6]
    assert binomial.background == pytest.approx(0.01)
    poisson = gather("gaps.npy --stack sum --model poisson --background 0.5 --floor 0").likelihood
    assert poisson.rate(poisson.counts * 0 + 6)[0, :2].tolist() == [4 + 2, 6 + 3]
    assert "NaN at 2 pixels" in str(recwarn[-1].message)


def test_gain_offset_mask_and_nan():
    units = COUNTS * 2.5 + 100.2
    units[0, 0] = np.nan
    np.save("units.npy", units)
    np.save("mask.npy", 255 * (np.arange(20) < 18) * np.ones((24, 1), "u1"))
    with pytest.warns(UserWarning, match="NaN at 1 pixels|rounded by up to 0.08") as caught:
        likelihood = gather("units.npy --gain 2.5 --offset 100 --mask mask.npy").likelihood
    assert len(caught) == 2
    assert likelihood.trials.sum() == 24 * 18 - 1
    np.testing.assert_array_equal(likelihood.counts, COUNTS * likelihood.trials.numpy())
    with pytest.warns(UserWarning, match="counted as 0"):
        assert gather("negative.npy --clip-negative").likelihood.counts.min() == 0


def test_a_volumes_metadata_sets_its_spacing_and_psf():
    metadata = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite(
        "v.tif", FRAMES.astype("u1"), imagej=True, resolution=(1, 1), metadata=metadata
    )
    with (
        pytest.warns(UserWarning, match="spacing is 2 × 1 × 1 µm"),
        pytest.warns(UserWarning, match="as volume"),
    ):
        given = gather("v.tif --psf gaussian:1")
    assert given.spacing == (2, 1, 1)
    assert given.likelihood.operator.psf.shape == (5, 9, 9)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("missing.fits", "no such file"),
        ("empty.tif", "is empty"),
        ("cut.npy", "truncated"),
        (".", "a folder"),
        ("negative.npy", "negative values"),
        ("frames.npy", "--stack volume"),
        ("counts.npy --background small.npy", r"has shape (3, 3)"),
        ("counts.npy --background nan", "non-finite"),
        ("counts.npy --psf noise.npy", "psf has"),
        ("counts.npy --psf gaussian:wide", "positive numbers"),
        ("counts.npy --psf gaussian:1e9", "does not fit"),
        ("counts.npy --mask counts.npy", "only 0 and one other value"),
        ("counts.npy --gain 0", "--gain must be positive"),
        ("counts.npy --model binomial", "needs --trials"),
        ("counts.npy --trials 2", "exceeds trials"),
        ("counts.npy --weight 2", "--prior tv"),
        ("counts.npy --prior wavelet --psf psf.npy", "auto, auto-tv, tv, sqrt-tv"),
        ("counts.npy --sampler pmala --prior pnp", "kinetic"),
        ("counts.npy --device tpu", "No usable device"),
        ("counts.npy --chains 1000000000", "GB of memory"),
        ("counts.npy --out counts.npy/sub", "not a folder"),
        ("counts.npy --checkpoint psf.npy", "not a whole photonsample checkpoint"),
        ("counts.npy --checkpoint out/result.npz", "would replace"),
    ],
)
def test_a_mistake_gets_one_or_two_lines_and_leaves_nothing(line, message, capsys):
    assert run(line) == 1
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) <= 2
    assert not Path("out").exists()


def test_a_job_too_large_for_memory_is_refused_before_the_data_is_read(capsys, monkeypatch):
    monkeypatch.setattr("photonsample.support.memory.available", lambda *_: 100 * COUNTS.size)
    monkeypatch.setattr(np, "load", None)
    assert run("counts.npy") == 1
    assert "GB of memory" in capsys.readouterr().err


def test_a_result_is_replaced_only_on_request_and_only_whole(capsys, monkeypatch):
    def contents():
        return {path.name: path.read_bytes() for path in Path("out").iterdir()}

    def fail(path, *_):
        if path.name.startswith("std"):
            raise OSError("No space left on device")
        path.touch()

    assert run("counts.npy") == 0
    before = contents()
    assert run("counts.npy") == 1
    assert "--overwrite" in capsys.readouterr().err
    with monkeypatch.context() as patch:
        patch.setattr(io, "save", fail)
        assert run("counts.npy --overwrite") == 1
    assert contents() == before
    (kept,) = Path().glob("out-result-*.npz")
    assert ps.Result.load(kept).mean.shape == COUNTS.shape
    np.savetxt("counts.txt", COUNTS)
    assert run("counts.txt --overwrite") == 0
    assert "mean.npy" not in contents()
    assert contents()["result.npz"] != before["result.npz"]


def test_a_full_gpu_gets_one_line_and_leaves_no_folder(capsys, monkeypatch):
    def fail(*args, **options):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    monkeypatch.setattr(ps, "reconstruct", fail, raising=False)
    assert run("counts.npy") == 1
    assert "ran out of memory. Use fewer chains" in capsys.readouterr().err
    assert not Path("out").exists()
