"""Files and jobs as people bring them."""

import contextlib
import csv
import io
import os
import re
import resource
import signal
import struct
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
import roifile
import tifffile
import torch
from astropy.io import fits
from observing import (
    COLUMN,
    MOVIE,
    ROW,
    SHAPES,
    SMALL,
    attempt,
    cells,
    command,
    counted,
    covered,
    draw,
    error,
    flux,
    gaussian,
    heard,
    movie,
    noting_main,
    observe,
    readings,
    run,
    sky,
)
from PIL import Image
from scipy import ndimage

import photonsample as ps
from photonsample.io import load

SCENE = 1 + 80 * np.outer(np.sin(np.arange(64) / 10), np.sin(np.arange(64) / 8)).clip(0) ** 2
Y, X = np.mgrid[:48, :48]
KNOWN = ("--model", "camera", "--gain", 2, "--offset", 100, "--read-noise", 1.5)
REPEATED = r"repeat|duplicat|identical|copies|a copy"


def adapt(*words):
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        status = noting_main(["adapt", *map(str, words), "--quiet", "--out=w.safetensors"])
    return said.getvalue().lower(), status


def write_scanimage(frames):
    """BigTIFF, with the settings at byte 16, and the channels of each frame in turn."""
    about = (
        "SI.VERSION_MAJOR = 2020\nSI.hChannels.channelSave = [1;2]\n"
        f"SI.hStackManager.framesPerSlice = {len(frames)}\nSI.hStackManager.numSlices = 1\n"
    )
    with tifffile.TiffWriter("a.tif", bigtiff=True, byteorder="<") as writer:
        head = struct.pack("<4I", 117637889, 4, len(about) + 1, 0) + about.encode() + b"\0"
        writer.filehandle.write(head + b"\0" * (len(head) % 2))
        for k, page in enumerate(frames.reshape(-1, *frames.shape[2:])):
            text = f"frameNumbers = {k // 2 + 1}\n"
            writer.write(page, description=text, software=about, metadata=None, contiguous=False)


def test_one_repeated_frame_does_not_change_the_gain():
    frames = readings(np.stack([SCENE] * 16))
    frames[1] = frames[0]
    assert ps.calibrate(frames).gain == pytest.approx(2, rel=0.2)


def test_a_stuck_frame_is_not_new_photons():
    counts = draw(MOVIE)
    counts[:8] = counts[0]
    said, result = heard(ps.Poisson(counts), movie=True)
    assert re.search(REPEATED, said) or covered(result, MOVIE, slice(8)) > 0.8


def test_a_rolling_average_gives_the_gain_or_a_doubt_of_it():
    """The gain of large sums is still 2, as windows of 2 and 3 frames find."""
    frames = readings(np.stack([SCENE] * 24))
    found = ps.calibrate(np.mean([frames[k : k + 16] for k in range(8)], 0))
    doubted = any("gain" in text for text in found.warnings)
    assert doubted or found.gain == pytest.approx(2, rel=0.25)


def test_borders_filled_with_each_frames_minimum():
    frames, filled = readings(MOVIE), np.zeros(MOVIE.shape, bool)
    rng = np.random.default_rng(2)
    for frame, border in zip(frames, filled, strict=False):
        rows, columns = rng.integers(0, 4, 2)
        border[:rows] = border[:, 32 - columns :] = True
        frame[border] = frame.min()
    np.save("a.npy", frames)
    said, result = command("a.npy", "--stack", "movie", *KNOWN)
    assert flux(result, MOVIE, filled) == pytest.approx(1, abs=0.1)
    assert "background is too high" not in said


def test_scanimages_channels_are_not_added_together():
    pages = draw(np.stack([SMALL, np.full((32, 32), 20.0)] * 6)).astype("i2")
    about = "state.configPath='C:'\rstate.acq.numberOfFrames=6\rstate.acq.numberOfChannelsSave=2\r"
    with tifffile.TiffWriter("a.tif") as writer:
        for page in pages:
            writer.write(page, description=about, metadata=None, contiguous=False)
    said, result = command("a.tif", "--stack", "sum")
    assert "channel" in said or result.mean.shape == (2, 32, 32)


def test_a_frame_of_nan_does_not_stop_the_others():
    frames = draw(MOVIE[:5]).astype("f4")
    frames[2] = np.nan
    np.save("a.npy", frames)
    said, result = command("a.npy", "--stack", "frames")
    # Was "the mask is zero everywhere", though no mask was given and no frame is named.
    assert flux(result, MOVIE[:5], [0, 1, 3, 4]) == pytest.approx(1, abs=0.05), said


def test_an_exposure_map_on_a_shifted_grid_is_aligned_or_named():
    def exposure(x):
        return 10 * np.exp(-((Y - 24) ** 2 + (x - 10) ** 2) / (2 * 22**2))

    fits.writeto("a.fits", draw(3 * exposure(X)).astype("i4"), sky())
    fits.writeto("e.fits", exposure(X + 12), sky(centre=(12.5, 24.5)))
    said, result = command("a.fits", "--exposure", "e.fits")
    named = re.search(r"wcs|grid|coordinates", said)
    assert named or flux(result, np.full((48, 48), 3), X >= 40) == pytest.approx(1, abs=0.1)


def test_events_outside_the_good_times_are_left_out_or_named():
    rng = np.random.default_rng(0)
    time, x, y = rng.uniform(0, 1000, 4000), *rng.uniform(0.5, 32.5, (2, 4000))
    events = fits.BinTableHDU(np.rec.fromarrays([time, x, y], names="TIME,X,Y"), name="EVENTS")
    events.header["EXPOSURE"] = 600.0
    good = np.rec.fromarrays([[0.0, 700], [300.0, 1000]], names="START,STOP")
    fits.HDUList([fits.PrimaryHDU(), events, fits.BinTableHDU(good, name="GTI")]).writeto("a.fits")
    said, counts = attempt(ps.read_image, "a.fits", bin=1)
    named = re.search(r"\bgti|good.time", said)
    assert named or counts.sum() == ((time < 300) | (time > 700)).sum()


def test_a_list_of_masked_frames_does_not_lose_its_masks():
    """One masked array is refused."""
    bad = (abs(Y - 22) < 3) & (abs(X - 22) < 3)
    frames = [np.ma.array(draw(5 + 300 * bad, seed), mask=bad) for seed in range(2)]
    said, result = attempt(lambda: run(ps.Poisson(frames), frames=True))
    assert "mask" in said or float(result.mean[0][bad].mean()) == pytest.approx(5, abs=1)


def test_the_same_command_takes_up_a_movies_checkpoint():
    """Its windows are tiles, though the file is small enough to be held in memory."""
    np.save("m.npy", np.random.default_rng(0).poisson(1.0, (80, 32, 32)))
    words = ("m.npy", "--stack", "movie", "--checkpoint", "ck")
    _, first = command(*words)
    said, second = command(*words)
    assert second is not None, said
    assert np.array_equal(first.mean, second.mean)


def test_regions_with_one_name_get_a_trace_each():
    from photonsample.report.traces import plot_traces

    with open("r.reg", "w") as file:
        file.write("image\ncircle(15,15,6) # text={cell}\ncircle(37,13,3) # text={cell}\n")
    regions = ps.Regions("r.reg")
    result = run(counted(movie()[0][:6]), movie=True, track={"regions": regions})
    points = [
        len(line.get_xdata())
        for axes in plot_traces(regions.table(result)).axes
        for line in axes.lines
    ]
    assert points == [6, 6]


def test_adapting_with_a_masked_edge_reports_a_number():
    """The strip that it holds out is all NaN."""
    np.save("a.npy", np.where(ROW > 40, np.nan, np.random.default_rng(0).poisson(3 * SHAPES)))
    said, _ = adapt("a.npy", "--minutes", 0.06)
    assert "nan db" not in said


def test_adapting_on_a_full_disk_ends_with_one_line():
    np.save("a.npy", np.random.default_rng(0).poisson(3 * SHAPES))
    ended = subprocess.run(
        [
            sys.executable,
            *[
                "-m",
                "photonsample",
                "adapt",
                "a.npy",
                "--minutes",
                "0.01",
                "--quiet",
                "--out",
                "w.safetensors",
            ],
        ],
        capture_output=True,
        text=True,
        timeout=100,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
    )
    assert "Traceback" not in ended.stderr, ended.stderr.splitlines()[-1]


def test_an_interrupted_adapt_does_not_advise_a_flag_that_it_lacks():
    from photonsample.cli.parser import build

    np.save("a.npy", np.random.default_rng(0).poisson(3 * SHAPES))
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)  # as Ctrl-C
    signal.alarm(4)
    try:
        said, status = adapt("a.npy", "--minutes", 1)
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)
    unknown = build().parse_known_args(["adapt", "a.npy", "--out=w", "--checkpoint=ck"])[1]
    assert status == 130
    assert "--checkpoint" not in said or not unknown


def test_weights_can_be_read_by_those_who_can_read_any_other_output():
    from photonsample.training.progress import save

    Path("plain").touch()
    save({"a": torch.ones(1)}, Path("a.safetensors"))
    assert oct(os.stat("a.safetensors").st_mode) == oct(os.stat("plain").st_mode)


def test_the_channels_of_a_scanimage_file_stay_apart():
    frames = np.random.default_rng(0).poisson([[[[9]], [[1]]]], (5, 2, 12, 16)).astype("i2")
    write_scanimage(frames)
    assert np.array_equal(tifffile.imread("a.tif"), frames)
    image = load("a.tif")
    assert (image.axes, image.array.shape) == ("TCYX", frames.shape)


def test_the_oldest_czi_reader_that_we_allow_has_what_we_call():
    """`enumerate_subblocks` came with 6.1. With 5.0, 5.1 or 6.0, every file is called damaged."""
    root = Path(ps.__file__).parents[1]
    extras = tomllib.loads((root / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    (least,) = re.findall(r"pylibCZIrw>=([\d.]+)", " ".join(extras["formats"]))
    calls = "enumerate_subblocks" in (root / "photonsample/io/microscopes.py").read_text()
    assert not calls or tuple(map(int, least.split("."))) >= (6, 1)


def test_each_file_of_a_folder_gets_its_own_result():
    from photonsample.cli import main

    Path("in").mkdir()
    truths = [np.rot90(cells(3, 12), k) for k in range(3)]
    for k, truth in enumerate(truths):
        tifffile.imwrite(f"in/{k}.tif", draw(truth, k).astype("u2"))
    Path("in/broken.tif").write_bytes(b"II*\0")
    assert main(["reconstruct", "in", "--each", "--out=out", "--quiet"]) != 0  # for the broken one
    for k, truth in enumerate(truths):
        assert error(ps.Result.load(f"out/{k}/result.npz"), truth) < 0.15


def test_files_of_different_scenes_are_not_silently_joined():
    for k in range(4):
        np.save(f"{k}.npy", draw(np.rot90(cells(3, 12), k), k))
    said, _ = command(*(f"{k}.npy" for k in range(4)))
    assert "--each" in said


def test_imagej_regions_give_df_over_f():
    truth = np.stack([cells(3, 12)] * 12)
    truth[8] = cells(3, 27)
    tifffile.imwrite(
        "a.tif", draw(truth).astype("u2"), imagej=True, metadata={"axes": "TYX", "finterval": 0.5}
    )
    with zipfile.ZipFile("RoiSet.zip", "w") as file:
        cell = roifile.ImagejRoi.frompoints([[18, 18], [27, 18], [27, 27], [18, 27]], name="cell")
        cell.roitype = roifile.ROI_TYPE.POLYGON
        file.writestr("cell.roi", cell.tobytes())
    command("a.tif", "--stack", "movie", "--regions", "RoiSet.zip", "--baseline", "0:6")
    rows = list(csv.DictReader(Path("out/regions.csv").read_text().splitlines()))
    assert float(rows[8]["seconds"]) == 4
    assert abs(float(rows[8]["change"]) - 1) < 3 * float(rows[8]["change_std"]) < 0.2


def test_a_few_bad_pixels_in_a_gain_map_are_masked():
    gain = np.full((64, 64), 2.0)
    gain[5, 7], gain[40, 3], gain[9, 9] = 0, -1, np.nan
    np.save("a.npy", readings(cells(3, 12))), np.save("gain.npy", gain)
    said, result = command(
        "a.npy", "--model", "camera", "--gain", "gain.npy", "--offset", 100, "--read-noise", 1.5
    )
    assert flux(result, cells(3, 12)) == pytest.approx(1, abs=0.03), said


def test_two_samples_a_pixel_may_be_two_channels():
    data = draw(np.stack([SMALL, SMALL.T], -1)).astype("u1")
    tifffile.imwrite(
        "a.tif",
        data,
        photometric="minisblack",
        planarconfig="contig",
        extrasamples=[0],
        metadata=None,
    )
    said, result = command("a.tif")
    assert result is not None, said
    assert result.mean.numel() == data.size


@pytest.mark.parametrize(
    ("factor", "most", "advice"), [(4, None, "--gain 4"), (255, 1, "binomial")]
)
def test_scaled_counts_get_the_right_advice(factor, most, advice):
    Image.fromarray((factor * draw(cells(0.3, 1)).clip(0, most)).astype("u1")).save("a.png")
    assert advice in command("a.png")[0]


def test_a_colour_photograph_comes_back_in_colour():
    truth = np.stack([SMALL, SMALL.T, 18 - SMALL], -1)
    Image.fromarray(draw(truth).astype("u1")).save("a.png")
    said, result = command("a.png")
    assert result is not None, said
    assert result.mean.numel() == truth.size


def test_two_fainter_beads_are_not_part_of_the_psf():
    beads = np.zeros((41, 41))
    beads[20, 20], beads[6, 31], beads[33, 12] = 1, 0.3, 0.2
    np.save("a.npy", observe(cells(80, 300), gaussian(1.3)))
    tifffile.imwrite(
        "psf.tif", draw(2e5 * ndimage.gaussian_filter(beads, 1.3, mode="constant")).astype("u2")
    )
    said, result = command("a.npy", "--psf", "psf.tif")
    assert "bead" in said or error(result, cells(80, 300)) < 0.12


def test_channels_last_are_not_added_up_as_frames():
    np.save("a.npy", np.random.default_rng(0).poisson([6, 2], (36, 48, 2)))
    said, result = command("a.npy", "--stack", "sum")
    assert "channel" in said or {36, 48} <= set(result.mean.shape)


def test_a_region_may_be_all_but_a_shape():
    Path("a.reg").write_text("# Region file format: CIAO version 1.0\n!box(16.5,16.5,10,10)\n")
    assert float(ps.Regions("a.reg")(torch.ones(32, 32)).sum()) == 32**2 - 100


@pytest.mark.parametrize("period", [2, 3])
def test_interleaved_planes_are_named_and_a_moving_scene_is_not(period):
    mixed = draw(np.stack([np.rot90(SMALL, k % period) for k in range(18)]))
    assert f"every {period}," in " ".join(ps.Poisson(mixed, axes="tyx").cautions())
    moving = draw(np.stack([np.roll(SMALL, k, 1) for k in range(18)]))
    assert not ps.Poisson(moving, axes="tyx").cautions()


def test_a_rolling_sum_of_counts_is_named():
    sums = draw(MOVIE).cumsum(0)
    assert "rolling" in " ".join(ps.Poisson(sums[4:] - sums[:-4], axes="tyx").cautions())


def test_a_source_that_varies_is_told_from_other_scenes_and_from_none():
    def cause(*scenes):
        return run(ps.Joint([counted(x, seed=k) for k, x in enumerate(scenes)])).details["fit"][
            "cause"
        ]

    scene = cells(3, 12)
    assert cause(scene, scene + 40 * (np.hypot(ROW - 50, COLUMN - 12) < 3)) == "variable"
    assert cause(scene, scene.T[::-1]) == "scenes"
    assert cause(scene, scene) is None


def test_a_noisy_pixel_gets_its_own_read_noise_and_a_flashing_one_does_not():
    truth = np.stack([SCENE] * 24)
    truth[::5, 40, 40] += 300
    frames = readings(truth)
    frames[:, 3, 60] += np.random.default_rng(1).normal(0, 30, 24).round()
    noise = ps.calibrate(frames).read_noise
    assert np.argwhere(noise > np.median(noise)).tolist() == [[3, 60]]
    assert noise[3, 60] == pytest.approx(15, rel=0.5)


def test_a_photomultipliers_dark_peak_gives_its_offset():
    known = {"gain": 300, "offset": 80, "read_noise": 0.05, "excess": 1.3}
    found = ps.calibrate(
        ps.Camera.simulate(np.stack([1 + SCENE / 20] * 8), seed=0, **known).round()
    )
    assert abs(found.offset - 80) < 3 * found.offset_error < 15


def test_a_position_of_an_ome_set_and_its_interval():
    images = "".join(
        f'<Image ID="Image:{k}"><Pixels ID="Pixels:{k}" DimensionOrder="XYCZT" Type="uint8" '
        'SizeX="8" '
        'SizeY="6" SizeZ="1" SizeC="1" SizeT="1" TimeIncrement="40" TimeIncrementUnit="ms">'
        '<TiffData IFD="0" PlaneCount="1">'
        f'<UUID FileName="{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        "</Pixels></Image>"
        for k in range(2)
    )
    for k in range(2):
        text = f'<?xml version="1.0"?><OME UUID="urn:uuid:{k}">{images}</OME>'
        tifffile.imwrite(f"{k}.ome.tif", np.full((6, 8), k, "u1"), description=text, metadata=None)
    assert [load(f"{k}.ome.tif").array.max() for k in range(2)] == [0, 1]
    assert load("1.ome.tif").interval == 0.04


def test_a_cut_off_psf_gets_its_wings_back():
    whole = (1 + (np.hypot(*np.mgrid[-60:61, -60:61]) / 2) ** 2) ** -1.5
    said, blur = attempt(ps.make_blur, whole[48:73, 48:73], wings=True)
    assert "continued" in said
    assert np.abs(blur.psf.numpy() - whole / whole.sum()).sum() < 0.03  # 0.25 if it is cut off


def test_an_interrupted_adapt_keeps_its_best_weights(monkeypatch):
    from photonsample.training import adapting

    errors = iter([np.full(9, 2.0), np.ones(9)])
    monkeypatch.setattr(adapting, "squared_errors", lambda *_: next(errors))
    monkeypatch.setattr(adapting.Adaptation, "loss", lambda _: signal.default_int_handler(2, None))
    np.save("a.npy", draw(3 * SHAPES))
    said, status = adapt("a.npy")
    assert (status, "best weights, at 3.0 db" in said) == (130, True)
    assert ps.Learned("w.safetensors").looped


def test_a_movies_offset_is_not_misled_by_warm_pixels():
    warm = 12.0 * (np.random.default_rng(3).random(SCENE.shape) < 0.03)
    found = ps.calibrate(readings(np.stack([3 + SCENE / 4] * 40), offset=100 + warm, read_noise=1))
    assert abs(found.offset - 100 - warm.mean()) < 3 * found.offset_error < 5
