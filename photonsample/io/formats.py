"""The formats, and how to tell which one a file has."""

import gzip
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import arrays, fits, hdf5, microscopes, png, text, tiff, volumes
from .image import Image, Request, Unreadable


class Format(NamedTuple):
    """`magic` matches a file's first bytes. With no writer of its own, outputs are TIFF."""

    suffixes: tuple[str, ...]
    magic: bytes | None
    read: Callable[[Path, Request], Image]
    write: Callable[[Path, np.ndarray, Image], None] | None = None


FORMATS = {
    "fits": Format(
        (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz", ".fz"),
        rb"SIMPLE  =",
        fits.read,
        fits.write,
    ),
    "tiff": Format((".tif", ".tiff", ".btf", ".lsm"), rb"II[*+]\0|MM\0[*+]", tiff.read, tiff.write),
    "png": Format((".png",), rb"\x89PNG", png.read),
    "npy": Format((".npy",), rb"\x93NUMPY", arrays.read_npy, arrays.write_npy),
    "npz": Format((".npz",), rb"PK\x03\x04.{26,300}\.npy", arrays.read_npz, arrays.write_npz),
    "mat": Format((".mat",), rb"MATLAB \d\.\d MAT", arrays.read_mat, arrays.write_mat),
    "hdf5": Format((".h5", ".hdf5", ".hdf", ".he5"), rb"(.{512})?\x89HDF", hdf5.read, hdf5.write),
    "czi": Format((".czi",), rb"ZISRAWFILE", microscopes.read_czi),
    "lif": Format((".lif",), rb"\x70\0\0\0.{4}\x2a.{4}<\0", microscopes.read_lif),
    "nd2": Format((".nd2",), rb"\xda\xce\xbe\x0a", microscopes.read_nd2),
    "ptu": Format((".ptu",), rb"PQTTTR\0", microscopes.read_ptu),
    "sdt": Format((".sdt",), rb".{42,64}\*IDENTIFICATION", microscopes.read_sdt),
    "mrc": Format(
        (".mrc", ".mrcs"), rb".{208}MAP[ \0][DA\x11]", volumes.read_mrc, volumes.write_mrc
    ),
    "nifti": Format(
        (".nii", ".nii.gz"), rb".{344}n\+1\0|.{4}n\+2\0", volumes.read_nifti, volumes.write_nifti
    ),
    "zarr": Format((".zarr",), None, volumes.read_zarr),
    "text": Format((".txt", ".csv", ".tsv", ".dat", ".asc"), None, text.read, text.write),
}
OTHERS = {
    rb"\xff\xd8\xff": "a JPEG, whose lossy compression has changed the counts. Use the raw data",
    rb"\x0e\x03\x13\x01": "HDF4. Convert it with h4toh5",
    rb"CDF[\x01\x02\x05]": "netCDF 3. Convert it with nccopy -k nc4",
    rb".{128}DICM": "DICOM. Convert it to NIfTI with dcm2niix",
    rb"PK\x03\x04.{26}(\[Content_Types|mimetype|_rels|xl/|docProps)|\xd0\xcf\x11\xe0": (
        "a spreadsheet or another Office file. Save it as CSV"
    ),
    rb"\x80[\x02-\x05].*\x94": "a pickle, which could run code. Save it with numpy.save",
    rb"version https://git-lfs": "only a Git LFS pointer. Run git lfs pull",
    rb"\s*<(?i:!doctype html|html)": "a web page, as a failed download leaves",
}


def identify(path: Path) -> str:
    """The format's name, from the first bytes or, failing those, from the suffix."""
    if path.is_dir():
        return "zarr"
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise Unreadable("the file is empty")
    if packed := head.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as unpacked:
                head = unpacked.read(1024)
        except (OSError, EOFError, zlib.error):
            raise Unreadable("it is a truncated or damaged gzip file") from None
    by_suffix = next(
        (k for k, f in FORMATS.items() if path.name.lower().endswith(f.suffixes)), None
    )
    found = (k for k, f in FORMATS.items() if f.magic and re.match(f.magic, head, re.DOTALL))
    kind = next(found, None)
    if packed and kind not in ("fits", "nifti", "mrc"):
        raise Unreadable("it is compressed with gzip. Unpack it first")
    if kind:
        return "mat" if (kind, by_suffix) == ("hdf5", "mat") else kind
    for magic, what in OTHERS.items():
        if re.match(magic, head, re.DOTALL):
            raise Unreadable(f"it is {what}")
    if by_suffix is None and re.search(rb"[\0-\x08]", head) and head[:2] not in text.MARKS:
        known = ", ".join(name.upper() for name in FORMATS if name != "text")
        raise Unreadable(f"its first bytes are not those of text, or of {known}")
    return by_suffix or "text"


def output_suffix(path: Path, image: Image) -> str:
    """That of the files that follow this one's format."""
    own = FORMATS[image.format]
    if image.format == "text":
        return path.suffix.lower() if path.suffix.lower() in own.suffixes else ".txt"
    if ".ome." in path.name.lower() if own.write else image.format != "png":
        return ".ome.tif" if image.format == "tiff" or not own.write else own.suffixes[0]
    return own.suffixes[0] if own.write else ".tif"
