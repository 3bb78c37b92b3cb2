import cvxpy as cp
import numpy as np
import pytest
import torch
from problems import convex_tv, counted, scene

import photonsample as ps

SHAPE = (10, 12)
PSF = np.array([[1, 2, 1], [2, 6, 3], [0, 1, 0]]) / 16
RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("kind", "level", "weight", "operator"),
    [
        (ps.Poisson, 3.0, 0.4, ps.Blur(PSF)),
        (ps.Poisson, 0.01, 40.0, ps.Exposure(RNG.uniform(100, 300, SHAPE)) @ ps.Blur(PSF, "zero")),
        (ps.Binomial, 1.0, 2.0, ps.Blur(PSF, "reflect")),
        (ps.Geometric, 0.02, 30.0, ps.Mask(RNG.random(SHAPE) < 0.7)),
    ],
)
def test_map_objective_matches_a_convex_solver(kind, level, weight, operator):
    extra = [8] if kind is ps.Binomial else []
    data = kind.simulate(scene(SHAPE, level), *extra, operator, seed=0).numpy()
    likelihood, y = kind(data, *extra, operator), data.ravel()
    matrix = operator(torch.eye(120, dtype=torch.float64).reshape(-1, *SHAPE)).flatten(1).T.numpy()
    z = cp.Variable(SHAPE, nonneg=True)
    rate = matrix @ cp.vec(level * z, order="C") + 1e-9
    if kind is ps.Poisson:
        loss = cp.sum(cp.kl_div(y, rate))
    else:
        hits, trials = (y, 8) if kind is ps.Binomial else (1.0 * (y > 0), y)
        loss = (trials - hits) @ rate - hits @ cp.log(1 - cp.exp(-rate))
    objective = loss + weight * level * convex_tv(z)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert z.value.std() > 0.1  # not so smooth that a flat image would do
    z.value = ps.map_estimate(likelihood, ps.TV(weight)).double().numpy() / level
    assert objective.value == pytest.approx(best, rel=1e-4)


def test_other_scales_reach_a_stationary_point():
    likelihood, prior = counted(level=20.0), ps.TV(5.0, "sqrt")
    posterior = ps.Posterior(likelihood, prior)
    found = posterior.variable(ps.map_estimate(likelihood, prior, tolerance=1e-6))
    assert posterior.gradient(found).norm() < 0.01 * posterior.gradient(posterior.start()).norm()


def test_the_weight_is_estimated_if_not_given():
    likelihood, truth = counted((48, 48), 5.0), torch.tensor(scene((48, 48), 5.0))
    assert (ps.map_estimate(likelihood, "tv") - truth).norm() < 0.5 * (
        likelihood.counts - truth
    ).norm()


def test_too_few_iterations_draw_a_warning():
    with pytest.warns(UserWarning, match="more iterations"):
        ps.map_estimate(counted(), ps.TV(1.0), iterations=3)
