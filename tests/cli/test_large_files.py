import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from problems import filaments, quiet

import photonsample as ps
from photonsample import io
from photonsample.support import memory

COUNTS = ps.Poisson.simulate(3 * filaments((4, 12, 90)), seed=0).numpy().astype("u2")


def hdf5(name):
    with h5py.File(name, "w") as file:
        file.create_dataset("x", data=COUNTS[None], chunks=True, compression="gzip")


WRITERS = {
    "a.tif": lambda name: tifffile.imwrite(name, COUNTS, photometric="minisblack", byteorder=">"),
    "z.tif": lambda name: tifffile.imwrite(
        name, COUNTS, photometric="minisblack", compression="zlib"
    ),
    "pages.tif": lambda name: [tifffile.imwrite(name, page, append=True) for page in COUNTS],
    "a.fits": lambda name: fits.writeto(name, COUNTS),
    "a.fz": lambda name: fits.CompImageHDU(COUNTS).writeto(name),
    "a.h5": hdf5,
    "a.zarr": lambda name: zarr.save_array(name, COUNTS),
    "a.npy": lambda name: np.save(name, COUNTS),
}


EXPOSURE = np.linspace(1, 2, 90) * np.ones((12, 1))


@pytest.fixture(scope="module")
def expected():
    likelihood = ps.Poisson(
        COUNTS, ps.Exposure(EXPOSURE) @ ps.make_blur("gaussian:0.6,0.6,0.6"), axes="zyx"
    )
    return quiet(likelihood, "sqrt-tv", gradients=40, tile=30)


@pytest.mark.parametrize("name", WRITERS)
def test_tiles_read_from_a_file_are_those_cut_in_memory(command, name, expected):
    WRITERS[name](name)
    assert type(io.load(name, lazy=True).array) is not np.ndarray
    np.save("exposure.npy", EXPOSURE)
    _, result = command(
        f"{name} --stack volume --tile 30 --psf gaussian:0.6 --exposure exposure.npy"
        " --prior sqrt-tv"
    )
    np.testing.assert_allclose(result.mean, expected.mean, rtol=1e-3)
    np.testing.assert_array_equal(ps.read_image(next(Path("out").glob("mean.*"))), result.mean)
    assert len(os.listdir("out")) == 5


def test_a_cameras_channels_are_tiled_when_they_do_not_fit(command, monkeypatch):
    truth = ps.make_blur("gaussian:1.3")(8 * filaments((64, 400))).numpy()
    readings = [ps.Camera.simulate(truth, seed=g, gain=g, offset=50, read_noise=1) for g in (2, 5)]
    tifffile.imwrite("a.tif", np.float32(readings), imagej=True, metadata={"axes": "CYX"})
    np.save("labels.npy", np.ones((64, 400), "u1"))
    monkeypatch.setattr(memory, "available", lambda *_: 200 * truth.size)
    _, result = command("a.tif --model camera --offset 50 --regions labels.npy")
    assert result.details["tiles"]["count"] > 1
    gains = [one["camera"]["gain"] for one in result.details["frames"]]
    assert gains == pytest.approx([2, 5], rel=0.1)
    fluxes = np.loadtxt("out/regions.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(fluxes * gains, [2 * truth.sum(), 5 * truth.sum()], rtol=0.05)


def test_a_bad_value_anywhere_is_found_before_the_run(command):
    counts = np.ones((2, 4000))
    counts[1, -1] = -1
    np.save("a.npy", counts)
    said, _ = command("a.npy --tile 100")
    assert "negative" in said
    assert not Path("out").exists()
