import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from operator_examples import EVERY, SHAPE
from problems import blurred, counted, error, filaments, gaussian, quiet, same, scene
from safetensors.torch import load_file, save_file
from scipy import ndimage

import photonsample as ps
from photonsample.compat.denoiser import PoissonNetwork
from photonsample.methods.unrolled import update
from photonsample.methods.unrolled.movie.network import FILE
from photonsample.methods.unrolled.problem import Problem
from photonsample.methods.unrolled.rounds import State, advance
from photonsample.methods.unrolled.solution import Solution
from photonsample.numerics import smoothing
from photonsample.priors import weights
from photonsample.priors.learned import loading, network
from photonsample.priors.learned.prior import FILES
from photonsample.report import rivals


def solved(counts, prior="learned"):
    return quiet(ps.Poisson(counts), prior)


@given(st.sampled_from([(1, 5), (40, 3), (3, 260), (200, 9), (4, 6, 7)]), st.floats(0.5, 12))
def test_smoothing_is_scipys(shape, width):
    x = np.random.default_rng(0).random(shape)
    found = smoothing.smooth(torch.from_numpy(x)[None], width, x.ndim)[0]
    np.testing.assert_allclose(found, ndimage.gaussian_filter(x, width), atol=1e-9)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (33, 17), (1, 9, 9), (7, 18, 21)])
@pytest.mark.parametrize("level", [0, 0.01, 3, 1e6])
@pytest.mark.filterwarnings("ignore:The data holds no photons")
def test_the_networks_take_any_size_and_level(shape, level):
    counts = np.random.default_rng(0).poisson(np.full(shape, level))
    result = solved(counts)
    assert result.mean.shape == result.std.shape == shape
    assert (result.std > 0).all()
    assert abs(result.mean.sum() - counts.sum()) < 4 + 3 * counts.sum() ** 0.5 + 0.01 * counts.sum()


@pytest.mark.parametrize("name", [*FILES.values(), FILE])
def test_the_shipped_weights_are_small(name):
    assert weights.shipped(name).stat().st_size < 5e6


def test_parts_of_a_large_image_join_without_a_seam(monkeypatch):
    counts = ps.Poisson.simulate(scene((60, 300), 2.0), seed=0)
    whole = solved(counts)
    monkeypatch.setattr(network, "MOST_PIXELS", 60 * 200)
    change = (solved(counts).mean - whole.mean) / whole.std
    assert 0 < change.square().mean(0).sqrt().max() < 0.5


@pytest.mark.parametrize("shape", [(40, 40), (5, 24, 24), (16, 32, 32)])
def test_float32_agrees_with_bfloat16(shape, monkeypatch):
    counts, found = ps.Poisson.simulate(3 * filaments(shape), seed=0), []
    for half in (False, True):
        monkeypatch.setattr(loading, "has_bfloat16", lambda device, half=half: half)
        found.append(solved(counts, ps.Learned(weights.shipped(FILES[len(shape)]))))
    assert 0 < ((found[1].mean - found[0].mean) / found[0].std).square().mean().sqrt() < 0.05


def gaussian_problem():
    """A belief, and its covariance and the operator as matrices."""
    likelihood = blurred(scene((8, 9), 5.0), 0.8).double()
    problem, mean = Problem.of(likelihood), torch.full((1, 8, 9), 5.0, dtype=torch.float64)
    covariance = update.Covariance([0.2 * mean, 0.1 * mean], (0.0, 1.2))
    eye = torch.eye(72, dtype=torch.float64).view(72, 8, 9)
    spread, blur = covariance(eye).flatten(1), likelihood.operator(eye).flatten(1).T
    gain = spread @ blur.T @ torch.linalg.inv(blur @ spread @ blur.T + 5 * torch.eye(72))
    return likelihood, problem, mean, covariance, gain, spread - gain @ blur @ spread


def test_the_update_is_that_of_a_gaussian_belief():
    likelihood, problem, mean, covariance, gain, _ = gaussian_problem()
    exact = gain @ (likelihood.counts.flatten() - 5)
    found = (update.updated(problem, mean, covariance) - mean).flatten()
    assert (found - exact).norm() < 0.1 * exact.norm()


def test_errors_have_the_gaussian_posteriors_covariance():
    _, problem, mean, covariance, _, exact = gaussian_problem()
    weights = torch.zeros_like(mean)
    weights[0, 2:6, 3:7] = 1
    drawn = update.errors(problem, mean, covariance, 4000, torch.Generator().manual_seed(0))
    wanted = float(weights.flatten() @ exact @ weights.flatten())
    assert (drawn * weights).sum((1, 2)).var() == pytest.approx(wanted, rel=4 * (2 / 4000) ** 0.5)
    found = update.covariance_of(problem, mean, covariance, weights)
    assert (found * weights).sum() == pytest.approx(wanted, rel=0.02)


def test_even_odds_of_two_means_reach_the_samples_and_the_sums():
    """Two values that are 2h apart, with even odds, add h² to a variance."""
    posterior, left = (
        ps.Posterior(ps.Poisson(np.random.default_rng(0).poisson(30, (32, 32))), "learned"),
        torch.zeros(1, 32, 32),
    )
    network = posterior.prior.network_on(torch.device("cpu"))
    found, left[..., :16] = Solution(network, Problem.of(posterior.likelihood)), 1
    before = float(found.std_of(left))
    found.halve(4 * (2 * left - 1))
    wanted = np.hypot(before, 2 * 512)
    assert wanted > 5 * before
    assert float(found.std_of(left)) == pytest.approx(wanted, rel=0.02)
    drawn = torch.cat(list(found.samples(400, torch.Generator().manual_seed(0))))
    assert (drawn * left).sum((1, 2)).std() == pytest.approx(wanted, rel=4 / 800**0.5)


def test_a_round_reads_nothing_back_from_the_device(monkeypatch):
    monkeypatch.setattr(Problem, "lengthen", lambda *_: None)  # the set-up may read
    likelihood = blurred(scene(), 1.0)
    prior = ps.Posterior(likelihood, "learned").prior
    problem = Problem.of(likelihood.to("meta"))
    state = State(problem.start, problem.start)
    assert advance(prior.network_on(torch.device("meta")), problem, state)[0].x.is_meta


@pytest.mark.filterwarnings("ignore:The data does not fit")  # such a network only smooths
def test_weights_of_the_first_kind_still_run(tmp_path):
    """With all of them zero, the network's mean is the plain average of its smoothed copies."""
    zeros = {k: torch.zeros_like(v).contiguous() for k, v in PoissonNetwork(2).state_dict().items()}
    save_file(zeros, tmp_path / "w.safetensors")
    counts, prior = counted().counts.numpy(), ps.Learned(tmp_path / "w.safetensors")
    copies = np.mean([ndimage.gaussian_filter(counts, s) for s in (0, 0.8, 1.7, 4, 10)], 0)
    np.testing.assert_allclose(quiet(counted(), prior, gradients=40).mean, copies, rtol=2e-3)
    likelihood = blurred(scene(level=20), 1)
    flux = quiet(likelihood, prior, gradients=60).mean.sum()
    assert flux == pytest.approx(float(likelihood.counts.sum()), rel=0.05)


@pytest.mark.parametrize(("shape", "level"), [((64, 64), 30), ((20, 40, 40), 10)])
def test_the_default_beats_richardson_lucy_on_filaments(shape, level):
    truth = level * filaments(shape)
    likelihood = blurred(truth, 1.5)
    result = quiet(likelihood)
    rival = min(
        error(x, truth)
        for x in rivals.richardson_lucy(likelihood.counts, gaussian(1.5, len(shape)), 80)
    )
    assert result.prior == "learned"
    assert error(result.mean, truth) < rival
    low, high = (bound.numpy() for bound in result.interval(0.9))
    assert np.mean((low <= truth) & (truth <= high)) > 0.8
    flux = result.estimate("flux")
    assert abs(flux.mean - truth.sum()) < 4 * flux.std < 8 * truth.sum() ** 0.5


@pytest.mark.parametrize("width", [None, 1.5])
@pytest.mark.parametrize("level", [0.1, 10])
@pytest.mark.filterwarnings("ignore:.*there are 5 photons where 0.1")  # which one draw does have
def test_nothing_is_invented_on_an_empty_field(level, width):
    truth = np.full((64, 64), level)
    likelihood = blurred(truth, width) if width else ps.Poisson(ps.Poisson.simulate(truth, seed=0))
    result = quiet(likelihood, "learned")
    # Chance can put several photons on one pixel, which is then rightly taken for a faint star.
    assert (result.mean - level).abs().quantile(0.998) < 0.6 * level
    assert ((result.mean - level).abs() > 3 * result.std).float().mean() < 0.003
    flux = result.estimate("flux")
    assert 0.6 < flux.std / truth.sum() ** 0.5 < 1.6


@pytest.mark.parametrize("operator", EVERY)
def test_every_operator(operator, recwarn, request):
    if request.node.callspec.id in ("Matrix-0", "Matrix-2"):
        reason = "under a few dense, random masks the network stays flatter than the data allows"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    truth = scene(SHAPE, 20.0)
    likelihood = ps.Poisson(ps.Poisson.simulate(truth, operator, seed=0), operator)
    mean = quiet(likelihood.double(), "learned", gradients=40).mean
    assert mean.dtype == torch.float64
    assert likelihood.deviance(likelihood.rate(mean)).mean() < 2


def test_auto_leaves_the_network_out_when_it_cannot_serve():
    served = quiet(counted())
    assert (served.prior, served.details["scores"], served.gradients) == ("learned", {}, 4)
    assert quiet(counted(), sampler="kinetic").prior != "learned"
    assert quiet(ps.Poisson(counted((80, 1)).counts[:, 0])).prior != "learned"


def test_as_many_samples_are_drawn_as_are_asked_for():
    result = quiet(counted(), samples=300)
    assert len(result.samples) == 300
    assert (result.samples.std(0) / result.std).median() == pytest.approx(1, abs=0.25)


def test_chains_frames_samples_and_seeds():
    stack = ps.Poisson.simulate(np.stack([scene(level=2), scene(level=50)]), gaussian(1), seed=0)
    options = {"frames": True, "chains": 2, "gradients": 80, "samples": 5}
    first, again = (quiet(ps.Poisson(stack, gaussian(1)), "learned", **options) for _ in range(2))
    assert same(first, again)
    assert first.samples.shape == (5, *stack.shape)
    assert not torch.equal(*first.traces["flux"])
    np.testing.assert_allclose(first.mean.mean((1, 2)), [2, 50], rtol=0.1)


def test_the_image_is_in_the_exposures_units():
    for blur in (gaussian(1.0), ps.Exposure(1.0)):
        plain, scaled = (
            quiet(ps.Poisson(counted().counts, ps.Exposure(e) @ blur), "learned", gradients=60)
            for e in (1.0, 2.0**38)
        )
        assert (scaled.mean * 2.0**38 - plain.mean).abs().mean() < 0.3 * plain.std.mean()
        assert (scaled.std * 2.0**38 / plain.std).median() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quiet(counted(), "learned", "skrock"), 'Leave sampler="auto"'),
        (lambda: quiet(ps.Poisson([1, 2, 3]), "learned"), "images and volumes"),
        (lambda: quiet(counted(), ps.Learned(lambda n: n)), "the mean and the variance"),
        (lambda: quiet(counted(), ps.Learned(weights.shipped(FILES[3]))), "is for 3 axes"),
        (lambda: ps.Learned(weights.shipped("denoiser.safetensors")), "does not hold a network"),
        (lambda: ps.Learned(__file__), "does not hold a network"),
        (lambda: ps.Learned(3), "a module, a function or a path"),
        (lambda: ps.map_estimate(counted(), "learned"), "no most probable image"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_network_that_returns_nan_ends_in_an_error():
    with pytest.raises(FloatingPointError, match="network"):
        quiet(blurred(scene(), 1.0), ps.Learned(lambda n: (n * torch.nan, n + 1)))


def test_a_faint_point_on_a_known_background_is_found():
    truth = np.full((96, 96), 0.01)
    truth[30, 60] = 30
    result = quiet(blurred(truth, 1.0, background=0.4), "learned", gradients=60)
    assert result.mean[26:35, 56:65].sum() > 15


def test_an_oscillation_is_not_converged(monkeypatch):
    """The mean of the last rounds stands still, though no two rounds agree."""

    def swinging(network, problem, state):
        state, belief = advance(network, problem, state)
        return state._replace(x=state.x * (1.3 if state.rounds % 2 else 0.7)), belief

    monkeypatch.setattr("photonsample.methods.unrolled.solution.advance", swinging)
    with pytest.warns(UserWarning, match="Not converged"):
        assert not quiet(counted(level=30.0)).converged


def test_the_network_says_that_it_has_no_use_for_a_start():
    with pytest.warns(UserWarning, match="no use for start"):
        quiet(counted(), start=scene())


@pytest.mark.parametrize("name", FILES.values())
def test_weights_of_the_third_release_ignore_the_later_features(name, tmp_path):
    tensors = load_file(weights.shipped(name))
    block = 2 ** (tensors["head.weight"].ndim - 2)
    tensors["head.weight"][:, 16 * block :] = 0
    save_file(tensors, tmp_path / "new")
    save_file(
        tensors | {"head.weight": tensors["head.weight"][:, : 16 * block].contiguous()},
        tmp_path / "old",
    )
    likelihood = ps.Poisson(ps.Poisson.simulate(9 * filaments((12,) * (block // 4 + 1)), seed=0))
    old, new = (quiet(likelihood, ps.Learned(tmp_path / which)) for which in ("old", "new"))
    torch.testing.assert_close((old.mean, old.std), (new.mean, 1.15 * new.std), rtol=0.02, atol=0)
