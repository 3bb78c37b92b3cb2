import numpy as np
import pytest
from common.scenes import gaussian_psf
from problems import blurred, filaments, gaussian, quiet, scene

import photonsample as ps

BLUR = ps.Blur(np.full((3, 3), 1 / 9))


@pytest.mark.parametrize("operator", [None, BLUR])
@pytest.mark.parametrize("gain", [1, 2, 2.7])
def test_a_wrong_gain_draws_a_warning(gain, operator, recwarn):
    counts = ps.Poisson.simulate(scene((48, 48), 2.0), operator, seed=0)
    result = quiet(ps.Poisson((gain * counts).round(), operator), "sqrt-tv", gradients=500)
    assert result.details["fit"]["ok"] == (gain == 1)
    assert any("Check the gain" in str(w.message) for w in recwarn) == (gain != 1)


def test_a_hot_pixel_is_found():
    counts = ps.Poisson.simulate(scene(), BLUR, seed=0)
    counts[5, 7] = 60
    with pytest.warns(UserWarning, match=r"cause: a hot pixel.*at the pixel \(5, 7\)"):
        residual = quiet(ps.Poisson(counts, BLUR), "tv", gradients=300).residual
    assert residual.max() == residual[5, 7] > 5


def star(flux=3e4, sky=0.0):
    truth = np.full((48, 48), sky)
    truth[30, 14] += flux
    return truth


def verdict(likelihood, prior="log-tv"):
    return quiet(likelihood, prior, gradients=1500).details["fit"]


def test_a_ring_around_one_source_is_found(recwarn):
    counts = blurred(star(sky=0.3), 1.3).counts
    wings = 0.97 * np.pad(gaussian_psf(1.3), 8) + 0.03 * gaussian_psf(4.0)
    fit = verdict(ps.Poisson(counts, ps.Blur(wings, "reflect")))
    assert fit["cause"] == "psf"
    assert np.hypot(*np.subtract(fit["spot"]["centre"], (30, 14))) < 12


def test_other_causes_are_told_apart(recwarn):
    ramp = np.linspace(5, 300, 48) * np.ones((48, 1))
    counts = blurred(ramp, 2.0).counts
    assert verdict(ps.Poisson(counts, gaussian(2.0, 2, "periodic")), "tv")["cause"] == "boundary"
    assert verdict(ps.Poisson(counts, gaussian(2.0), 40.0), "tv")["cause"] == "background"
    exposure = ps.Exposure(np.arange(48) * np.ones((48, 1)) < 40)
    assert verdict(ps.Poisson(counts, exposure), "tv")["cause"] == "exposure"
    counts[20, 30] = 0
    assert verdict(ps.Poisson(counts, gaussian(2.0)), "tv")["cause"] == "dead pixel"


def test_exact_models_pass():
    assert verdict(blurred(star(), 1.5))["ok"]
    assert verdict(blurred(star(1e7, 5.0), 1.5))["ok"]
    operator = ps.Exposure(scene((48, 48)) > 2) @ gaussian(1.5)
    counts = ps.Poisson.simulate(scene((48, 48), 100.0), operator, seed=0)
    assert verdict(ps.Poisson(counts, operator), "sqrt-tv")["ok"]


def test_the_psf_is_not_blamed_for_what_the_prior_smooths():
    truth = np.full((48, 48), 20.0)
    truth[22:26, 22:26] = 120
    with pytest.warns(UserWarning, match="none stands out"):
        assert verdict(blurred(truth, 1.5), ps.TV(12.0, "sqrt"))["cause"] == "unclear"


def test_precise_data_with_no_blur_fits_the_default():
    """A sample whose update has not converged would miss such data by several stds."""
    counts = ps.Binomial.simulate(scene((64, 64), 1.5), 500, seed=0)
    assert quiet(ps.Binomial(counts, 500)).details["fit"]["ok"]


def test_pixels_with_no_neighbours_are_no_evidence_of_a_gain(recwarn):
    mask = ps.Mask(np.random.default_rng(0).random((64, 64)) < 0.05)
    counts = ps.Poisson.simulate(20 * filaments((64, 64)), mask, seed=0)
    assert quiet(ps.Poisson(counts, mask)).details["fit"]["cause"] != "gain"
