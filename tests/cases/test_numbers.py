"""Fluxes and sources, under an instrument that is not known exactly."""

import csv
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from observing import (
    COLUMN,
    DISC,
    ROW,
    SHAPES,
    cells,
    coded_mask,
    command,
    counted,
    draw,
    gaussian,
    measured,
    observe,
    readings,
    real,
    run,
    star,
    table,
)
from scipy import ndimage, sparse

import photonsample as ps

Y, X = np.mgrid[:48, :48]
APERTURE = np.hypot(Y - 24, X - 24) < 5
CAMERA = {"gain": 2.0, "offset": 100.0, "read_noise": 1.5}
RIDGE = 2 + 12 * np.exp(
    -0.5 * ((np.arange(64)[:, None] - 32 - 8 * np.sin(np.arange(64) / 9)) / 2.5) ** 2
)


def quarter_turn_scanner():
    views = []
    for angle in np.linspace(0, np.pi / 2, 20):
        place = ((ROW - 31.5) * np.cos(angle) + (COLUMN - 31.5) * np.sin(angle)).ravel() + 47.5
        views.append(sparse.csr_matrix((1 - np.abs(place - np.arange(96)[:, None])).clip(0)))
    return ps.Matrix(sparse.vstack(views).tocsr(), (64, 64))


def test_a_cosmic_ray_in_the_ring_does_not_hide_a_source():
    counts = draw(5 + star(24, 24, 400, 1.5))
    counts[24, 32] = 3000
    said, row = measured(ps.Poisson(counts), ps.Regions(APERTURE))
    named = re.search(r"\bring\b|\bground\b|\bhot\b", said)
    assert named or abs(row["net"] - 400) < 3 * row["net_std"]


def test_a_dead_column_through_a_star_is_in_its_error_bar():
    """With no PSF given. With one, the flux is right."""
    seen = X != 24
    counts = draw(5 + star(24, 24, 4000, 1)) * seen
    said, row = measured(ps.Poisson(counts, ps.Mask(seen)), ps.Regions(APERTURE))
    assert "mask" in said or abs(row["net"] - 4000) < 3 * row["net_std"]


def test_a_region_that_runs_off_the_image_is_named():
    Path("a.reg").write_text("image\ncircle(1,25,5)\n")
    said, row = measured(ps.Poisson(draw(2 + star(24, 0, 2000, 1.5))), ps.Regions("a.reg"))
    named = re.search(r"edge|outside|beyond|partly|off the", said)
    assert named or abs(row["net"] - 2000) < 3 * row["net_std"]


@pytest.mark.parametrize(("sigma", "height"), [(1.5, 100), (2.5, 30)])
def test_regions_that_outline_blurred_objects_hold_their_flux(sigma, height):
    """Labels from a segmentation: nine discs with a radius of 4 pixels."""
    labels = np.zeros((64, 64), int)
    for k in range(9):
        labels[np.hypot(ROW - 12 - 20 * (k // 3), COLUMN - 12 - 20 * (k % 3)) < 4] = k + 1
    truth, held = height * (0.1 + (labels > 0)), []
    for seed in range(3):
        result, rows = table(counted(truth, ps.Blur(gaussian(sigma), "reflect"), seed=seed), labels)
        held += [result.warnings or r["low"] <= truth[labels == 1].sum() <= r["high"] for r in rows]
    assert np.mean([bool(one) for one in held]) > 0.7


def test_a_star_in_the_ring_does_not_hide_an_outlines_step():
    plain, blur = 1 + 30.0 * DISC, ps.Blur(gaussian(1.8), "reflect")
    starred = plain + 2e4 * ((ROW == 22) & (COLUMN == 41))
    errors = [
        (row["flux"] - plain[DISC].sum()) / row["std"]
        for seed in range(4)
        for row in table(counted(starred, blur, seed=seed), 1 * DISC)[1]
    ]
    assert abs(np.mean(errors)) < 1.5  # three stds of the mean of four


@pytest.mark.parametrize(
    ("operator", "level"),
    [(coded_mask, 300), (quarter_turn_scanner, 5), (lambda: ps.Bin(4), 50)],
    ids=["coded-mask", "limited-angles", "bin-4"],
)
def test_a_regions_error_bar_allows_for_what_the_operator_loses(operator, level):
    truth = level * SHAPES
    result, (row,) = table(counted(truth, operator(), seed=1), DISC)
    stds = abs(row["flux"] - truth[DISC].sum()) / row["std"]
    assert stds < 4 or result.warnings


def test_a_guessed_offset_that_takes_most_of_the_light_is_a_warning():
    """A ground of 50 photons. The offset comes out as 195, which only `details` mentions."""
    y, x = np.mgrid[:96, :96]
    truth = 50 + 80 * (np.sin(y / 15) * np.sin(x / 12)).clip(0) ** 2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        likelihood = ps.Camera(ps.Camera.simulate(truth, seed=0, **CAMERA).round(), gain=2.0)
    result = run(likelihood)
    share = float(result.mean.sum()) / truth.sum()
    assert share == pytest.approx(1, abs=0.2) or result.warnings or caught


def test_a_linear_cameras_star_field_is_not_called_a_gamma_curve():
    alarms = 0
    for seed in range(6):
        stars = 3000.0 * (np.random.default_rng(seed).random((96, 96)) < 0.005)
        frame = ps.Camera.simulate(
            5 + ndimage.gaussian_filter(stars, 1.3), seed=seed, **CAMERA
        ).round()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            alarms += any("barely grows" in text for text in ps.calibrate(frame).warnings)
    assert alarms <= 1


@pytest.mark.parametrize("scale", [0.7, 1.25])
def test_an_unknown_background_is_found_and_is_in_the_error_bar(scale):
    truth, operator = cells(0.05, 4), ps.Blur(gaussian(1.5), "reflect")
    data = observe(truth, gaussian(1.5), scale * RIDGE)
    result = run(
        lambda scale: ps.Poisson(data, operator, scale * RIDGE), unknown={"scale": (1, 0.3)}
    )
    found, total = result.unknowns["scale"], result.estimate("flux")
    assert abs(found.mean - scale) < 3 * found.std < 0.3
    assert abs(total.mean - truth.sum()) < 3 * total.std


def test_what_the_data_cannot_tell_stays_in_the_error_bar():
    """An offset of 100 ± 6, under a bright ground: 3 photons a pixel."""
    truth = cells(40, 30)
    frame = readings(truth, offset=107)
    known = {"gain": 2, "read_noise": 1.5}
    result = run(
        lambda offset: ps.Camera(frame, offset=offset, **known), unknown={"offset": (100, 6)}
    )
    total = result.estimate("flux")
    assert abs(total.mean - truth.sum()) < 3 * total.std < 3 * 4 * truth.size


def test_the_command_takes_a_psfs_error():
    points = 4000.0 * (np.random.default_rng(0).random((64, 64)) < 0.004)
    np.save("a.npy", observe(1 + points, gaussian(1.6)))
    said, result = command("a.npy", "--psf", "gaussian:2", "--psf-error", 0.2)
    found = result.unknowns["psf_scale"]
    assert abs(found.mean - 0.8) < 3 * found.std < 0.15
    assert "does not fit" not in said


def test_real_calcium_transients_keep_their_height():
    """The dark readings lie about 80. The offset came out as -838, which halved the heights."""
    stored = np.load(real("calcium.npz"))
    results = [run(ps.Camera(stored["movie"], offset=given), movie=True) for given in (None, 80)]
    for label in (1, 2, 3):
        traces = (one.mean.numpy()[:, stored["labels"] == label].sum(1) for one in results)
        found, right = (trace.max() / np.median(trace) - 1 for trace in traces)
        assert found == pytest.approx(right, rel=0.15)


def test_a_psf_that_is_cut_off_makes_no_silent_halo():
    radius = np.hypot(*np.mgrid[-47:48, -47:48])
    whole = (1 + (radius / 2) ** 2) ** -1.5
    data = draw(0.02 + 120_000 * whole / whole.sum())
    cut, ring = whole[32:63, 32:63], (radius > 22) & (radius < 30)
    np.save("a.npy", data), np.save("psf.npy", cut)
    said, result = command("a.npy", "--psf", "psf.npy")
    assert (
        re.search(r"wings|cut off|truncat", said) or float(result.mean[ring].sum()) < 300
    )  # 26 are true


def test_sources_are_found_where_they_are():
    places, rng = [(20.3, 30.6), (60.0, 70.5), (64.5, 76.0), (75.2, 15.8)], np.random.default_rng(0)
    y, x = np.mgrid[:96, :96]
    spots = sum(
        80 * np.exp(-((y - a) ** 2 + (x - b) ** 2) / 4.5) / (4.5 * np.pi) for a, b in places
    )
    operator, ground = ps.Blur(gaussian(1.5), "reflect"), 0.2 + 0.01 * x  # which is not given
    found = ps.find_sources(ps.Poisson(rng.poisson(ground + spots), operator))
    assert len(found) == 4
    for a, b in places:
        row = min(found, key=lambda row: np.hypot(row["y"] - a, row["x"] - b))
        assert np.hypot(row["y"] - a, row["x"] - b) < 4 * row["position_std"] < 1.6
        assert abs(row["flux"] - 80) < 3.5 * row["std"] < 45
        assert row["significance"] > 6
    assert not any(ps.find_sources(ps.Poisson(rng.poisson(ground), operator)) for _ in range(10))


@pytest.mark.filterwarnings("ignore:The PSF's wings are cut off")
@pytest.mark.xfail(reason="it finds 11 of them", strict=True, raises=AssertionError)
def test_fermis_sources_are_found_blind():
    """The catalogue has 12 of these 19 above 5 stds. gammapy finds 14 of them, and 4 others."""
    counts, psf, exposure, background = (
        ps.read_image(real(f"fermi/{name}.fits.gz"))
        for name in ("counts", "psf", "exposure", "background")
    )
    found = ps.find_sources(
        ps.Poisson(counts, ps.Exposure(exposure) @ ps.make_blur(psf), background)
    )
    known = list(csv.DictReader((real("fermi/sources.csv")).read_text().splitlines()))
    pairs = [
        (a, b)
        for a in found
        for b in known
        if np.hypot(a["y"] - float(b["y"]), a["x"] - float(b["x"])) < 3
    ]
    assert len({b["name"] for _, b in pairs}) >= 12
    assert len(found) <= len(pairs) + 4
    assert np.median([a["flux"] / float(b["flux"]) for a, b in pairs]) == pytest.approx(1, abs=0.2)
