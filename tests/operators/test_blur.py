import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import photonsample as ps

MODES = {"periodic": "wrap", "reflect": "reflect", "zero": "constant"}


def check(psf, shape, boundary, direct):
    rng = np.random.default_rng(0)
    x, y = torch.tensor(rng.normal(size=shape)), torch.tensor(rng.normal(size=shape))
    blur = ps.Blur(psf, boundary)
    blur.direct = direct
    expected = ndimage.convolve(x.numpy(), psf, mode=MODES[boundary])
    np.testing.assert_allclose(blur(x), expected, atol=1e-10)
    assert abs((blur(x) * y).sum() - (x * blur.adjoint(y)).sum()) < 1e-9


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("size", [(3, 3), (4, 4), (2, 5), (1, 4), (7, 6)])
@pytest.mark.parametrize("kind", ["asymmetric", "box", "separable", "line"])
def test_against_scipy(kind, size, boundary, direct):
    rng = np.random.default_rng(1)
    psf = {
        "asymmetric": rng.random(size),
        "box": np.ones(size),
        "separable": np.outer(rng.random(size[0]), rng.random(size[1])),
        "line": np.eye(*size),
    }[kind]
    check(psf, (9, 13), boundary, direct)


@given(
    st.lists(st.tuples(st.integers(3, 7), st.integers(1, 8)), min_size=1, max_size=3),
    st.sampled_from(list(MODES)),
    st.booleans(),
)
def test_any_number_of_axes_and_kernels_larger_than_the_image(sizes, boundary, direct):
    shape, size = zip(*sizes, strict=True)
    check(np.random.default_rng(2).random(size), shape, boundary, direct)


def test_small_and_separable_kernels_skip_the_fft():
    wide = np.hanning(15)[1:-1]
    assert ps.Blur(np.outer(wide, wide)).direct
    assert not ps.Blur(np.outer(wide, wide) + np.eye(13)).direct


def test_integer_arrays_are_not_rounded():
    for image in (np.array([[0, 1, 0]], "u1"), torch.tensor([[0, 1, 0]])):
        assert ps.Blur([[0.25, 0.5, 0.25]])(image).tolist() == [[0.25, 0.5, 0.25]]


def test_odd_kernels_draw_a_warning():
    with pytest.warns(UserWarning, match="sums to 9"):
        ps.Blur(np.ones((3, 3)))
    centred = np.outer(np.hanning(9), np.hanning(9)) / 16
    with pytest.warns(UserWarning, match="fftshift"):
        ps.Blur(np.fft.ifftshift(centred))
