"""ImageJ's regions, against the pixels that they are drawn around."""

import numpy as np
import pytest
import roifile
from hypothesis import given
from hypothesis import strategies as st
from roifile import ROI_TYPE, ImagejRoi

import photonsample as ps

Y, X = np.mgrid[:32, :32] + 0.5


def mask(path):
    return np.isin(np.arange(32 * 32), ps.Regions(path).members((32, 32))[0]).reshape(32, 32)


@given(*[st.integers(1, 15)] * 4)
def test_rectangles_ovals_and_polygons(tmp_path_factory, left, top, width, height):
    path, right, bottom = tmp_path_factory.getbasetemp() / "a.roi", left + width, top + height
    across, down = (2 * (X - left) / width - 1), (2 * (Y - top) / height - 1)
    box = np.maximum(abs(across), abs(down)) < 1
    for kind, inside in ((ROI_TYPE.RECT, box), (ROI_TYPE.OVAL, across**2 + down**2 <= 1)):
        path.write_bytes(
            ImagejRoi(roitype=kind, left=left, top=top, right=right, bottom=bottom).tobytes()
        )
        assert (mask(path) == inside).all()
    path.write_bytes(
        ImagejRoi.frompoints([[left, top], [right, top], [right, bottom], [left, bottom]]).tobytes()
    )
    assert (mask(path) == box).all()


def test_a_set_keeps_names_and_holes_and_names_what_has_no_area(tmp_path):
    def square(a, b):
        return [0, a, a, 1, b, a, 1, b, b, 1, a, b, 4]

    steps = np.array(square(2, 12) + square(5, 8), "f4")
    ring = ImagejRoi(
        roitype=ROI_TYPE.RECT, name="ring", multi_coordinates=steps, shape_roi_size=len(steps)
    )
    roifile.roiwrite(tmp_path / "RoiSet.zip", [ring, ImagejRoi(roitype=ROI_TYPE.LINE, name="cut")])
    with pytest.warns(UserWarning, match="cut has no area"):
        regions = ps.Regions(tmp_path / "RoiSet.zip")
    assert (regions.names, regions.members((32, 32))[1].tolist()) == (["ring"], [100 - 9])
    (tmp_path / "a.roi").write_bytes(b"Iout")
    with pytest.raises(ValueError, match="does not hold ImageJ's regions"):
        ps.Regions(tmp_path / "a.roi")
