import random

import arviz
import numpy as np
import pytest
import torch
from problems import counted, loud, quiet, same, scene, small

import photonsample as ps


def test_a_seed_reproduces_a_run_and_global_randomness_is_untouched():
    def global_state():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = global_state()
    for prior, gradients in (("auto", 1200), ("pnp", 20)):
        first = quiet(counted(), prior, gradients=gradients, seed=None)
        assert same(first, quiet(counted(), prior, gradients=gradients, seed=first.seed))
    assert not torch.equal(first.mean, quiet(counted(), prior, gradients=20, seed=None).mean)
    assert global_state() == before


def test_the_users_objects_are_left_as_they_were():
    likelihood, prior, sampler = counted(), ps.TV(), ps.Kinetic()
    first = quiet(likelihood, prior, sampler, gradients=60)
    assert prior.weight is None
    assert same(first, quiet(likelihood, prior, sampler, gradients=60))


def test_a_double_likelihood_runs_in_double():
    assert quiet(counted().double(), "tv", gradients=30).mean.dtype == torch.float64


@pytest.mark.parametrize(("gradients", "chains"), [(5, 1), (37, 1), (500, 3), (1300, 1)])
def test_the_budget_covers_everything(gradients, chains, monkeypatch):
    calls = []
    for name in ("gradient", "data_curvature"):
        original = getattr(ps.Posterior, name)
        monkeypatch.setattr(
            ps.Posterior, name, lambda self, u, f=original: calls.append(len(u)) or f(self, u)
        )
    result = quiet(counted(), "auto-tv", gradients=gradients, chains=chains, compile=False)
    assert gradients - chains < result.gradients == sum(calls) <= gradients
    assert result.std.isfinite().all()


def test_intervals_and_a_regions_flux_match_the_exact_posterior():
    """The exact samples come from independence sampling, with rejection by the prior."""
    counts, weight, floor = np.array([[0, 0, 1], [0, 2, 0]]), 0.7, 0.02
    rng = np.random.default_rng(0)
    x = rng.gamma(counts + 1, size=(2_000_000, 2, 3)) - floor
    down, right = np.diff(x, axis=1, append=x[:, -1:]), np.diff(x, axis=2, append=x[..., -1:])
    keep = rng.random(len(x)) < np.exp(-weight * np.hypot(down, right).sum((1, 2)))
    exact = x[keep & (x > 0).all((1, 2))]
    assert len(exact) > 20_000

    track = {"left": lambda image: image[:, :2].sum()}
    likelihood = ps.Poisson(counts, floor=floor)
    result = quiet(likelihood, ps.TV(weight), gradients=100_000, chains=40, track=track)
    low, high = (bound.numpy() for bound in result.interval(0.9))
    mass = ((low < exact) & (exact < high)).mean(0)
    assert ((mass > 0.88) & (mass < 0.92)).all()
    assert (low > 0).all()
    flux, estimate = exact[:, :, :2].sum((1, 2)), result.estimate("left")
    assert estimate.std == pytest.approx(flux.std(), rel=0.1)
    assert abs(estimate.mean - flux.mean()) < 4 * estimate.error + 0.03 * flux.std()
    assert estimate.high == pytest.approx(np.quantile(flux, 0.95), rel=0.05)


def test_samples_and_traces():
    result = quiet(small("poisson")[0], ps.TV(2.0), gradients=4000, chains=4, samples=150)
    assert result.samples.shape == (150, 6, 6)
    tracked, kept = result.estimate("flux"), result.estimate(torch.sum)
    assert tracked.mean == pytest.approx(result.mean.sum().item(), rel=1e-4)
    assert kept.std == pytest.approx(tracked.std.item(), rel=0.2)
    traces = {name: trace.numpy() for name, trace in result.traces.items()}
    modern = int(arviz.__version__.split(".")[0]) >= 1
    data = arviz.from_dict({"posterior": traces}) if modern else arviz.from_dict(posterior=traces)
    assert data.posterior["flux"].sizes["chain"] == 4
    assert float(arviz.mcse(data)["flux"]) == pytest.approx(tracked.error.item(), rel=0.6)


def test_a_weight_that_has_not_settled_is_not_converged():
    with pytest.warns(UserWarning, match="weight had not settled.*give the prior a weight"):
        result = loud(counted((64, 64), 1000.0), "tv", gradients=100)
    assert not result.converged


def test_a_volume_shares_information_between_slices_and_frames_do_not():
    truth = np.stack([scene((16, 16), 1.0)] * 6)
    likelihood = ps.Poisson(ps.Poisson.simulate(truth, seed=0))
    volume = quiet(likelihood, ps.TV(3.0), gradients=400)
    thick = quiet(likelihood, ps.TV(3.0, spacing=(50, 1, 1)), gradients=400)
    frames = quiet(likelihood, ps.TV(3.0), gradients=400, frames=True, samples=2)
    steps = [result.mean.diff(dim=0).std().item() for result in (volume, thick, frames)]
    assert steps[0] < 0.6 * steps[1]
    assert steps[1] == pytest.approx(steps[2], rel=0.2)
    assert frames.weight == [3.0] * 6
    assert frames.interval()[0].shape == frames.samples.shape[1:] == truth.shape
    assert frames.estimate("flux").mean.shape == (6,)


def test_frames_of_different_brightness_get_their_own_weights():
    truth = np.stack([scene(level=2.0), scene(level=200.0)])
    result = quiet(ps.Poisson(ps.Poisson.simulate(truth, seed=0)), "tv", gradients=500, frames=True)
    assert result.weight[0] > 20 * result.weight[1]
    np.testing.assert_allclose(result.mean.mean((1, 2)), [2, 200], rtol=0.15)


def test_the_image_is_in_the_exposures_units():
    counts = counted().counts
    plain = quiet(ps.Poisson(counts), "sqrt-tv", gradients=200)
    scaled = quiet(
        ps.Poisson(counts, ps.Exposure(np.full(counts.shape, 2.0**38))), "sqrt-tv", gradients=200
    )
    assert (scaled.mean * 2.0**38 - plain.mean).abs().mean() < 0.05 * plain.std.mean()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"likelihood": np.ones((3, 3))}, TypeError, r"Poisson\(counts\)"),
        ({"sampler": "hmc"}, ValueError, "kinetic, myula, skrock, myuula, pmala, spa"),
        ({"prior": torch.nn.Identity()}, TypeError, "Wrap a denoiser in PnP"),
        ({"gradients": 0}, ValueError, "gradients must be a whole number"),
        ({"gradients": 30, "sampler": "skrock"}, ValueError, "too few"),
        ({"chains": -1}, ValueError, "chains must be"),
        ({"chains": 10**9}, MemoryError, "GB of memory"),
        ({"seed": 0.5}, ValueError, "seed must be"),
        ({"device": "cuda:99"}, ValueError, "No usable device"),
        ({"frames": True}, ValueError, "three axes"),
        ({"spacing": (1, 1, 1)}, ValueError, "spacing is"),
        ({"start": np.ones(3)}, ValueError, "start has shape"),
        ({"track": [np.sum]}, TypeError, "dictionary"),
        ({"checkpoint": "no/such/folder/c"}, OSError, "not a writable folder"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        quiet(**{"likelihood": counted()} | options)
