import numpy as np
import pytest
from problems import quiet, scene

import photonsample as ps

BLUR = ps.Blur(np.full((3, 3), 1 / 9))


@pytest.mark.parametrize("operator", [None, BLUR])
@pytest.mark.parametrize("gain", [1, 2, 2.7])
def test_a_wrong_gain_draws_a_warning(gain, operator, recwarn):
    counts = ps.Poisson.simulate(scene((48, 48), 2.0), operator, seed=0)
    result = quiet(ps.Poisson((gain * counts).round(), operator), "sqrt-tv", gradients=500)
    assert result.details["fit"]["ok"] == (gain == 1)
    assert any("Check the gain" in str(w.message) for w in recwarn) == (gain != 1)


def test_the_residual_map_points_at_a_hot_pixel():
    counts = ps.Poisson.simulate(scene(), BLUR, seed=0)
    counts[5, 7] = 60
    residual = quiet(ps.Poisson(counts, BLUR), "tv", gradients=300).residual
    assert residual.max() == residual[5, 7] > 5
