"""Files that each format's library writes. None writes LIF, SDT or ND2: see each test."""

import sys
from types import SimpleNamespace

import mrcfile
import nd2
import nibabel
import numpy as np
import ptufile
import pytest
import zarr
from observing import write_lif
from pylibCZIrw import czi
from sdtfile import sdtfile

from photonsample.io import load, save

STACK = np.random.default_rng(0).integers(0, 9, (4, 7, 9)).astype("u2")


def write_czi(path):
    with czi.create_czi(str(path)) as file:
        for z, plane in enumerate(STACK):
            file.write(plane[..., None], plane={"Z": z})
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=5e-7)


def write_mrc(path):
    mrcfile.write(path, STACK, voxel_size=(1000, 1000, 5000))


def write_nifti(path):
    image = nibabel.Nifti1Image(STACK.T, np.diag([0.1, 0.1, 0.5, 1]))
    image.header.set_xyzt_units("micron")
    image.to_filename(path)


def write_zarr(version):
    def write(path):
        group = zarr.open_group(path, mode="w", zarr_format=version)
        group["0"], group["1"] = STACK, STACK[:, ::2, ::2]
        scale = [{"type": "scale", "scale": [500, 0.1, 0.1]}]
        units = {"z": "nanometer", "y": "micrometer", "x": "micrometer"}
        axes = [{"name": name, "unit": unit} for name, unit in units.items()]
        levels = [{"path": name, "coordinateTransformations": scale} for name in "01"]
        about = {"multiscales": [{"axes": axes, "datasets": levels}]}
        group.attrs.update(about if version == 2 else {"ome": about})

    return write


VOLUMES = {
    "a.czi": write_czi,
    "a.mrc": write_mrc,
    "a.nii": write_nifti,
    "a.nii.gz": write_nifti,
    "2.zarr": write_zarr(2),
    "3.ome.zarr": write_zarr(3),
    "a.lif": lambda path: write_lif(path, STACK, (3, 2, 1), (5e-7, 1e-7, 1e-7)),
}


@pytest.mark.parametrize("name", VOLUMES)
def test_a_volume_and_its_outputs_have_the_values_and_the_voxel_size(name, tmp_path):
    VOLUMES[name](tmp_path / name)
    source = load((tmp_path / name).rename(tmp_path / "unnamed"))
    save(tmp_path / f"mean{source.suffix}", STACK.astype("f4"), source)
    for image in (source, load(tmp_path / f"mean{source.suffix}")):
        np.testing.assert_array_equal(image.array, STACK)
        assert (image.axes, image.unit) == ("ZYX", "µm")
        assert image.spacing("ZYX") == pytest.approx((0.5, 0.1, 0.1))


@pytest.mark.parametrize("name", [name for name in VOLUMES if "zarr" not in name] + ["a.ptu"])
def test_a_truncated_file_is_refused(name, tmp_path):
    (VOLUMES | {"a.ptu": write_ptu})[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(ValueError, match="truncated"):
        load(path)


def write_ptu(path):
    delays = np.stack([STACK // 2, STACK - STACK // 2], -1)
    ptufile.imwrite(path, delays[..., None, :], 1e-8, 1e-9, pixel_resolution=0.1)


def test_ptu_photons_are_added_over_their_delays(tmp_path):
    write_ptu(tmp_path / "a.ptu")
    image = load(tmp_path / "a.ptu")
    np.testing.assert_array_equal(image.array, STACK)
    assert (image.axes, image.spacing("YX")) == ("TYX", pytest.approx((0.1, 0.1)))


def test_sdt_photons_are_added_over_their_delays(tmp_path):
    """Put together here, from sdtfile's own record types."""
    head, measure, block = (
        np.zeros((), kind)
        for kind in (sdtfile.FILE_HEADER, sdtfile.MEASURE_INFO, sdtfile.BLOCK_HEADER)
    )
    info = b"*IDENTIFICATION\r\n  ID : SPC Setup & Data File\r\n*END\r\n"
    ends = np.cumsum([head.nbytes, len(info), measure.nbytes, block.nbytes])
    values = {
        "revision": 15,
        "header_valid": 0x5555,
        "info_offs": ends[0],
        "info_length": len(info),
    }
    values |= {"meas_desc_block_offs": ends[1], "meas_desc_block_length": measure.nbytes}
    values |= {"no_of_meas_desc_blocks": 1, "data_block_offs": ends[2], "no_of_data_blocks": 1}
    values |= {"adc_re": 4, "scan_x": 9, "scan_y": 7, "tac_r": 1, "tac_g": 1}
    values |= {"data_offs": ends[3], "block_length": STACK.nbytes, "block_type": 0x61}
    for record in (head, measure, block):
        for name in set(record.dtype.names) & set(values):
            record[name] = values[name]
    parts = [
        head.tobytes(),
        info,
        measure.tobytes(),
        block.tobytes(),
        STACK.transpose(1, 2, 0).tobytes(),
    ]
    (tmp_path / "a.sdt").write_bytes(b"".join(parts))
    np.testing.assert_array_equal(load(tmp_path / "a.sdt").array, STACK.sum(0))


def test_nd2_axes_and_sizes_are_passed_on(tmp_path, monkeypatch):
    """Only our side is tested, against a stand-in for the library's file."""

    class File(SimpleNamespace):
        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

    known = {"shape": STACK.shape, "sizes": dict(zip("ZYX", STACK.shape, strict=True))}
    known |= {
        "asarray": lambda: STACK,
        "voxel_size": lambda: (0.1, 0.2, 0.5),
    }
    assert all(hasattr(nd2.ND2File, name) for name in known)
    monkeypatch.setattr(nd2, "ND2File", lambda path: File(**known))
    (tmp_path / "a").write_bytes(b"\xda\xce\xbe\x0a")
    assert load(tmp_path / "a").spacing("ZYX") == (0.5, 0.2, 0.1)


def test_a_missing_reader_is_named(tmp_path, monkeypatch):
    write_mrc(tmp_path / "a.mrc")
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(ValueError, match="needs the package mrcfile"):
        load(tmp_path / "a.mrc")
