import os
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import photonsample as ps
from photonsample.io import Binning, load

pytestmark = pytest.mark.filterwarnings("ignore:Counted")
RNG = np.random.default_rng(0)
X, Y, ENERGY = (
    RNG.uniform(100.5, 140.5, 3000),
    RNG.uniform(60.5, 80.5, 3000),
    RNG.uniform(200, 9000, 3000),
)
SYSTEM = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 0.01, "CRVAL2": 30})
SYSTEM.wcs.crpix, SYSTEM.wcs.cdelt = [120, 70], [-0.01, 0.01]
SKY = SYSTEM.pixel_to_world(X - 1, Y - 1)


def write(path, kind):
    columns = [fits.Column("energy", "D", "eV", array=ENERGY)]
    for i, (name, values) in enumerate({"x": X, "y": Y}.items() if kind == "pixels" else ()):
        about = SYSTEM.wcs
        frame = {"coord_type": about.ctype[i], "coord_inc": about.cdelt[i]}
        frame |= {"coord_ref_point": about.crpix[i], "coord_ref_value": about.crval[i]}
        columns.append(fits.Column(name, "D", array=values, **frame))
    for name, values in {"RA": SKY.ra.deg, "DEC": SKY.dec.deg}.items() if kind == "angles" else ():
        columns.append(fits.Column(name, "D", "deg", array=values))
    fits.BinTableHDU.from_columns(columns, name="EVENTS").writeto(path)
    return path


def histogram(header, shape, sky=SKY):
    x, y = WCS(header).world_to_pixel(sky)
    return np.histogram2d(y, x, [np.arange(n + 1) - 0.5 for n in shape])[0]


def test_by_pixel_size_within_an_energy_range(tmp_path):
    inside = (ENERGY >= 500) & (ENERGY < 7000)
    expected = np.histogram2d(Y[inside], X[inside], (5, 10), [(60.5, 80.5), (100.5, 140.5)])[0]
    for energy in ("500:7000", "0.5keV:7 keV"):
        found = ps.read_image(write(tmp_path / f"{len(energy)}", "pixels"), bin=4, energy=energy)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(("kind", "size"), [("pixels", 3), ("angles", 0.03)])
def test_the_new_wcs_puts_every_event_in_its_pixel(kind, size, tmp_path):
    image = load(write(tmp_path / "a.fits", kind), binning=Binning(size))
    assert image.array.sum() == 3000
    np.testing.assert_array_equal(
        image.array, histogram(image.metadata["header"], image.array.shape)
    )


@pytest.mark.parametrize("kind", ["pixels", "angles"])
def test_onto_a_galactic_grid(kind, tmp_path):
    centre = SkyCoord(0.01, 30, unit="deg").galactic
    cards = {
        "CTYPE1": "GLON-TAN",
        "CTYPE2": "GLAT-TAN",
        "CRVAL1": centre.l.deg,
        "CRVAL2": centre.b.deg,
    }
    header = fits.Header(cards | {"CDELT1": -0.02, "CDELT2": 0.02, "CRPIX1": 6, "CRPIX2": 5})
    fits.writeto(tmp_path / "grid.fits", np.ones((9, 12)), header)
    found = ps.read_image(write(tmp_path / "a.fits", kind), bin=tmp_path / "grid.fits")
    np.testing.assert_array_equal(found, histogram(header, (9, 12)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "3000 events. Give --bin"),
        ({"bin": 1, "energy": "1m:2m"}, "LOW:HIGH"),
        ({"bin": 1e-5}, "limit"),
    ],
)
def test_mistakes(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ps.read_image(write(tmp_path / "a.fits", "pixels"), **options)


@pytest.mark.skipif("FERMI" not in os.environ, reason="FERMI names the folder of gammapy's files")
def test_fermi_events_against_numpy():
    folder = Path(os.environ["FERMI"])
    events = fits.getdata(folder / "events.fits.gz")
    longitude = (events["L"].astype(float) + 180) % 360 - 180
    expected = np.histogram2d(
        events["B"].astype(float), -longitude, (200, 400), [(-5, 5), (-10, 10)]
    )
    found = ps.read_image(folder / "events.fits.gz", bin=folder / "counts.fits.gz")
    np.testing.assert_array_equal(found, expected[0])
