import csv

import numpy as np
import pytest
import torch
from astropy.io import fits
from problems import filaments, gaussian, quiet

import photonsample as ps
from photonsample.report.regions import write_table

IMAGE = torch.rand(20, 30, generator=torch.Generator().manual_seed(0))
CARDS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80, "CRVAL2": 0, "CRPIX1": 11}
CARDS |= {"CRPIX2": 8, "CDELT1": -1 / 3600, "CDELT2": 1 / 3600}
CARDS |= {"LTM1_1": 0.5, "LTM2_2": 0.5, "LTV1": -100, "LTV2": -50}


def test_labels_add_up_their_pixels():
    labels = np.random.default_rng(0).choice([0, 3, 70], (20, 30))
    regions = ps.Regions(labels)
    assert regions.names == [3, 70]
    np.testing.assert_allclose(regions(IMAGE), [IMAGE[labels == k].sum() for k in (3, 70)], 1e-6)
    np.testing.assert_allclose(regions(IMAGE.expand(4, 20, 30)), 4 * regions(IMAGE), 1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "image\ncircle(11,8,3.2) # text={a; b}\n-box(12,8,1,1,0)",
        'fk5;circle(05:20:00,0:00:00,3.2") # text={a; b}\nimage;-circle(12,8,0.5)',
        "# Region file format: DS9\r\ncircle(222,116,6.4) # text={a; b}\r\n-circle(224,116,1)",
    ],
)
def test_ds9_regions_in_image_sky_and_physical_coordinates(text, tmp_path):
    fits.writeto(tmp_path / "a.fits", IMAGE.numpy(), fits.Header(CARDS))
    (tmp_path / "r.txt").write_text(text)
    regions = ps.Regions(tmp_path / "r.txt", tmp_path / "a.fits")
    rows, columns = np.indices(IMAGE.shape)
    inside = np.hypot(rows - 7, columns - 10) < 3.2
    inside[7, 11] = False
    assert regions.names == ["a; b"]
    assert regions(IMAGE).item() == pytest.approx(IMAGE[inside].sum().item())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fk5\ncircle(1,2,3)", "sky coordinates"),
        ("image\npanda(1,2,0,9,2,1,2,1)", "not a region"),
        ("image", "no region"),
    ],
)
def test_a_region_that_cannot_be_used_is_an_error(text, message, tmp_path):
    (tmp_path / "a.reg").write_text(text)
    with pytest.raises(ValueError, match=message):
        ps.Regions(tmp_path / "a.reg")


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    plain, risky = ["3C 273", 'a,"b"', "Sgr A*"], ["=1+1", "@x", "-2", "+x", "1E5", "1-2", "MARCH1"]
    write_table(tmp_path / "a.csv", [{"region": name, "flux": -1.5} for name in plain + risky])
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row["region"] for row in rows] == plain + [f"'{name}" for name in risky]
    assert rows[0]["flux"] == "-1.5"


@pytest.mark.parametrize("prior", ["auto", "auto-tv"])
def test_intervals_hold_the_truth_for_most_of_256_regions(prior):
    truth, blur = 5 * filaments((128, 128)) + 2 * filaments((128, 128), 1), gaussian(1.2)
    regions = ps.Regions(np.kron(np.arange(256).reshape(16, 16) + 1, np.ones((8, 8))))
    likelihood = ps.Poisson(ps.Poisson.simulate(truth, blur, seed=0), blur)
    table = regions.table(quiet(likelihood, prior, track={"regions": regions}))
    held = [
        row["low"] <= flux <= row["high"]
        for row, flux in zip(table, regions(torch.tensor(truth)), strict=True)
    ]
    assert 0.84 <= np.mean(held) <= 0.96
