"""Frames as detectors and their software leave them, and what a run says about itself."""

import re

import numpy as np
import pytest
from observing import cells, command, gaussian, observe, readings, run
from problems import DATA
from scipy import ndimage

import photonsample as ps

Y, X = np.mgrid[:96, :96]  # a gain needs about this many pixels
SCENE = 1 + 80 * (np.sin(Y / 15) * np.sin(X / 12)).clip(0) ** 2
QUICK = ("--prior", "sqrt-tv", "--gradients", 300)
KNOWN = ("--gain", 2, "--offset", 100, "--read-noise", 1.5)


def camera(frame, *flags):
    np.save("a.npy", frame.astype("u2"))
    return command("a.npy", "--model", "camera", *flags)


def flux(result, truth, where=...):
    """As a share of the true flux, or NaN if there is no result."""
    return float(result.mean.numpy()[where].sum() / truth[where].sum()) if result else np.nan


def test_an_offset_of_32768_does_not_change_the_gain():
    """Signed readings that were saved as unsigned."""
    frame = readings(SCENE, offset=32768).astype("u2")
    assert ps.calibrate(frame).gain == pytest.approx(2, rel=0.2)
    assert flux(camera(frame, *QUICK)[1], SCENE) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("flags", [(), KNOWN], ids=["estimated", "given"])
def test_a_border_filled_with_zeros_is_not_data(flags):
    """As deskewing or registration leaves it. A camera with an offset of 100 never reads 0."""
    filled = (X < 16) | (Y >= 90)
    _, result = camera(np.where(filled, 0, readings(SCENE)), *flags, *QUICK)
    assert flux(result, SCENE, ~filled) == pytest.approx(1, abs=0.2)


def test_a_border_filled_with_zeros_does_not_end_the_run():
    truth = cells(3, 30)
    frame = readings(truth, offset=1000)
    frame[:, :16] = 0
    said, result = camera(frame, "--gain", 2, "--offset", 1000, "--read-noise", 1.5)
    assert result is not None, said
    assert flux(result, truth, frame > 0) == pytest.approx(1, abs=0.05)


def test_a_dropped_line_does_not_dim_a_cameras_whole_image():
    truth = cells(20, 20)
    frame = readings(truth)
    frame[30] = 0
    _, result = camera(frame, *KNOWN)
    assert flux(result, truth, np.arange(64) != 30) == pytest.approx(1, abs=0.03)


def test_a_dropped_line_in_counts_is_left_out_and_named():
    truth = cells(200, 400)
    counts = observe(truth, gaussian(2))
    counts[30] = 0
    np.save("a.npy", counts)
    said, result = command("a.npy", "--psf", "gaussian:2")
    named = re.search(r"\b(row|line)s?\b", said)
    beside = flux(result, truth, [28, 29, 31, 32])
    assert named
    assert beside == pytest.approx(1, abs=0.1)


def test_readings_clipped_at_zero_are_upper_bounds():
    """The offset was set too low, so the converter cut off the lower half of the noise."""
    truth = cells(0.6, 5)
    frame = readings(truth, gain=4, offset=0, read_noise=2.5).clip(0)
    said, result = camera(frame, "--gain", 4, "--offset", 0, "--read-noise", 2.5, *QUICK)
    assert "clipped" in said
    assert flux(result, truth) == pytest.approx(1, abs=0.12)
    low, high = re.search(r"between (\S+) and (\S+)\. ", repr(ps.calibrate(frame))).groups()
    assert float(low) < 4 < float(high)


@pytest.mark.parametrize("repeats", [1, 8])
def test_interpolated_frames_give_the_gain(repeats):
    """Motion correction by parts of a pixel smooths the noise that the gain is measured from."""
    frames = readings(np.stack([SCENE] * repeats))
    shifts = [(0.2, -0.1), *np.random.default_rng(0).uniform(-0.5, 0.5, (repeats - 1, 2))]
    pairs = zip(frames, shifts, strict=True)
    found = ps.calibrate(
        np.rint([ndimage.shift(*p, order=1, mode="reflect") for p in pairs]).squeeze()
    )
    assert found.gain == pytest.approx(2, rel=0.2)
    assert found.correlation[-2] > 0.1


@pytest.mark.parametrize(
    "flags", [("--stack", "volume"), ("--stack", "frames"), ("--stack", "movie")]
)
def test_a_stack_with_a_huge_offset_a_border_and_a_dropped_line(flags):
    truth = np.stack([SCENE] * 4)
    frames = readings(truth, offset=32768)
    frames[..., :12], frames[2, 40] = 0, 0
    said, result = camera(frames, *flags)
    assert "count as missing" in said
    assert flux(result, truth, frames > 0) == pytest.approx(1, abs=0.1)


def test_a_dropped_frame_is_missing_from_a_sum_and_a_volume():
    frames = readings(np.stack([SCENE] * 6))
    frames[3] = 0
    said, result = camera(frames, "--stack", "volume", *KNOWN)
    assert "frame 3" in said
    assert result.mean[3].sum() / SCENE.sum() == pytest.approx(1, abs=0.15)
    assert flux(camera(frames, "--stack", "sum", *KNOWN)[1], 6 * SCENE) == pytest.approx(
        1, abs=0.02
    )


def test_tiles_leave_out_a_border_and_a_dropped_line():
    truth = np.tile(SCENE, (1, 3))
    frame = readings(truth, offset=32768)
    frame[:, :20], frame[50] = 0, 0
    said, result = camera(frame, "--tile", 96)
    assert (result.details["tiles"]["count"], "count as missing" in said) == (3, True)
    assert flux(result, truth, frame > 0) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("level", [0.003, 0.1, 3, 300])
@pytest.mark.parametrize("width", [0, 1.5])
@pytest.mark.parametrize(
    "scene", [cells(0, 1), SCENE - 1, 1.0 * (X > 40), 1.0 * (X % 30 + Y % 30 == 9)]
)
def test_true_zeros_are_neither_missing_nor_clipped(scene, width, level):
    blur = ps.Blur(gaussian(width), "reflect") if width else None
    counts = ps.Poisson.simulate(level * scene / scene.mean(), blur, seed=0)
    known = {"gain": 3, "offset": 0, "read_noise": 0}
    for data in (ps.Poisson(counts, blur), ps.Camera(3 * counts, blur, **known)):
        assert not data.about().keys() & {"missing", "clipped"}


def test_the_papers_own_experiment_does_not_blame_its_psf():
    paper = np.load(DATA / "reference/poisson.npz")
    blur = ps.Blur(paper["psf"], "periodic")  # the very blur that made the data
    result = run(ps.Poisson(paper["data"], blur, floor=float(paper["floor"])), ps.TV(5.65))
    assert not [text for text in result.warnings if "PSF" in text]


def test_a_log_file_is_not_flooded_by_progress_bars(capfd):
    blur = ps.Blur(gaussian(1.5), "reflect")
    ps.reconstruct(ps.Poisson(observe(cells(1, 10), gaussian(1.5)), blur), seed=0)
    written = capfd.readouterr().err
    assert written.count("\r") == 0
    assert len(written) < 2000
