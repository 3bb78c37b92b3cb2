import csv

import numpy as np
import pytest
import regions as astropy_regions
import torch
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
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
        ("image\nblob(1,2,3)", "line 2 .*not a region.*blob"),
        ("circle(1,2,3) circle(4,5,6)", "nothing between"),
        ("circle(1,2)", "does not take 2 numbers"),
        ("circle(1,2,-3)", "negative"),
        ("linear\ncircle(1,2,3)", "line 1"),
        ("image", "no region"),
    ],
)
def test_a_region_that_cannot_be_used_is_an_error(text, message, tmp_path):
    (tmp_path / "a.reg").write_text(text)
    with pytest.raises(ValueError, match=message):
        ps.Regions(tmp_path / "a.reg")


SHAPES = [
    "circle({x},{y},{a})",
    "ellipse({x},{y},{a},{b},{angle})",
    "box({x},{y},{a},{b},{angle})",
    "annulus({x},{y},{b},{a})",
    "ellipse({x},{y},{b},{b},{a},{a},{angle})",
]


@given(st.sampled_from(SHAPES), st.integers(0, 1000), st.sampled_from(["image", "fk5", "icrs"]))
def test_shapes_agree_with_astropys_regions(tmp_path_factory, shape, seed, frame):
    folder, rng = tmp_path_factory.mktemp("regions"), np.random.default_rng(seed)
    header = fits.Header(CARDS | {"CROTA2": rng.uniform(0, 360), "RADESYS": "ICRS"})
    fits.writeto(folder / "a.fits", IMAGE.numpy(), header)
    (x, y), unit = rng.uniform(5, 15, 2), '"' * (frame != "image")
    if unit:
        centre = WCS(header).pixel_to_world(x, y).transform_to(frame).spherical
        x, y = centre.lon.deg, centre.lat.deg
    a, b = (f"{rng.uniform(*ends)}{unit}" for ends in ((5, 9), (2, 5)))
    text = f"{frame}\n" + shape.format(x=x, y=y, a=a, b=b, angle=rng.uniform(0, 360))
    (folder / "a.reg").write_text(text)
    (theirs,) = astropy_regions.Regions.parse(text, format="ds9")
    theirs = theirs.to_pixel(WCS(header)) if unit else theirs
    inside = theirs.contains(astropy_regions.PixCoord(*np.indices(IMAGE.shape)[::-1]))
    ours = ps.Regions(folder / "a.reg", folder / "a.fits").members(tuple(IMAGE.shape))[0]
    assert len(np.setxor1d(ours, np.flatnonzero(inside))) <= 1


@pytest.mark.parametrize(
    ("text", "areas"),
    [
        ("panda(100,100,0,360,4,0,60,2)", [np.pi * 225] * 4 + [np.pi * 675] * 4),
        ("epanda(100,100,0,180,1,20,10,60,30,1,30)", [np.pi * 800]),
        ("bpanda(100,100,0,360,1,20,10,60,30,1,30)", [1600]),
        ("diamond(100,100,80,40)", [1600]),
        ("rectangle(50,60,90,100)", [1600]),
        ("polygon(50,50,150,50,50,100)", [2500]),
        ("sector(100,100,0,90)*cir(100,100,50)", [np.pi * 625]),
        ("circle 100 100 30 # text='a # b'", [np.pi * 900]),
        ("(box(50,50,40,40)|box(150,50,40,40))&!box(100,40,200,20)", [1600]),
        ("# composite(1,1,0) || composite=1\nbox(50,50,40,40) ||\nbox(99,99,40,40)", [3200]),
        (
            "# Region file format: CIAO\nbox(50,50,40,40)\n-box(50,50,20,20)\nbox(50,50,10,10)",
            [1200, 100],
        ),
    ],
)
def test_further_shapes_have_their_area(text, areas, tmp_path):
    (tmp_path / "a.reg").write_text(text)
    assert ps.Regions(tmp_path / "a.reg").members((200, 200))[1] == pytest.approx(areas, rel=0.05)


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


def test_an_angle_is_measured_in_the_regions_own_frame(tmp_path):
    fits.writeto(tmp_path / "a.fits", IMAGE.numpy(), fits.Header(CARDS))
    wcs = WCS(fits.Header(CARDS))
    centre = wcs.pixel_to_world(10, 9).galactic
    (tmp_path / "a.reg").write_text(f'galactic;box({centre.l.deg},{centre.b.deg},16",2",90)')
    places = ps.Regions(tmp_path / "a.reg", tmp_path / "a.fits").members((20, 30))[0]
    inside = wcs.pixel_to_world(*np.unravel_index(places, (20, 30))[::-1]).galactic
    assert np.ptp(inside.b.arcsec) > 13 > 3 > np.ptp(inside.l.arcsec)
