"""What is written comes back: the values, the axes and the steps, in any order of axes."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from photonsample import io
from photonsample.instrument import Setup
from photonsample.instrument.stacks import Layout

LENGTHS = {"T": 2, "C": 5, "Z": 6, "Y": 7, "X": 8}
STEPS = {"Z": 0.5, "Y": 0.125, "X": 0.25}
ORDERS = st.sets(st.sampled_from("TCZ")).flatmap(
    lambda extra: st.permutations([*sorted(extra), *"YX"])
)


def array_of(axes, seed):
    return np.random.default_rng(seed).random([LENGTHS[a] for a in axes]).astype("f4")


@settings(max_examples=60)
@given(ORDERS, st.integers(0, 99), st.sampled_from([".tif", ".ome.tif"]))
def test_tiff_names_its_axes(tmp_path_factory, order, seed, suffix):
    axes, path = "".join(order), tmp_path_factory.mktemp("io") / f"a{suffix}"
    array, sizes = array_of(axes, seed), {a: STEPS[a] for a in axes if a in STEPS}
    io.save(path, array, io.Image(array, "tiff", axes, sizes, "µm", suffix=suffix))
    back = io.load(path)
    np.testing.assert_array_equal(back.array.transpose([back.axes.index(a) for a in axes]), array)
    assert (back.sizes, back.unit) == (sizes, "µm")


@given(ORDERS, st.integers(0, 99), st.sampled_from(["npy", "npz", "mat", "hdf5", "fits"]))
def test_formats_with_no_names_keep_the_order(tmp_path_factory, order, seed, kind):
    axes, path = "".join(order), tmp_path_factory.mktemp("io") / f"a{io.FORMATS[kind].suffixes[0]}"
    array = array_of(axes, seed)
    about = {"header": fits.Header({"CDELT1": 0.25, "CDELT2": 0.125}), "shape": array.shape}
    io.save(path, array, io.Image(array, kind, axes, {"X": 0.25, "Y": 0.125}, "µm", about))
    back = io.load(path)
    np.testing.assert_array_equal(back.array, array)
    assert back.spacing("YX") == ((0.125, 0.25) if kind in ("hdf5", "fits") else None)


@given(st.permutations([0, 1, 2]), st.integers(0, 99))
def test_mrc_keeps_its_order_of_axes(tmp_path_factory, order, seed):
    path, array = tmp_path_factory.mktemp("io") / "a.mrc", array_of("ZYX", seed)
    io.save(path, array, io.Image(array, "mrc", "ZYX", STEPS, "µm", {"order": order, "kept": {}}))
    back = io.load(path)
    np.testing.assert_array_equal(back.array, array)
    assert (back.axes, back.sizes, back.metadata["order"]) == ("ZYX", pytest.approx(STEPS), order)


@given(st.sets(st.sampled_from("CTZ")), st.integers(0, 99))
def test_nifti_keeps_each_axis_in_its_place(tmp_path_factory, present, seed):
    import nibabel

    folder, axes = (
        tmp_path_factory.mktemp("io"),
        "".join(a for a in "CTZYX" if a in {*present, *"YX"}),
    )
    whole = array_of(axes, seed).reshape([LENGTHS[a] if a in axes else 1 for a in "CTZYX"])
    nibabel.Nifti1Image(whole.T, np.diag([0.25, 0.125, 0.5, 1])).to_filename(folder / "a.nii")
    source = io.load(folder / "a.nii")
    part = source.array[..., :3, :]
    io.save(folder / "b.nii", part, source)
    back = io.load(folder / "b.nii")
    np.testing.assert_array_equal(back.array, part)
    assert (back.axes, back.sizes) == (axes, STEPS)


@given(ORDERS, st.integers(0, 99))
def test_a_layout_takes_any_order_apart_and_puts_it_back(order, seed):
    axes = "".join(order)
    array = array_of(axes, seed)
    layout = Layout.of(Setup("a", axes=axes), io.Image(array, "npy"))
    assert layout.image_shape == tuple(LENGTHS[a] for a in "ZYX" if a in axes)
    np.testing.assert_array_equal(layout.restore(np.stack(layout.split(array))), array)
