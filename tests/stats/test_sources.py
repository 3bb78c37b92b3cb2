"""Point sources, against the truth and against Cramér and Rao's bound."""

import csv
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from observing import command, draw, gaussian, readings, sky, star

import photonsample as ps

BLUR = ps.Blur(gaussian(1.5), "reflect")


def test_errors_are_those_of_the_best_possible_fit():
    places = np.mgrid[16:160:32, 16:160:32].reshape(2, -1).T + np.random.default_rng(0).random(
        (25, 2)
    )
    rows = ps.find_sources(
        ps.Poisson(draw(4 + sum(star(*at, 300, 1.5, 160) for at in places)), BLUR)
    )
    assert len(rows) == 25
    unit = star(24, 24, 1, 1.5)
    assert np.mean([row["std"] for row in rows]) == pytest.approx(
        (unit**2 / (4 + 300 * unit)).sum() ** -0.5, rel=0.05
    )
    errors = [(row["flux"] - 300) / row["std"] for row in rows]
    for row in rows:
        gaps = places - (row["y"], row["x"])
        errors += list(gaps[np.hypot(*gaps.T).argmin()] / row["position_std"])
    assert np.mean(np.square(errors)) == pytest.approx(1, abs=4 * (2 / 75) ** 0.5)


def test_a_close_pair_is_split_and_a_galaxy_is_no_source():
    rate = 1 + star(12, 12, 2000, 1.5, 96) + star(14, 14, 1000, 1.5, 96) + star(60, 60, 2e4, 8, 96)
    rows = ps.find_sources(ps.Poisson(draw(rate), BLUR))
    assert [
        abs(row["flux"] - flux) < 4 * row["std"]
        for row, flux in zip(rows, (2000, 1000), strict=True)
    ] == [True] * 2


def test_several_observations_know_more_than_each():
    coarse = draw(3 + star(20.3, 30.6, 200, 1.5), 1).reshape(24, 2, 24, 2).sum((1, 3))
    parts = [
        ps.Camera(
            readings(1 + star(20.3, 30.6, 200, 1.5)), BLUR, gain=2, offset=100, read_noise=1.5
        ),
        ps.Poisson(coarse, ps.Bin(2) @ BLUR),
    ]
    (both,), *each = map(ps.find_sources, [ps.Joint(parts), *parts])
    assert both["std"] == pytest.approx(sum(one["std"] ** -2 for (one,) in each) ** -0.5, rel=0.1)
    assert np.hypot(both["y"] - 20.3, both["x"] - 30.6) < 4 * both["position_std"]


def test_what_cannot_be_searched():
    with pytest.raises(ValueError, match="needs the PSF"):
        ps.find_sources(ps.Poisson(draw(np.ones((16, 16)))))
    with pytest.raises(ValueError, match="flat images"):
        ps.find_sources(ps.Poisson(draw(np.ones((8, 16, 16))), BLUR))


def test_the_commands_files_put_a_source_on_the_sky(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("a.fits", draw(5 + star(20, 30, 400, 1.5)), sky())
    command("a.fits", "--psf", "gaussian:1.5", "--sources")
    (row,) = csv.DictReader(Path("out/sources.csv").read_text().splitlines())
    assert WCS(sky()).world_to_pixel_values(float(row["ra"]), float(row["dec"])) == pytest.approx(
        (30, 20), abs=0.5
    )
    places, _ = ps.Regions("out/sources.reg", like="a.fits").members((48, 48))
    assert np.mean(np.divmod(places, 48), 1) == pytest.approx((20, 30), abs=0.5)
    command("a.fits", "--psf", "gaussian:1.5", "--sources", 100)
    assert Path("out/sources.csv").read_text().split() == [
        "y,x,position_std,flux,std,significance,ra,dec"
    ]
