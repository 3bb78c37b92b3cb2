"""Ordinary files that invite a silent misread, or a refusal for the wrong reason."""

import gzip
import logging
import pickle
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import photonsample as ps
from photonsample.io import load, save

STACK = np.random.default_rng(0).integers(0, 200, (5, 7, 9)).astype("u2")
IMAGE = STACK[0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@given(st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"]), st.integers(0, 99))
def test_every_integer_type_of_fits_is_exact(tmp_path_factory, dtype, seed):
    limits, path = np.iinfo(dtype), tmp_path_factory.mktemp("f") / "a.fits"
    values = np.random.default_rng(seed).integers(limits.min, limits.max, (2, 3), dtype, True)
    values[0, 0] = 3
    fits.writeto(path, values)
    assert ps.read_image(path).tolist() == values.tolist()


@pytest.mark.parametrize("options", [{"metadata": None}, {}, {"imagej": True}, {"ome": True}])
def test_a_stack_that_is_cut_anywhere_is_whole_or_refused_with_logging_off(options, tmp_path):
    if options == {"metadata": None}:
        with tifffile.TiffWriter("a.tif") as writer:
            for frame in STACK:
                writer.write(frame, contiguous=False, **options)
    else:
        tifffile.imwrite("a.tif", STACK, **options)
    data, refused = (tmp_path / "a.tif").read_bytes(), 0
    logging.disable()
    try:
        for size in range(8, len(data), 16):
            (tmp_path / "b.tif").write_bytes(data[:size])
            try:
                np.testing.assert_array_equal(ps.read_image("b.tif"), STACK)
            except ValueError:
                refused += 1
    finally:
        logging.disable(logging.NOTSET)
    assert refused > 40


@pytest.mark.parametrize(
    ("dtype", "name", "fill"),
    [("u2", "_FillValue", 65535), ("f4", "missing_value", -999.9), ("i2", "_FillValue", -1)],
)
def test_fill_values_are_missing_and_packing_is_undone(dtype, name, fill):
    with h5py.File("a.nc", "w") as file:
        file["x"] = np.where(np.eye(7, 9), fill, IMAGE.astype(float)).astype(dtype)
        file["x"].attrs.update({name: fill, "scale_factor": 2})
    np.testing.assert_array_equal(ps.read_image("a.nc"), np.where(np.eye(7, 9), np.nan, 2 * IMAGE))


def test_a_tiffs_no_data_value():
    tifffile.imwrite("a.tif", IMAGE, extratags=[(42113, "s", 0, str(IMAGE[0, 0]), True)])
    np.testing.assert_array_equal(np.isnan(ps.read_image("a.tif")), IMAGE[0, 0] == IMAGE)


XYZ = {"CTYPE1": "X", "CTYPE2": "Y", "CTYPE3": "Z"}
MICRONS = {f"CUNIT{i}": "um" for i in (1, 2, 3)}


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -0.1, "CDELT2": 0.1, "CDELT3": 0.5},
        {"CD1_1": 0.06, "CD1_2": -0.08, "CD2_1": 0.08, "CD2_2": 0.06, "CD3_3": 0.5},
        {"PC1_1": 0.1, "PC2_2": 0.1, "PC3_3": 0.5},
        {"CDELT1": 0.1, "CDELT2": 0.1, "CDELT3": 0.1, "PC3_3": 5},
        {"CDELT1": 0.1, "CDELT2": 0.1, "CDELT3": 500, "CUNIT3": "nm"},
    ],
)
def test_voxel_sizes_of_fits(cards):
    fits.writeto("a.fits", STACK, fits.Header(XYZ | MICRONS | cards))
    assert load("a.fits").spacing("ZYX") == pytest.approx((0.5, 0.1, 0.1))


@pytest.mark.parametrize(
    ("resolution", "about"),
    [
        ((10, 10), {"unit": "micron", "spacing": 0.5}),
        ((10, 10), {"unit": "\\u00B5m", "spacing": 500, "zunit": "nm"}),
        ((10, 0.01), {"unit": "um", "yunit": "nm", "spacing": -0.5}),
        ((1e5, 1e5), {"unit": "cm", "spacing": 5e-5}),
        (None, {"PhysicalSizeZ": 5000, "PhysicalSizeZUnit": "Å"}),
        (None, {"PhysicalSizeZ": 5e-5, "PhysicalSizeZUnit": "cm"}),
    ],
)
def test_voxel_sizes_of_tiff_are_read_and_kept(resolution, about, tmp_path):
    options = {"imagej": True, "resolution": resolution} if resolution else {"ome": True}
    across = {} if resolution else {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite("a.tif", STACK, metadata={"axes": "ZYX"} | about | across, **options)
    save(tmp_path / "b.tif", STACK.astype("f4"), load("a.tif"))
    for name in ("a.tif", "b.tif"):
        assert load(name).spacing("ZYX") == pytest.approx((0.5, 0.1, 0.1))


@pytest.mark.parametrize("name", ["data", "data.img", "data.tif", "data.csv"])
@pytest.mark.parametrize(
    "write",
    [
        lambda path: fits.writeto(path, IMAGE),
        lambda path: fits.writeto(path.with_name("z.fits.gz"), IMAGE),
        lambda path: tifffile.imwrite(path, IMAGE),
        lambda path: Image.fromarray(IMAGE).save(path, "png"),
        lambda path: np.save(path.with_name("z.npy"), IMAGE),
        lambda path: np.savez(path.with_name("z.npz"), IMAGE),
        lambda path: scipy.io.savemat(path.with_name("z.mat"), {"x": IMAGE}),
    ],
)
def test_a_format_is_known_by_its_first_bytes(name, write, tmp_path):
    write(tmp_path / "z")
    next(tmp_path.iterdir()).rename(name)
    np.testing.assert_array_equal(ps.read_image(name), IMAGE)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\xff\xd8\xff\xe0 jfif", "a JPEG"),
        (pickle.dumps(IMAGE), "a pickle"),
        (gzip.compress(b"1 2 3", mtime=0), "gzip"),
        (b"<!DOCTYPE html>", "a web page"),
        (bytes(range(200)), "first bytes"),
    ],
)
def test_a_refusal_names_the_true_cause(content, cause, tmp_path):
    (tmp_path / "a.raw").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        ps.read_image("a.raw")


def test_hdf5_links_are_followed(tmp_path):
    with h5py.File("frames.h5", "w") as file:
        file["data"] = IMAGE
    with h5py.File("a.h5", "w") as file:
        file["entry/detector/data"] = h5py.ExternalLink("frames.h5", "/data")
        file["entry/plot/counts"] = h5py.SoftLink("/entry/detector/data")
        file["entry/loop"] = h5py.SoftLink("/entry")
    for name in ("a.h5", "a.h5:/entry/plot/counts"):
        np.testing.assert_array_equal(ps.read_image(name), IMAGE)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(ValueError, match=r"links to frames\.h5, which is missing"):
        ps.read_image("a.h5")


def test_a_missing_filter_is_named_with_its_package():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=IMAGE, **hdf5plugin.Bitshuffle())
    code = "import sys, photonsample as ps; {} print(ps.read_image('a.h5').sum())"
    found, lacking = (
        subprocess.run([sys.executable, "-c", code.format(line)], capture_output=True, text=True)
        for line in ("", "sys.modules['hdf5plugin'] = None;")
    )
    assert int(found.stdout) == IMAGE.sum()
    assert "filter 32008 (bitshuffle). The package hdf5plugin" in lacking.stderr


@pytest.mark.parametrize("text", [",1,7\n,3,4\n", "1,7,\n3,4,\n"])
def test_an_empty_column_is_never_dropped_silently(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.warns(UserWarning, match="dropped 1 empty column"):
        assert ps.read_image("a.csv").tolist() == [[1, 7], [3, 4]]


def test_outputs_keep_an_inherited_wcs_and_its_distortion_tables(tmp_path):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [80, -5], [-0.1, 0.1]
    table = np.linspace(0, 1, 16, dtype="f4").reshape(4, 4)
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(table, (1, 1), (1, 1), (3, 3))
    hdus = wcs.to_fits()
    hdus.insert(1, fits.ImageHDU(IMAGE, fits.Header({"INHERIT": True})))
    hdus.writeto("a.fits")
    save(tmp_path / "b.fits", IMAGE.astype("f4"), load("a.fits"))
    with fits.open("b.fits") as file:
        written = WCS(file[0].header, file).all_pix2world(3, 4, 0)
    np.testing.assert_allclose(written, wcs.all_pix2world(3, 4, 0))
    assert not np.allclose(written, wcs.wcs_pix2world(3, 4, 0))
