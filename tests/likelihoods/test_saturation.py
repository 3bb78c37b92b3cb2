import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import filaments, gaussian, quiet, scene
from scipy import stats

import photonsample as ps
from photonsample.likelihoods.saturation import notice


@pytest.mark.parametrize("level", [7, 255, 4095])
def test_a_saturated_pixel_has_the_probability_of_at_least_that_many(level):
    likelihood = ps.Poisson([level + 3, 1], saturation=level).double()
    rate = (
        level + level**0.5 * torch.linspace(-1.5, 4, 12).double()[:, None].repeat(1, 2)
    ).requires_grad_()
    loss = likelihood.loss(rate)
    exact = -stats.poisson.logsf(level - 1, rate[:, 0].detach())
    np.testing.assert_allclose(loss[:, 0].detach(), exact, atol=0.02)
    (slope,) = torch.autograd.grad(loss.sum(), rate)
    torch.testing.assert_close(likelihood.slope(rate), slope)
    (bend,) = torch.autograd.grad(likelihood.slope(rate).sum(), rate)
    torch.testing.assert_close(likelihood.bend(rate), bend)


def test_a_cameras_bound_against_simulation():
    known = {"gain": 2, "offset": 10, "read_noise": 2, "excess": 2}
    drawn = ps.Camera.simulate(np.full(40_000, 45.0), seed=0, **known)
    loss = ps.Camera([110, 20], saturation=110, **known).loss(torch.full((2,), 45.0))
    assert (-loss[0]).exp() == pytest.approx((drawn >= 110).numpy().mean(), abs=0.015)


@given(st.floats(-1, 4), st.integers(0, 1000), st.sampled_from([1, 3]))
def test_data_that_is_not_cut_off_is_left_alone(log_level, seed, gain):
    counts = ps.Poisson.simulate(scene((48, 48), 10**log_level), seed=seed)
    assert notice(gain * counts.double().flatten()) == math.inf


@pytest.mark.parametrize("shape", [(64, 64), (12, 32, 32)])
@pytest.mark.parametrize("prior", ["smooth-tv", "learned"])
def test_the_wings_of_a_saturated_source_give_its_flux(shape, prior):
    truth, blur = 30 * filaments(shape), gaussian(1.5, len(shape))
    counts = ps.Poisson.simulate(truth, blur, seed=0)
    top = int(np.quantile(counts, 0.96))
    with pytest.warns(UserWarning, match="pixels are saturated"):
        result = quiet(ps.Poisson(counts.clamp_max(top), blur), prior)
    lost = counts.sum() - counts.clamp_max(top).sum()
    assert abs(result.mean.sum() - counts.sum()) < 0.4 * lost
    assert result.details["saturated"] == (counts >= top).sum()
    assert ps.Poisson(counts.clamp_max(top), saturation=math.inf).full is None
