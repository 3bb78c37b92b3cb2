import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from problems import DATA, error, filaments, scene

import photonsample as ps
from photonsample.instrument.optics import gaussian

KNOWN = {"gain": 2.5, "offset": 100, "read_noise": 1.0}
COUNTS = ps.Poisson.simulate(scene(), seed=0).numpy()


def sky(step, x=0.0, y=0.0, shape=(32, 32), **cards):
    """A header whose field is centred x and y steps of 1e-4 degrees from one direction."""
    header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80, "CRVAL2": 20}
    for axis, (n, at, sign) in enumerate([(shape[1], x, -1), (shape[0], y, 1)], 1):
        header |= {f"CDELT{axis}": sign * step * 1e-4, f"CRPIX{axis}": (n + 1) / 2 - at / step}
    return fits.Header(header | cards)


def star(name, step, x=0.0, y=0.0, **cards):
    """A source at (3, 2) steps from that direction, under a Gaussian of 2 steps."""
    header = sky(step, x, y, **cards)
    rows, columns = (np.indices((32, 32)) - 15.5) * step
    light = np.exp(-((columns + x - 3) ** 2 + (rows + y - 2) ** 2) / 8)
    rate = 3000 * light / light.sum() + 0.1 * step**2
    fits.writeto(name, np.random.default_rng(int(step)).poisson(rate), header)


def test_a_camera_needs_no_more_than_its_name(command):
    truth = 8 * filaments((128, 128))
    np.save(
        "a.npy", ps.Camera.simulate(ps.make_blur("gaussian:1.3")(truth), seed=0, **KNOWN).round()
    )
    said, _ = command("a.npy")
    assert "run: photonsample reconstruct a.npy --model camera" in said
    said, result = command("a.npy --model camera")
    assert "Gain 2." in said
    assert result.details["camera"]["gain"] == pytest.approx(2.5, rel=0.08)
    assert "camera" in json.loads(Path("out/summary.json").read_text())["details"]


@pytest.mark.parametrize("change", [-1, 0.5])
def test_readings_given_as_counts_get_the_command_to_run(command, change):
    np.save("my data.npy", COUNTS + change)
    said, result = command("'my data.npy'")
    assert "photonsample reconstruct 'my data.npy' --model camera" in said
    assert result is None


def test_summed_camera_frames_with_dark_frames(command):
    truth = scene((48, 48), 1.5)
    np.save("a.npy", ps.Camera.simulate(np.stack([truth] * 16), seed=0, **KNOWN))
    np.save("dark.npy", ps.Camera.simulate(np.zeros((20, 48, 48)), seed=1, **KNOWN))
    _, result = command("a.npy --stack sum --dark dark.npy --gradients 1500")
    assert result.details["camera"]["read_noise"] == pytest.approx(1, rel=0.06)
    assert error(result.mean, 16 * truth) < 0.15
    assert result.details["fit"]["ok"]


def test_each_channel_has_its_own_gain_and_psf(command):
    truth = ps.make_blur("gaussian:1.3")(10 * filaments((96, 96)))
    channels = [ps.Camera.simulate(truth, seed=g, **KNOWN | {"gain": g}) for g in (2, 6)]
    tifffile.imwrite("a.tif", np.float32(channels), imagej=True, metadata={"axes": "CYX"})
    np.save("psfs.npy", [gaussian([1, 1]), np.roll(gaussian([1, 1]), 1, 0)])
    frames = command("a.tif --model camera --psf psfs.npy")[1].details["frames"]
    assert [one["camera"]["gain"] for one in frames] == pytest.approx([2, 6], rel=0.12)
    assert [one["psf"]["shift"][0] for one in frames] == pytest.approx([0, 1])
    frames = command("a.tif --model camera --psf gaussian:1+airy:3 --channels 1")[1].details[
        "frames"
    ]
    assert [one["psf"]["formula"] for one in frames] == ["airy:3"]


def test_a_volumes_psf_is_resampled_by_its_voxel_size(command):
    def write(name, array, z, across):
        about = {"axes": "ZYX", "spacing": z, "unit": "um"}
        tifffile.imwrite(
            name, np.float32(array), imagej=True, resolution=[1 / across] * 2, metadata=about
        )

    truth, blur = np.full((12, 24, 24), 0.2), ps.Blur(gaussian([1, 1.5, 1.5]), "reflect")
    truth[6, 12, 12] = 3000
    write("a.tif", ps.Poisson.simulate(truth, blur, seed=0), 0.3, 0.1)
    write("psf.tif", np.pad(gaussian([3, 3, 3]), 4) * 1e7 + 50, 0.1, 0.05)
    said, result = command("a.tif --psf psf.tif --prior log-tv", quick=False)
    assert all(word in said for word in ("pedestal", "resampled", "0.3 × 0.1 × 0.1 µm"))
    assert result.mean[6, 12, 12] == pytest.approx(3000, rel=0.1)
    assert command("a.tif --psf confocal:na=1.2,wavelength=520")[1].details["psf"]["formula"]


def test_a_saturated_frame_makes_a_sum_a_lower_bound(command):
    frames = ps.Poisson.simulate(np.stack([scene(level=20)] * 4), seed=0).numpy()
    np.save("a.npy", frames.clip(0, 45))
    said, result = command("a.npy --stack sum")
    assert result.details["saturated"] == (frames >= 45).any(0).sum()
    assert "saturated" in said
    assert "saturated" not in command("a.npy --stack sum --saturation inf")[1].details


def test_a_spectrum_in_one_column(command):
    truth = np.full(128, 2.0)
    truth[50] = 2000
    np.savetxt("a.txt", ps.Poisson.simulate(truth, ps.Blur(gaussian([2])), seed=0), "%d")
    np.save("psf.npy", gaussian([2]))
    assert command("a.txt --psf psf.npy", quick=False)[1].mean.max() > 1200


def test_the_width_is_fitted_on_request(command):
    star("a.fits", 1)
    said, result = command("a.fits --psf gaussian:auto")
    assert result.details["psf"]["sigma"] == pytest.approx(2, rel=0.05)
    assert "±" in said


def test_fits_images_are_lined_up_by_their_wcs(command):
    star("coarse.fits", 2, 5.3, -4.6)
    star("fine.fits", 1, -7, 3)
    _, result = command(
        "coarse.fits fine.fits --psf gaussian:1 --psf gaussian:2 --prior log-tv", False
    )
    mean, header = fits.getdata("out/mean.fits", header=True)
    assert mean.shape == (64, 64)
    bright = np.where(mean > 20, mean, 0)
    row, column = (np.indices(mean.shape) * bright).sum((1, 2)) / bright.sum()
    found = WCS(header).pixel_to_world(column, row)
    assert found.separation(WCS(sky(1)).pixel_to_world(18.5, 17.5)).deg < 0.15e-4
    assert bright.sum() == pytest.approx(3000, rel=0.06)
    assert result.details["fit"]["ok"]


def test_plain_arrays_take_shifts_and_a_finer_grid(command):
    np.save("a.npy", COUNTS)
    assert "pixel for pixel" in command("a.npy a.npy")[0]
    _, result = command("a.npy a.npy --shift 0,0 --shift=-0.5,1.5 --upsample 2")
    assert result.mean.shape == (49, 43)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.fits far.fits", "does not overlap"),
        ("a.fits opposite.fits", "does not overlap"),
        ("a.fits a.npy", "Only some"),
        ("a.npy b.npy", "--shift"),
        ("a.npy a.npy --psf airy:2 --psf airy:2 --psf airy:2", "3 times, for 2 files"),
        ("a.npy --model poisson --read-noise 1", "for --model camera"),
        ("a.npy --model camera --clip-negative", "as they are"),
        ("a.npy --model camera --gain 1 --dark b.npy", "dark must be"),
        ("a.npy --model geometric --saturation 5", "counts and cameras"),
        ("a.npy --gain a.npy", "for --model camera"),
        ("a.npy --recentre", "that is a file"),
        ("a.npy --psf widefield:na=1.4,wavelength=520", "--spacing"),
        ("a.npy --psf confocal:1.4 --spacing .1,.1", "na=1.4"),
        ("a.npy --psf airy:2+airy:3", "2 PSFs, for 1"),
        ("a.npy --channels 0", "needs an axis C"),
        ("a.npy --interval 90", "between 0 and 1"),
        ("a.npy --regions b.npy", "labels have shape"),
        ("a.npy --bin 2", "for event lists"),
    ],
)
def test_a_wrong_combination_gets_one_line_before_anything_runs(command, line, message):
    star("a.fits", 1)
    fits.writeto("far.fits", COUNTS, sky(1, 100))
    fits.writeto("opposite.fits", COUNTS, sky(1, CRVAL1=260, CRVAL2=-20))
    np.save("a.npy", COUNTS)
    np.save("b.npy", COUNTS.T)
    said, result = command(line)
    assert message in said
    assert (result, len(said.splitlines()), Path("out").exists()) == (None, 1, False)


def test_a_first_release_checkpoint_of_frames_resumes_with_its_psf_as_it_was(command):
    shutil.copy(DATA / "checkpoint-v1-frames.npz", "c")
    np.save("a.npy", np.arange(128).reshape(2, 8, 8) % 7 + 1)
    np.save("psf.npy", np.pad([[8.0]], 3) + 1)
    _, result = command("a.npy --stack frames --psf psf.npy --checkpoint c --prior sqrt-tv")
    assert result.details["frames"][1]["floor"] == pytest.approx(0.04, rel=0.02)
