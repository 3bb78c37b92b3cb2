import numpy as np
import pytest
from problems import quiet, scene

import photonsample as ps


@pytest.mark.parametrize(
    ("kind", "extra", "level"),
    [
        (ps.Poisson, [], 3.0),
        (ps.Binomial, [8], 0.5),
        (ps.Binomial, [1], 0.7),
        (ps.Geometric, [], 0.05),
    ],
)
def test_held_out_photons_expose_a_prior_that_overfits(kind, extra, level):
    likelihood = kind(kind.simulate(scene((48, 48), level), *extra, seed=0), *extra)
    priors = [ps.TV(0.7, "sqrt"), ps.TV(8.0, "sqrt")]
    scores = ps.compare(likelihood, priors, gradients=300, seed=0, progress=False)
    loose, right = scores["sqrt-tv #1"], scores["sqrt-tv #2"]
    assert loose - right == pytest.approx(loose.difference)
    assert loose.difference > 3 * loose.error > 0
    assert right.difference == right.error == 0


def test_auto_leaves_the_linear_scale_for_stars_on_black():
    truth = np.full((32, 32), 0.05)
    truth[tuple(np.random.default_rng(0).integers(32, size=(2, 10)))] = 150
    blur = ps.Blur(np.outer([1, 2, 1], [1, 2, 1]) / 16)
    result = quiet(ps.Poisson(ps.Poisson.simulate(truth, blur, seed=0), blur), gradients=3000)
    scores = result.details["scores"]
    assert scores[result.prior]["difference"] == 0
    assert scores["tv"]["difference"] > 3 * scores["tv"]["error"] > 0
