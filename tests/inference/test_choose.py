import numpy as np
import pytest
from problems import blurred, error, filaments, quiet, scene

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


def test_auto_tv_takes_the_log_scale_for_stars_on_black():
    truth = np.full((32, 32), 0.05)
    truth[tuple(np.random.default_rng(0).integers(32, size=(2, 10)))] = 150
    blur = ps.Blur(np.outer([1, 2, 1], [1, 2, 1]) / 16)
    result = quiet(ps.Poisson(ps.Poisson.simulate(truth, blur, seed=0), blur), "auto-tv")
    scores = result.details["scores"]
    assert result.prior == "log-tv"
    assert scores["sqrt-tv"]["difference"] > 2 * scores["sqrt-tv"]["error"] > 0


def test_auto_tv_does_not_draw_lines_as_beads():
    truth = 30 * filaments((64, 64))
    likelihood = blurred(truth, 2.0)
    result, beaded = quiet(likelihood, "auto-tv"), quiet(likelihood, "log-tv", gradients=1500)
    assert result.prior.startswith("smooth")
    assert result.details["scores"]["log-tv"]["handicap"] > 0.1
    assert error(result.mean, truth) < 0.7 * error(beaded.mean, truth)
    assert result.mean.max() < 1.5 * truth.max()


def test_long_waits_beside_an_edge_do_not_decide_the_choice():
    truth = np.where(scene((40, 40)) > 2, 0.3, 1e-4)
    result = quiet(ps.Geometric(ps.Geometric.simulate(truth, seed=0)), "auto-tv")
    assert "log" in result.prior
    flux = result.estimate("flux")
    assert abs(flux.mean - truth.sum()) < 4 * flux.std


def test_a_pilot_that_diverges_is_passed_over(monkeypatch):
    monkeypatch.setattr(ps.Learned, "runaway", 1e-3)
    result = quiet(ps.Poisson(ps.Poisson.simulate(scene(), seed=0)))
    assert result.prior != "learned"
    assert result.details["scores"]["learned"]["deviance"] == np.inf


def test_only_star_fields_get_pilots_and_those_run_on_a_part():
    truth, stages = np.full((160, 240), 0.5), set()
    truth[tuple(np.random.default_rng(0).integers(160, size=(2, 40)))] = 3e4
    result = quiet(blurred(truth, 1.5), gradients=20_000, progress=lambda k, *_: stages.add(k))
    assert "part's pilot log-tv: fit" in stages
    assert result.mean.shape == truth.shape
    assert not quiet(blurred(30 * filaments((64, 64)), 1.5)).details["scores"]
