import numpy as np
import pytest
import torch
from operator_examples import EVERY, SHAPE
from problems import quiet, scene
from scipy import sparse

import photonsample as ps


def random(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("operator", EVERY)
def test_adjoint_identity(operator):
    x = random(2, *SHAPE)
    y = random(*operator(x).shape).flip(-1)
    assert abs((operator(x) * y).sum() - (x * operator.adjoint(y)).sum()) < 1e-10


@pytest.mark.parametrize("operator", EVERY)
def test_chains_do_not_mix_and_the_input_is_kept(operator):
    x = random(3, *SHAPE)
    torch.testing.assert_close(operator(x)[1], operator(x[1]))
    assert torch.equal(x, random(3, *SHAPE))


@pytest.mark.parametrize("operator", EVERY)
def test_solve_inverts_the_shifted_normal_matrix(operator):
    x = random(*SHAPE)
    shift = float(operator.adjoint(operator(torch.ones_like(x))).max())
    b, found = operator.adjoint(operator(x)) + shift * x, torch.zeros_like(x)
    for _ in range(4):
        found = operator.solve(b, shift, found)
    torch.testing.assert_close(found, x)


@pytest.mark.parametrize("operator", EVERY)
def test_reconstruction_finds_the_flux(operator):
    truth = scene(SHAPE, 30.0)
    likelihood = ps.Poisson(ps.Poisson.simulate(truth, operator, seed=0), operator)
    result = quiet(likelihood, ps.TV(4.0, "sqrt"), gradients=200)
    assert result.mean.shape == SHAPE
    assert result.mean.mean() == pytest.approx(30, rel=0.15)


def test_matrices_agree_with_numpy():
    matrix, x = sparse.random(20, 12, 0.3, random_state=1), random(3, 4)
    for given in (matrix, matrix.toarray()):
        np.testing.assert_allclose(ps.Matrix(given, (3, 4))(x), matrix @ x.numpy().ravel())


def test_bin_adds_blocks():
    assert ps.Bin(2)(torch.arange(8.0).reshape(2, 4)).tolist() == [[10, 18]]


def test_composition_applies_the_right_operand_first():
    shift, mask = ps.Blur([[0, 0, 1]]), ps.Mask([[0, 1, 0]])
    assert (mask @ shift)(torch.tensor([[5.0, 6, 7]])).tolist() == [[0, 5, 0]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ps.Blur(np.ones((3, 3)), "wrap"), "periodic, reflect, zero"),
        (lambda: ps.Blur([[1, -0.1]]), "psf has 1 negative value"),
        (lambda: ps.Blur(np.zeros((3, 3))), "zero everywhere"),
        (lambda: ps.Blur([[np.nan]]), "non-finite"),
        (lambda: ps.Mask([[0.5]]), "not 0.5"),
        (lambda: ps.Mask([[False]]), "nothing is observed"),
        (lambda: ps.Exposure([[-1]]), "negative"),
        (lambda: ps.Bin(1.5), "whole number"),
        (lambda: ps.Matrix(np.ones((3, 5)), (2, 2)), "needs 4 columns"),
        (lambda: ps.Matrix(-np.ones((3, 4)), (2, 2)), "negative"),
        (lambda: ps.Linear(lambda x: x.roll(1, 0), lambda y: y.roll(1, 0), (8, 8)), "transpose"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
