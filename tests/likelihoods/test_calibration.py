import re

import numpy as np
import pytest
from common import scenes
from problems import filaments, quiet, scene
from scipy import ndimage

import photonsample as ps

TRUE = {"gain": 2.5, "offset": 100.0, "read_noise": 1.2}
SCENES = {
    "filaments": lambda: filaments((256, 256)),
    "cells": lambda: scenes.cells(256, 0),
    "stars": lambda: scenes.stars(256, 0),
    "photograph": lambda: scenes.photograph("astronaut", 256),
    "volume": lambda: filaments((16, 64, 64)),
}


def readings(image, seed=0, **changes):
    image = ndimage.gaussian_filter(image, 1.3)
    return ps.Camera.simulate(5 * image / image.mean(), seed=seed, **TRUE | changes).round().numpy()


@pytest.mark.parametrize("name", SCENES)
def test_one_frame_gives_the_gain_and_roughly_the_rest(name):
    found = ps.calibrate(readings(SCENES[name]()))
    assert found.gain == pytest.approx(2.5, rel=0.05)
    assert found.offset == pytest.approx(100, abs=0.4 * 2.5)
    assert found.read_noise == pytest.approx(1.2, abs=0.2)
    assert not found.warnings
    assert "barely tell the offset from read noise" in repr(found)


@pytest.mark.parametrize("given", [["gain"], ["offset"], ["read_noise"], ["offset", "read_noise"]])
def test_what_is_given_is_kept_and_helps(given):
    found = ps.calibrate(readings(SCENES["cells"]()), **{name: TRUE[name] for name in given})
    for name, value in TRUE.items():
        tolerance = 0 if name in given else {"gain": 0.1, "offset": 0.5, "read_noise": 0.1}[name]
        assert getattr(found, name) == pytest.approx(value, abs=tolerance)


def test_an_emccds_gain_is_half_the_slope():
    data = readings(SCENES["cells"](), gain=30, read_noise=0.2, excess=2)
    assert ps.calibrate(data, excess=2).gain == pytest.approx(30, rel=0.05)


def test_repeats_see_past_detail_that_one_frame_takes_for_noise():
    rough = 8 * np.random.default_rng(0).gamma(4, 0.25, (128, 128)) * scene((128, 128), 1)
    frames = ps.Camera.simulate(np.stack([rough] * 6), seed=0, **TRUE).numpy()
    assert ps.calibrate(frames).gain == pytest.approx(2.5, rel=0.05)
    sharp = ps.Camera.simulate(8 * scenes.stars(256, 0) ** 2, seed=0, **TRUE)
    assert ps.calibrate(sharp).gain == pytest.approx(2.5, rel=0.05)
    said = repr(
        ps.calibrate(
            ps.Camera.simulate(5 * scenes.cells(256, 0) * np.tile(rough, (2, 2)), seed=0, **TRUE)
        )
    )
    low, high = re.search(r"as fine as a pixel.*between (\S+) and (\S+)\. ", said).groups()
    assert float(low) < 2.5 < float(high)


def test_dark_frames_give_maps_only_where_pixels_differ():
    rng, image = np.random.default_rng(0), scene((64, 64))
    offset = 100 + 4 * rng.normal(size=(64, 64))
    dark = ps.Camera.simulate(np.zeros((40, 64, 64)), seed=1, **TRUE | {"offset": offset})
    found = ps.calibrate(readings(image, offset=offset), dark)
    assert np.std(found.offset - offset) == pytest.approx(3 / 40**0.5, rel=0.1)
    assert found.gain == pytest.approx(2.5, rel=0.12)
    assert found.read_noise * found.gain == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("taps", [[[0, 0.85, 0.15]], np.outer([1, 2, 1], [1, 2, 1]) / 16])
def test_correlated_noise_gives_the_gain_of_large_sums_or_its_range(taps):
    data = readings(SCENES["cells"](), read_noise=0.3)
    found, taps = ps.calibrate(ndimage.convolve(data, taps)), np.array(taps)
    if doubt := re.search(
        r"between (\S+) and (\S+)\. ", repr(found)
    ):  # cells as fine as the filter
        assert float(doubt[1]) < 2.5 < float(doubt[2])
    else:
        assert found.gain == pytest.approx(2.5, rel=0.15)
    along = (taps[:, 1:] * taps[:, :-1]).sum() / (taps**2).sum()
    assert found.correlation[1] == pytest.approx(along, abs=0.07)


def test_noise_that_does_not_grow_with_the_light_still_gives_honest_error_bars():
    truth = 40 + 60 * ndimage.gaussian_filter(scenes.cells(128, 0), 1)
    camera = ps.Camera(np.rint(truth + np.random.default_rng(0).normal(0, 8, truth.shape)))
    with pytest.warns(UserWarning, match="unit is not a photon"):
        result = quiet(camera)
    gain, offset = camera.calibration.gain, camera.calibration.offset
    off = gain * result.mean.numpy() + offset - truth
    assert off.std() < 8 / 3
    assert np.mean(abs(off) < 1.645 * gain * result.std.numpy()) > 0.85


def test_a_calibration_that_the_residual_contradicts_is_named():
    data = readings(SCENES["cells"]())
    with pytest.warns(UserWarning, match="gain, read noise or excess noise is wrong"):
        quiet(ps.Camera(data, **TRUE | {"gain": 8.0}))


def test_an_even_field_needs_help_or_says_what_it_assumed():
    data = readings(np.ones((256, 256)), read_noise=0.1)
    assert ps.calibrate(data, offset=100).gain == pytest.approx(2.5, rel=0.03)
    assert "skew" in ps.calibrate(data).warnings[0]
    with pytest.raises(ValueError, match="too even"):
        ps.calibrate(np.random.default_rng(0).normal(100, 3, (64, 64)))
