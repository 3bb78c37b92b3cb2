"""Pointings, event lists, regions, channels and beads, as observers have them."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from astropy.wcs import WCS
from observing import attempt, cells, command, error, gaussian, observe

import photonsample as ps

QUICK = ("--prior", "sqrt-tv", "--gradients", 300)


def pointing(ra, dec, roll=0):
    """Of 48 x 48 pixels of 0.05 degrees."""
    wcs, (cos, sin) = WCS(naxis=2), (f(np.radians(roll)) for f in (np.cos, np.sin))
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [ra, dec], [24.5, 24.5]
    wcs.wcs.cdelt, wcs.wcs.pc = [-0.05, 0.05], [[cos, -sin], [sin, cos]]
    return wcs


def photons(wcs, sources, seed):
    """Where they fall in a pointing: 5,000 from each source, and 0.2 in each pixel from the sky."""
    rng, centres = np.random.default_rng(seed), wcs.wcs_world2pix(sources, 0)
    spots = [rng.normal(centre, 1, (rng.poisson(5000), 2)) for centre in centres]
    places = np.concatenate([*spots, rng.uniform(-0.5, 47.5, (460, 2))])
    return places[(np.abs(places - 23.5) < 24).all(1)]


def write_events(name, **columns):
    """Each column is its values, and then its format and keywords."""
    made = [fits.Column(key, array=array, **more) for key, (array, more) in columns.items()]
    fits.BinTableHDU.from_columns(made, name="EVENTS").writeto(name)


@pytest.mark.parametrize(("kind", "roll"), [("images", 0), ("images", 25), ("events", 0)])
def test_two_pointings_are_joined(kind, roll):
    """Each has its own tangent point, so north differs by a degree or two between their grids."""
    sources = [(150.9, 55.3), (148.9, 54.8), (152.8, 55.1)]  # in both, the first, the second
    for seed, wcs in enumerate([pointing(150, 55), pointing(151.8, 55.2, roll)]):
        x, y = photons(wcs, sources, seed).T
        if kind == "images":
            counts = np.histogram2d(y, x, 48, [(-0.5, 47.5)] * 2)[0]
            fits.writeto(f"{seed}.fits", counts.astype("i4"), wcs.to_header())
        else:
            (ra, dec), angle = wcs.wcs_pix2world(x, y, 0), {"format": "D", "unit": "deg"}
            write_events(f"{seed}.fits", RA=(ra, angle), DEC=(dec, angle))
    flags = ("--bin", 0.05) * (kind == "events")
    said, result = command("0.fits", "1.fits", "--psf", "gaussian:1", *flags, *QUICK)
    assert result is not None, said
    mean, header = fits.getdata("out/mean.fits", header=True)
    rows, columns = np.indices(mean.shape)
    for x, y in WCS(header).wcs_world2pix(sources, 0):
        near = mean * (np.hypot(columns - x, rows - y) < 4)
        assert near.sum() == pytest.approx(5000, rel=0.15)
        centre = [(near * along).sum() / near.sum() for along in (columns, rows)]
        assert centre == pytest.approx([x, y], abs=0.3)


@pytest.mark.parametrize("null", [0, -32768])
def test_events_with_null_coordinates_are_left_out(null):
    x, y = np.random.default_rng(0).integers(9, 73, (2, 5000))
    x[:200], y[:200] = null, null
    column = {"format": "I", "null": null}
    write_events("all.fits", X=(x, column), Y=(y, column))
    write_events("good.fits", X=(x[200:], column), Y=(y[200:], column))
    (said, image), (_, good) = (attempt(ps.read_image, n, bin=8) for n in ("all.fits", "good.fits"))
    assert image is not None, said
    assert (image.shape, image.sum()) == (good.shape, 4800)


def test_stray_events_do_not_decide_the_grid_unannounced():
    rng, angle = np.random.default_rng(0), {"format": "D", "unit": "deg"}
    ra = np.r_[rng.uniform(82.6, 84.6, 5000), 120.0, 60.3, 95.1]
    dec = np.r_[rng.uniform(21, 23, 5000), -10.0, 48.2, 60.5]
    write_events("a.fits", RA=(ra, angle), DEC=(dec, angle))
    said, image = attempt(ps.read_image, "a.fits", bin=0.05)
    named = re.search(r"stray|outl[iy]|\bfar\b|distant|isolated|empty", said)
    snug = image is not None and max(image.shape) < 80 and image.sum() > 4950
    assert named, said
    assert snug  # a field of 42 x 38 pixels became 1337 x 1048


Y, X = np.mgrid[1:65, 1:65]  # as region files count
RADIUS, ANGLE = np.hypot(X - 32.3, Y - 30.4), np.degrees(np.arctan2(Y - 30.4, X - 32.3)) % 360
ALONG, ACROSS = (RADIUS * f(np.radians(ANGLE - 30)) for f in (np.cos, np.sin))
DISC, HOLE, OTHER = "circle(32.3,30.4,12)", "circle(32.3,30.4,5)", "circle(54.3,52.4,6)"
RING, BOTH = (RADIUS > 5) & (RADIUS < 12), (RADIUS < 12) | (np.hypot(X - 54.3, Y - 52.4) < 6)
REGIONS = {
    "rotbox": ("rotbox(32.3,30.4,20,9,30)", (abs(ALONG) < 10) & (abs(ACROSS) < 4.5)),
    "box with no angle": ("box(32,30,11,5)", (abs(X - 32) < 5.5) & (abs(Y - 30) < 2.5)),
    "pie": ("pie(32.3,30.4,5,12,20,110)", RING & (ANGLE > 20) & (ANGLE < 110)),
    "field": ("field()", RADIUS >= 0),
    "field minus": (f"field()-{HOLE}", RADIUS > 5),
    "minus": (f"{DISC}-{HOLE}", RING),
    "and not": (f"{DISC}&!{HOLE}", RING),
    "times": (f"{DISC}*box(48,32,31,65,0)", (RADIUS < 12) & (X > 32)),
    "plus": (f"{DISC}+{OTHER}", BOTH),
    "minus with spaces": (f"{DISC} - {HOLE}", RING),
    "and not with spaces": (f"{DISC} & !{HOLE}", RING),
    "or with spaces": (f"{DISC} | {OTHER}", BOTH),
}


@pytest.mark.parametrize("name", REGIONS)
def test_a_region_as_ciao_writes_it(name):
    text, inside = REGIONS[name]
    Path("a.reg").write_text(f"# Region file format: CIAO version 1.0\n{text}\n")
    image = np.random.default_rng(0).uniform(1, 2, (64, 64))
    fluxes = ps.Regions("a.reg")(torch.from_numpy(image))
    assert float(fluxes.sum()) == pytest.approx(image[inside].sum(), abs=0.5)


def channels(count):
    """Last, and with 2, 20 and 6 photons a pixel."""
    return np.random.default_rng(0).poisson([2, 20, 6][:count], (32, 32, count)).astype("u2")


@pytest.mark.parametrize("count", [2, 3])
def test_channels_last_are_not_silently_a_volume(count):
    counts = channels(count)
    options = {"gradients": 300, "seed": 0, "progress": False}
    said, result = attempt(lambda: ps.reconstruct(ps.Poisson(counts), "sqrt-tv", **options))
    assert "if its last axis holds channels" in said
    assert result.mean.shape == counts.shape


@pytest.mark.parametrize(("name", "flags"), [("a.tif", ()), ("a.npy", ("--stack", "frames"))])
def test_the_command_notices_channels_last(name, flags):
    np.save("a.npy", channels(2))
    tifffile.imwrite("a.tif", channels(2), photometric="minisblack")
    said, result = command(name, *flags, "--prior", "sqrt-tv", "--gradients", 60)
    assert "taken for channels" in said
    assert result.prior == ["sqrt-tv"] * 2
    assert ps.read_image(f"out/mean{name[1:]}").mean((0, 1)) == pytest.approx([2, 20], rel=0.1)


def test_a_second_bead_in_a_psf_is_left_out_and_named():
    truth = cells(100, 200)
    np.save("data.npy", observe(truth, gaussian(1.5)))
    beads = gaussian(1.5, 41) + 0.6 * gaussian(1.5, 41, (9, 32))
    np.save("psf.npy", np.random.default_rng(0).poisson(50_000 * beads))
    said, result = command("data.npy", "--psf", "psf.npy", *QUICK)
    named = re.search(r"bead|(second|other|two|several|than one) (\w+ )?(peak|spot|source)", said)
    assert named
    assert error(result, truth) < 0.14
