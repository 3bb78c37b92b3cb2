from types import SimpleNamespace

import arviz
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from photonsample.methods.recorder import verdicts
from photonsample.stats import intervals
from photonsample.stats.analysis import Analysis
from photonsample.stats.moments import Batches, Moments
from photonsample.stats.trace import Trace, thin


def autoregressive(draws, chains, pixels, rho):
    """Unit variance; shaped (draws, chains, pixels)."""
    noise = np.random.default_rng(0).normal(size=(draws + 200, chains, pixels))
    return torch.tensor(signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise, axis=0)[200:])


def summarise(draws):
    batches = Batches()
    batches.begin(draws[0, 0].clone(), draws.shape[1])
    for x in draws:
        batches.add(x)
    return batches.summary()


@given(st.integers(2, 70), st.integers(1, 3), st.sampled_from([0.0, 1e4]))
def test_moments_against_numpy_even_far_from_zero(count, chains, shift):
    draws = (autoregressive(count, chains, 5, 0.5) + shift).float()
    exact, summary, moments = draws.double().flatten(0, 1), summarise(draws), Moments()
    for x in draws:
        moments.add(x)
    np.testing.assert_allclose(summary.mean, exact.mean(0), atol=2e-3)
    np.testing.assert_allclose(summary.std, exact.std(0), rtol=1e-3)
    np.testing.assert_allclose(moments.pooled()[1], exact.var(0, correction=0), atol=5e-3)


@pytest.mark.parametrize("chains", [1, 4])
def test_error_and_ess_of_a_known_chain(chains):
    summary = summarise(autoregressive(1500, chains, 1000, 0.8))
    ess = 1500 * chains * (1 - 0.8) / (1 + 0.8)
    assert (1 / summary.ess).mean() == pytest.approx(1 / ess, rel=0.12)
    assert summary.error.norm() / summary.mean.norm() == pytest.approx(1, rel=0.1)


def test_split_rhat_against_arviz():
    draws = autoregressive(512, 3, 4, 0.9) + torch.arange(3)[:, None] * torch.linspace(0, 1, 4)
    expected = [arviz.rhat(draws[..., i].T.numpy(), method="split") for i in range(4)]
    np.testing.assert_allclose(summarise(draws).rhat, expected, rtol=2e-3)


def test_a_chain_that_never_moves_has_no_effective_samples():
    assert summarise(torch.ones(50, 1, 3)).ess.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "law", [stats.expon(), stats.chi2(1), stats.lognorm(1.5), stats.norm(1e5, 300), stats.uniform()]
)
@pytest.mark.parametrize("misjudged", [0.5, 1, 2])
def test_histogram_quantiles_hold_the_right_mass(law, misjudged):
    draws = torch.tensor(law.rvs((60, 1000, 4), random_state=0)).float()  # overflows int16
    histogram, early = intervals.Histogram(), intervals.root(draws[0])
    histogram.begin(early.mean(0), early.var(0) * misjudged**2)
    for x in draws:
        histogram.add(x)
    for probability in (0.005, 0.05, 0.5, 0.95):
        found = law.cdf(intervals.quantile(histogram.table(), probability))
        np.testing.assert_allclose(found, probability, atol=0.012)


@given(st.integers(1, 300))
def test_a_trace_stays_even_and_bounded(count):
    trace = Trace(8)
    for i in range(count):
        if trace.due():
            trace.add(torch.tensor([i]))
    assert trace.draws()[0].tolist() == list(range(0, count, trace.stride))
    assert min(count, 8) <= trace.kept < 16


def test_analysis_finds_the_slowest_component_and_the_block_stds():
    draws = autoregressive(2000, 1, 1024, 0.0).reshape(-1, 1, 32, 32)
    draws[:, 0, 3, 3] = 3 * autoregressive(2000, 1, 1, 0.9).flatten()
    analysis = Analysis(False, torch.ones(32, 32))
    for i, x in enumerate(draws):
        (analysis.warm if i < 100 else analysis.add)(x + 1, i + 1)
    found = analysis.finish(10)
    assert found["lags"][:3].tolist() == [0, 10, 20]
    assert found["autocorrelation"]["slowest"][1] == pytest.approx(0.9, abs=0.04)
    assert found["autocorrelation"]["median"][1] == pytest.approx(0, abs=0.1)
    assert found["block_std"]["4"].median() == pytest.approx(1 / 4, rel=0.03)
    gradients, error = found["nrmse"][-1].tolist()
    assert error == pytest.approx(gradients**-0.5, rel=0.2)


def test_the_probability_of_exceeding_a_level_against_the_samples():
    draws = torch.from_numpy(
        np.random.default_rng(0).gamma([0.5, 3, 40], [2, 0.5, 0.03], (150, 40, 3))
    )
    histogram, roots = intervals.Histogram(), intervals.root(draws).flatten(0, 1)
    histogram.begin(roots.mean(0), roots.var(0))
    for sample in draws:
        histogram.add(sample)
    for level in (0, 0.3, 1.2, 4, 1e3):
        exact = (draws > level).double().mean((0, 1))
        assert (intervals.exceeding(histogram.table(), level) - exact).abs().max() < 0.01


def test_thinning_reaches_the_last_of_more_than_2_to_the_24_values():
    assert thin(torch.arange(2**24 + 4, dtype=torch.int32), 3).tolist()[::2] == [0, 2**24 + 3]


@pytest.mark.parametrize(
    ("pixels", "restless", "mixed"), [(10**6, 20, True), (10**6, 500, False), (100, 1, False)]
)
def test_the_verdict_allows_a_few_restless_pixels_among_very_many(pixels, restless, mixed):
    summary = SimpleNamespace(ess=torch.full((pixels,), 200.0), rhat=torch.ones(pixels))
    summary.rhat[:restless] = 3
    assert verdicts(summary)[0].mixed == mixed
