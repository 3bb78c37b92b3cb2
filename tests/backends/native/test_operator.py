import functools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from operator_examples import EVERY, SHAPE
from scipy import signal

import photonsample as ps
from photonsample.backends.native import blur
from photonsample.backends.native.fourier import Convolution
from photonsample.backends.native.operator import Planned
from photonsample.support.copies import clone

pytestmark = pytest.mark.usefixtures("threads")
MODES = {"periodic": "wrap", "reflect": "symmetric", "zero": "constant"}


def make_psf(kind, sizes, rng):
    psf = rng.random(sizes) + 0.1
    if kind == "separable":
        psf = functools.reduce(np.multiply.outer, [rng.random(n) + 0.1 for n in sizes])
    elif kind == "mirrored":
        psf = psf + psf[::-1]
    elif kind == "sparse":
        psf = psf * (psf >= np.quantile(psf, 0.7))
    return psf / psf.sum()


@settings(max_examples=100)
@given(
    rows=st.lists(st.sampled_from([1, 2, 5, 16]), max_size=2),
    width=st.sampled_from([1, 2, 9, 16, 61, 64, 150]),
    sizes=st.lists(st.sampled_from([1, 2, 3, 6, 7, 20]), min_size=1, max_size=3),
    kind=st.sampled_from(["dense", "separable", "mirrored", "sparse"]),
    boundary=st.sampled_from(list(MODES)),
)
def test_blur_is_scipys_convolution_with_an_exact_adjoint(rows, width, sizes, kind, boundary):
    rng, shape = np.random.default_rng(0), (2, *rows, width)
    psf = make_psf(kind, sizes[: len(shape) - 1], rng)
    operator = ps.Blur(psf, boundary).float()
    x, y = (torch.tensor(rng.standard_normal(shape), dtype=torch.float32) for _ in range(2))
    planned = Planned(operator, x)
    kernel = psf.reshape((1,) * (x.ndim - psf.ndim) + psf.shape)
    padded = np.pad(x.numpy(), [((n - 1) // 2, n // 2) for n in kernel.shape], MODES[boundary])
    np.testing.assert_allclose(
        planned(x), signal.convolve(padded.astype(float), kernel, "valid"), atol=1e-5
    )
    there, back = (planned(x) * y).sum(), (x * planned.adjoint(y)).sum()
    assert abs(there - back) < 1e-6 * x.norm() * y.norm()


@pytest.mark.parametrize("operator", EVERY)
def test_every_operator_keeps_its_values(operator):
    operator, generator = clone(operator).float(), torch.Generator().manual_seed(0)
    x = torch.rand(2, *SHAPE, generator=generator)
    y = torch.rand(operator(x).shape, generator=generator)
    planned = Planned(operator, x)
    forward, backward = planned(x), planned.adjoint(y)
    torch.testing.assert_close(forward, operator(x))
    torch.testing.assert_close(backward, operator.adjoint(y))


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((2, 37, 50), (12, 15)),
        ((1, 16, 16), (41, 40)),
        ((1, 3, 32, 48), (13, 13)),
        ((2, 9, 21, 35), (6, 7, 8)),
    ],
)
def test_our_own_fft_against_pytorchs(shape, size, boundary):
    rng = np.random.default_rng(0)
    operator = ps.Blur(make_psf("dense", size, rng), boundary).float()
    x = torch.tensor(rng.random(shape), dtype=torch.float32)
    convolution, out = Convolution(operator, x), torch.empty_like(x)
    for adjoint, wanted in enumerate([operator(x), operator.adjoint(x)]):
        convolution.bind(x, out, bool(adjoint))()
        torch.testing.assert_close(out, wanted)


def test_a_frame_of_zeros_is_cut_off_and_the_centre_stays():
    psf, x = make_psf("dense", (4, 3), np.random.default_rng(0)), torch.rand(1, 20, 20).double()
    framed = ps.Blur(np.pad(psf, 40), "reflect")
    assert framed.core().shape == (5, 3)
    torch.testing.assert_close(framed(x), ps.Blur(psf, "reflect")(x))


def test_only_a_large_psf_with_no_structure_goes_through_an_fft():
    rng = np.random.default_rng(0)
    assert blur.passes(ps.Blur(make_psf("separable", (41, 41), rng)).float())
    large, x = ps.Blur(make_psf("dense", (41, 41), rng), "reflect").float(), torch.ones(1, 9, 9)
    assert not blur.passes(large)
    torch.testing.assert_close(Planned(large, x).adjoint(x), large.adjoint(x))


def test_a_gaussian_whose_tails_underflow_is_still_short_and_separable():
    line = np.exp(-0.5 * np.arange(-30, 31) ** 2)
    psf = (np.outer(line, line) / line.sum() ** 2).astype("f4")
    operator, point = ps.Blur(psf).float(), torch.zeros(1, 61, 61)
    point[0, 30, 30] = 1
    (one,) = blur.passes(operator)
    assert one.filters.count_nonzero() == 17
    np.testing.assert_allclose(Planned(operator, point)(point)[0], psf, rtol=1e-5, atol=1e-15)
