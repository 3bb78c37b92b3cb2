"""Data at the edges of what makes sense, with the default prior."""

import numpy as np
import pytest
import torch
from problems import quiet, scene

import photonsample as ps

BLUR = ps.Blur(np.full((5, 5), 1 / 25), "reflect")


@pytest.fixture(params=[1500, None], ids=["explicit", "learned"])
def run(request):
    def checked(likelihood, prior="auto"):
        prior = "auto-tv" if prior == "auto" and request.param else prior
        result = quiet(likelihood, prior, gradients=request.param)
        for image in (result.mean, result.std, result.error, result.rhat, *result.interval()):
            assert image.isfinite().all()
            assert (image >= 0).all()
        return result

    return checked


def test_no_photons_give_an_upper_limit(run):
    with pytest.warns(UserWarning, match="only an upper limit"):
        assert run(ps.Poisson(np.zeros((16, 16)), BLUR)).mean.sum() < 10


def test_a_single_photon(run):
    counts = np.zeros((16, 16))
    counts[4, 9] = 1
    assert 0.2 < run(ps.Poisson(counts, BLUR)).mean.sum() < 10


def test_a_saturated_region_is_said_to_have_no_upper_bound(run):
    detections = ps.Binomial.simulate(scene((24, 24), 0.3), 10, seed=0)
    detections[4:12, 4:12] = 10
    with pytest.warns(UserWarning, match="saturated.*no upper bound"):
        result = run(ps.Binomial(detections, 10))
    assert result.mean[6:10, 6:10].min() > 2


@pytest.mark.parametrize("prior", ["auto", "log-tv"])
def test_one_hot_pixel(prior, run, recwarn):
    counts = ps.Poisson.simulate(np.full((24, 24), 1.0), seed=0)
    counts[7, 7] = 5000
    result = run(ps.Poisson(counts), prior)
    assert result.mean[7, 7] == pytest.approx(5000, rel=0.1)
    assert result.mean[14:].mean() == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize("shape", [(1, 80), (80,), (1, 1)])
def test_one_row(shape, run):
    counts = ps.Poisson.simulate(np.full(shape, 20.0), seed=0)
    result = run(ps.Poisson(counts, BLUR if len(shape) == 2 else None))
    assert result.mean.shape == shape
    assert result.mean.mean() == pytest.approx(counts.float().mean().item(), rel=0.2)


def test_a_hundred_thousand_counts_a_pixel(run):
    truth = torch.tensor(scene((24, 24), 1e5))
    likelihood = ps.Poisson(ps.Poisson.simulate(truth, seed=0))
    result = run(likelihood)
    assert ((result.mean - truth) / result.std).std() < 1.3
    if result.prior != "learned":  # which sees that the scene is flat, and pools its pixels
        assert (result.std / truth.sqrt()).median() == pytest.approx(0.9, abs=0.25)
