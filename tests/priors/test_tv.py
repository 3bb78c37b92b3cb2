import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import convex_tv, counted, quiet

import photonsample as ps
from photonsample.stats.metrics import rms


@given(st.lists(st.tuples(st.integers(1, 5), st.floats(0.5, 4)), min_size=1, max_size=3))
def test_value_against_numpy(axes):
    shape, spacing = zip(*axes, strict=True)
    x = np.random.default_rng(0).random(shape)
    squares = [
        (np.diff(x, axis=a, append=x.take([-1], a)) * min(spacing) / spacing[a]) ** 2
        for a in range(x.ndim)
    ]
    value = ps.TV(2.5, spacing=spacing).exact_potential(torch.tensor(x))
    assert value == pytest.approx(2.5 * np.sqrt(sum(squares)).sum())


def test_prox_against_a_convex_solver():
    x, z = np.random.default_rng(0).random((7, 9)), cp.Variable((7, 9))
    cp.Problem(cp.Minimize(0.1 * 2 * convex_tv(z) + cp.sum_squares(z - x) / 2)).solve(cp.CLARABEL)
    np.testing.assert_allclose(ps.TV(2.0).prox(torch.tensor(x), 0.1, 1000), z.value, atol=3e-4)


@pytest.mark.parametrize(
    "smoothness", [3e-4, 4e-3, 0.04, 0.3]
)  # λθ²; the paper's are the first two
def test_envelope_takes_enough_dual_iterations_and_survives_float32(smoothness):
    sample = quiet(counted((32, 32)), ps.TV(5.0), gradients=300, samples=1).samples[0] + 100
    prior, smoothing = ps.TV(5.0), smoothness / 25
    exact = (sample.double() - prior.prox(sample.double(), smoothing, 1000)) / smoothing
    assert rms(prior.float().envelope(smoothing)[0](sample) - exact) < 0.05 * rms(exact)


@pytest.mark.parametrize("scale", ["linear", "sqrt", "log"])
def test_each_scale_matches_quadrature(scale):
    counts, floor, weight = np.array([[1, 6]]), 0.2, 1.5
    level = 3.5  # the mean count
    top, to_image = {
        "linear": (30, lambda u: u),
        "sqrt": (3, lambda u: level * u**2),
        "log": (9.5, lambda u: level * np.expm1(u) / 1000),
    }[scale]
    u = np.stack(np.meshgrid(*[(np.arange(900) + 0.5) * top / 900] * 2, indexing="ij"))
    x = to_image(u)
    energy = (x - counts.reshape(2, 1, 1) * np.log(x + floor)).sum(0) + weight * abs(u[1] - u[0])
    mass = np.exp(-energy) / np.exp(-energy).sum()
    mean = (x * mass).sum((1, 2))
    std = np.sqrt((x**2 * mass).sum((1, 2)) - mean**2)

    chains, likelihood = 1000, ps.Poisson(counts, floor=floor)
    result = quiet(likelihood, ps.TV(weight, scale), gradients=1500 * chains, chains=chains)
    tolerance = 4 * result.error.numpy()[0] + 0.01 * std  # Monte Carlo error, and the step's bias
    assert (tolerance < 0.05 * std).all()
    assert (abs(result.mean.numpy()[0] - mean) < tolerance).all()
    assert (abs(result.std.numpy()[0] - std) < tolerance).all()
