"""Scenes on which a sampler can lose flux, run away or misjudge its weight."""

import numpy as np
import pytest
import sweep
import torch
from problems import blurred, counted, error, filaments, quiet, scene
from scipy import ndimage

import photonsample as ps
from photonsample.instrument import experiments
from photonsample.samplers import kinetic

EXPLICIT = ["tv", "sqrt-tv", "smooth-tv", "log-tv"]


def test_a_faint_patch_on_a_known_background_keeps_its_flux():
    truth = np.zeros((48, 48))
    truth[12:36, 12:36] = 15
    track = {"patch": lambda x: x[8:40, 8:40].sum()}
    result = quiet(blurred(truth, 1.5, background=400.0), "smooth-tv", gradients=3000, track=track)
    patch = result.estimate("patch")
    assert abs(patch.mean - truth.sum()) < 4 * patch.std < 0.35 * truth.sum()


@pytest.mark.parametrize(
    ("kind", "extra", "level"),
    [(ps.Poisson, [], 100.0), (ps.Binomial, [400], 0.3), (ps.Geometric, [], 0.01)],
)
def test_the_total_flux_is_within_its_error_bar(kind, extra, level):
    truth = np.full((96, 96), level)
    likelihood = kind(kind.simulate(truth, *extra, seed=0), *extra)
    flux = quiet(likelihood, "tv", gradients=1500).estimate("flux")
    assert abs(flux.mean - truth.sum()) < 4 * flux.std


@pytest.mark.parametrize(("level", "assumed"), [(30, 1.5), (30, 1.8), (1000, 1.8), (1000, 1.2)])
def test_moving_points_do_not_run_away(level, assumed, recwarn):
    likelihood = blurred(level * filaments((64, 64)), 1.5, assumed)
    result = quiet(likelihood, "log-tv", gradients=4000)
    assert result.mean.sum() == pytest.approx(likelihood.counts.sum().item(), rel=0.02)


@pytest.mark.parametrize("prior", EXPLICIT)
def test_a_start_at_zero(prior):
    truth = scene((32, 32), 300.0)
    likelihood = blurred(truth, 1.0)
    cold = quiet(likelihood, prior, start=0 * truth)
    usual = quiet(likelihood, prior)
    assert ((cold.mean - usual.mean) / usual.std).square().mean().sqrt() < 0.3


def test_a_range_of_a_million_in_one_image():
    truth = np.full((48, 48), 0.5)
    truth[10, 10], truth[30, 35] = 5e5, 200
    result = quiet(blurred(truth, 1.2), "auto-tv")
    assert result.mean[8:13, 8:13].sum() == pytest.approx(5e5, abs=4 * 5e5**0.5)
    assert result.mean[28:33, 33:38].sum() == pytest.approx(212, abs=60)
    assert result.mean[24:, :24].mean() == pytest.approx(0.5, abs=0.12)


def test_a_volume_comes_closer_to_the_truth_than_its_counts():
    truth = 10 * filaments((16, 32, 32))
    likelihood = blurred(truth, 1.4)
    result = quiet(likelihood, "auto-tv", gradients=4000)
    assert error(result.mean, truth) < 0.8 * error(likelihood.counts, truth)


def test_a_source_that_moves_onto_a_dark_pixel_shortens_its_step(monkeypatch):
    truth = np.full((16, 16), 1.0)
    truth[8, 8] = 1e4

    def flux():
        posterior = ps.Posterior(blurred(truth, 1.0), ps.TV(1.0, "log"))
        chain, generator = ps.Kinetic().start(posterior), torch.Generator().manual_seed(0)
        chain.size.fill_(0.2)  # as if every pixel had been dark in the warm-up
        for _ in range(600):
            chain.advance(chain.noise(generator))
        return posterior.image(chain.u).sum()

    assert flux() == pytest.approx(truth.sum(), rel=0.05)
    monkeypatch.setattr(kinetic, "RETREAT", 1.0)
    assert not flux() < 2 * truth.sum()


def test_a_chain_that_runs_away_never_returns(monkeypatch):
    monkeypatch.setattr(kinetic, "RETREAT", 1.0)
    with pytest.raises(FloatingPointError, match="diverged"):
        quiet(counted(level=300.0), ps.TV(2.0, "sqrt"), ps.Kinetic(step=3), 400, compile=False)


@pytest.mark.parametrize("level", [0.01, 0.05])
def test_the_weight_does_not_sink_in_dim_light(level):
    truth = experiments.cameraman(level).numpy()
    counts = ps.Poisson.simulate(truth, seed=0).double().numpy()
    result = quiet(ps.Poisson(counts), "sqrt-tv", gradients=3000)
    tuned = min(error(ndimage.gaussian_filter(counts, s), truth) for s in (4, 6, 9, 13, 20))
    assert 20 * np.log10(error(result.mean, truth) / tuned) < 1  # a sunken weight loses 3 dB
    assert result.mean.sum() == pytest.approx(counts.sum(), abs=3 * counts.sum() ** 0.5)


@pytest.mark.parametrize("level", [3.0, 1e4])
def test_the_weight_of_a_draw_from_the_prior_is_found(level):
    """In one dimension, TV's differences are independent Laplace variables."""
    steps = np.random.default_rng(0).laplace(0, 1 / 6, 6000)
    u = torch.tensor(abs((steps.cumsum() + 2) % 8 - 4) + 0.0)  # folded, so that it stays in range
    likelihood = ps.Poisson(ps.Poisson.simulate(level * u.square(), seed=0))
    found = quiet(likelihood, "sqrt-tv", gradients=3000).weight * (level / likelihood.level) ** 0.5
    assert found == pytest.approx(6, rel=4 / min(6000, 150 * level) ** 0.5)  # differences resolved


@pytest.mark.parametrize("seed", range(8))
def test_random_problems(seed):
    case = sweep.problem(seed)
    found = sweep.solve(case, "auto-tv")
    assert not found.ran_away
    assert not case.exact or (abs(found.flux) < 4 and not found.warned)
