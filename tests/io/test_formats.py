import gzip
import io
import struct
import zipfile
import zlib

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

import photonsample as ps
from photonsample.io import load, save

IMAGE = np.random.default_rng(0).integers(0, 200, (7, 9))
STACK = np.stack([IMAGE, IMAGE + 1, IMAGE * 2, IMAGE + 3, IMAGE + 5]).astype("u2")
RGB = np.stack([IMAGE] * 3, -1)


def extension(hdu):
    return lambda path: fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path)


def scaled_fits(path):
    hdu = fits.PrimaryHDU(IMAGE.astype(float))
    hdu.scale("int16", bscale=0.5, bzero=100)
    hdu.writeto(path)


def hdf5(path, array=IMAGE):
    with h5py.File(path, "w") as file:
        file["scan/counts"], file["scan/seconds"], file["note"] = array, 2.0, "text"


def tiff(dtype, array=IMAGE, **options):
    return lambda path: tifffile.imwrite(path, array.astype(dtype), **options)


WRITERS = {
    "a.fits": lambda path: fits.writeto(path, IMAGE.astype(">i4")),
    "A.FIT": lambda path: fits.writeto(path, IMAGE.astype("f4")),
    "a.fits.gz": lambda path: fits.writeto(path, IMAGE),
    "unsigned.fits": lambda path: fits.writeto(path, IMAGE.astype("u2")),
    "scaled.fits": scaled_fits,
    "extension.fits": extension(fits.ImageHDU(IMAGE)),
    "tiles.fits.fz": extension(fits.CompImageHDU(IMAGE.astype("u2"))),
    "axes.fits": lambda path: fits.writeto(path, IMAGE[None, None]),
    "8.tif": tiff("u1"),
    "16.TIFF": tiff("u2", byteorder=">"),
    "32.tif": tiff("u4"),
    "float.tif": tiff("f4"),
    "lzw.tif": tiff("u2", compression="lzw"),
    "imagej.tif": tiff("u2", IMAGE[None], imagej=True),
    "a.ome.tif": tiff("u2", IMAGE[None], metadata={"axes": "ZYX"}),
    "rgb.tif": tiff("u1", RGB),
    "8.png": lambda path: Image.fromarray(IMAGE.astype("u1")).save(path),
    "16.PNG": lambda path: Image.fromarray(IMAGE.astype("u2")).save(path),
    "rgba.png": lambda path: Image.fromarray(IMAGE.astype("u1")).convert("RGBA").save(path),
    "palette.png": lambda path: Image.fromarray(IMAGE.astype("u1")).convert("P").save(path),
    "rgb16.png": lambda path: path.write_bytes(imagecodecs.png_encode(RGB.astype("u2"))),
    "a.npy": lambda path: np.save(path, np.asfortranarray(IMAGE.astype(">u2"))),
    "a.npz": lambda path: np.savez_compressed(path, counts=IMAGE, gain=2.0),
    "a.mat": lambda path: scipy.io.savemat(path, {"counts": IMAGE, "gain": 2, "note": "text"}),
    "7.3.mat": lambda path: hdf5(path, IMAGE.T),
    "a.h5": hdf5,
    "a.txt": lambda path: np.savetxt(path, IMAGE),
    "a.CSV": lambda path: np.savetxt(path, IMAGE, "%d", ","),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_reads_to_the_same_array_and_writes_back(name, tmp_path):
    WRITERS[name](tmp_path / name)
    array = ps.read_image(tmp_path / name)
    np.testing.assert_array_equal(array, IMAGE)
    assert array.dtype.isnative
    like, mean = load(tmp_path / name), (IMAGE / 7).astype("f4")
    save(tmp_path / f"mean{like.suffix}", mean, like)
    np.testing.assert_array_equal(ps.read_image(tmp_path / f"mean{like.suffix}").astype("f4"), mean)


@pytest.mark.parametrize("name", [n for n in WRITERS if not n.endswith((".txt", ".CSV"))])
@pytest.mark.parametrize("share", [0, 0.1, 0.5])
def test_empty_and_truncated_files_are_named(name, share, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    data = path.read_bytes()
    # An OME description fills most of its file, and FITS pads its blocks.
    size = 2900 if share == 0.5 and len(data) == 5760 else int(share * min(len(data), 600))
    path.write_bytes(data[:size])
    with pytest.raises(ValueError, match=f"Cannot read .*{name}"):
        ps.read_image(path)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"metadata": None}, {"ome": True}])
def test_a_truncated_stack_is_not_read_as_a_shorter_one(options, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:600])
    with pytest.raises(ValueError, match="truncated"):
        ps.read_image(tmp_path / "a.tif")


def two_hdus(path):
    hdus = [
        fits.PrimaryHDU(),
        fits.ImageHDU(IMAGE + 1, name="ERR"),
        fits.ImageHDU(IMAGE, name="SCI"),
    ]
    fits.HDUList(hdus).writeto(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.fits", two_hdus),
        ("a.npz", lambda path: np.savez(path, ERR=IMAGE + 1, SCI=IMAGE)),
        ("a.mat", lambda path: scipy.io.savemat(path, {"ERR": IMAGE + 1, "SCI": IMAGE})),
    ],
)
def test_several_arrays_are_listed_and_can_be_picked(name, write, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=r"'ERR' \(7, 9\), 'SCI' \(7, 9\).*adding :ERR"):
        ps.read_image(tmp_path / name)
    for arguments in (
        [tmp_path / name, "SCI"],
        [f"{tmp_path / name}:SCI"],
        [f"{tmp_path / name}[SCI]"],
    ):
        np.testing.assert_array_equal(ps.read_image(*arguments), IMAGE)


@pytest.mark.parametrize(
    ("options", "stack", "spacing"),
    [
        ({"photometric": "minisblack"}, "Q", None),
        ({"imagej": True, "metadata": {"axes": "ZYX"}}, "Q", None),
        ({"imagej": True, "metadata": {"axes": "TYX"}}, "T", None),
        (
            {
                "imagej": True,
                "resolution": (10, 10),
                "metadata": {"axes": "ZYX", "spacing": 0.3, "unit": "um"},
            },
            "Z",
            (0.3, 0.1, 0.1),
        ),
        ({"ome": True, "metadata": {"axes": "CYX"}}, "C", None),
        (
            {
                "ome": True,
                "metadata": {
                    "axes": "ZYX",
                    "PhysicalSizeX": 0.1,
                    "PhysicalSizeY": 0.1,
                    "PhysicalSizeZ": 300,
                    "PhysicalSizeZUnit": "nm",
                },
            },
            "Z",
            (0.3, 0.1, 0.1),
        ),
    ],
)
def test_tiff_stacks_keep_their_kind_and_voxel_size(options, stack, spacing, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    save(tmp_path / "b.tif", STACK.astype("f4"), load(tmp_path / "a.tif"))
    for image in (load(tmp_path / "a.tif"), load(tmp_path / "b.tif")):
        np.testing.assert_array_equal(image.array, STACK)
        assert (image.axes[0], image.spacing("ZYX")) == (stack, spacing and pytest.approx(spacing))


def test_appended_pages_and_matlab_stacks_have_frames_first(tmp_path):
    for frame in STACK:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    scipy.io.savemat(tmp_path / "a.mat", {"frames": np.moveaxis(STACK, 0, -1)})
    for name in ("a.tif", "a.mat"):
        np.testing.assert_array_equal(ps.read_image(tmp_path / name), STACK)


def test_fits_keeps_its_wcs_and_reads_blanks_as_nan(tmp_path):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [80, -5], [-0.1, 0.1]
    header = wcs.to_header()
    header["BLANK"] = int(IMAGE[0, 0])
    extension(fits.CompImageHDU(IMAGE.astype("i2"), header))(tmp_path / "a.fits")
    image = load(tmp_path / "a.fits")
    np.testing.assert_array_equal(np.isnan(image.array), IMAGE[0, 0] == IMAGE)
    save(tmp_path / "b.fits", IMAGE.astype("f4"), image)
    written = WCS(fits.getheader(tmp_path / "b.fits"))
    np.testing.assert_allclose(written.pixel_to_world_values(3, 4), wcs.pixel_to_world_values(3, 4))


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="object values"):
        ps.read_image(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.fits.gz", "a.h5", "a.png", "a.tif"])
def test_a_header_that_claims_too_much_is_refused(name, tmp_path):
    path, side, npy = tmp_path / name, 200_000, io.BytesIO()
    np.lib.format.write_array_header_1_0(
        npy, {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
    )
    if name == "a.npy":
        path.write_bytes(npy.getvalue())
    elif name == "a.npz":
        with zipfile.ZipFile(path, "w") as file:
            file.writestr("x.npy", npy.getvalue())
    elif name == "a.fits.gz":
        header = fits.PrimaryHDU(IMAGE).header
        header["NAXIS1"] = header["NAXIS2"] = side
        path.write_bytes(gzip.compress(header.tostring().encode()))
    elif name == "a.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("x", (side, side), "f8", chunks=True)
    elif name == "a.png":
        WRITERS["8.png"](path)
        data = bytearray(path.read_bytes())
        data[16:24] = struct.pack(">II", side, side)
        data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
        path.write_bytes(data)
    else:
        tifffile.imwrite(path, IMAGE.astype("u1"), metadata=None)
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(side)
    with pytest.raises(ValueError, match="over the limit"):
        ps.read_image(path)
