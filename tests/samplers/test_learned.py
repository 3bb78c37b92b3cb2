"""The chain for a user's denoiser, under independent Gamma pixels, whose own is known exactly."""

import numpy as np
import pytest
import torch
from problems import DEVICES, quiet
from scipy import stats

import photonsample as ps
from photonsample.methods.unrolled.split import Split

pytestmark = pytest.mark.filterwarnings("ignore:The data does not fit")  # all rows are the same
SHAPE, RATE = 6.0, 2.0  # of the Gamma law, so a pixel has a mean of 3
COPIES = 48  # rows of the image, which are independent and have the same data
BLUR = ps.Blur([0.25, 0.5, 0.25], "reflect")


def denoiser(exposure, rate=RATE):
    """For counts of `exposure` times the image."""

    def network(counts):
        mean = (SHAPE + counts) / (rate / exposure + 1)
        return mean, mean / (rate / exposure + 1)

    return network


def exact(log_likelihood):
    """Moments of the four pixels and of their sum, by importance sampling from the prior."""
    x = np.random.default_rng(0).gamma(SHAPE, 1 / RATE, (400_000, 4))
    weights = np.exp(log_likelihood(x).sum(1))
    assert weights.sum() ** 2 / (weights**2).sum() > 3000
    x = np.c_[x, x.sum(1)]
    mean = np.average(x, 0, weights)
    return mean, np.sqrt(np.average((x - mean) ** 2, 0, weights))


def rows(values):
    return np.tile(values, (COPIES, 1))


def problem(name):
    """A likelihood, the exposure at which the network is called, and the exact moments."""
    counts = np.array([0, 2, 7, 4])
    if name == "plain":
        return ps.Poisson(rows(counts)), 1, exact(lambda x: stats.poisson.logpmf(counts, x))
    if name == "hidden":
        gain = np.array([1, 0.5, 1, 0.0])
        likelihood = ps.Poisson(rows(counts), ps.Exposure(rows(gain)), 0.5)
        return likelihood, 1, exact(lambda x: stats.poisson.logpmf(counts, gain * x + 0.5))
    if name == "binomial":
        hits, gain = np.array([0, 2, 4, 3]), ps.Exposure(0.25)
        moments = exact(lambda x: stats.binom.logpmf(hits, 4, -np.expm1(-x / 4)))
        return ps.Binomial(rows(hits), 4, gain), 1, moments
    if name == "geometric":
        waits = np.array([70, 2, 30, 9])
        moments = exact(lambda x: stats.geom.logpmf(waits, -np.expm1(-x / 50)))
        return ps.Geometric(rows(waits), ps.Exposure(0.02) @ ps.Blur([1.0])), 0.5, moments
    counts = np.array([3, 9, 20, 14])
    moments = exact(lambda x: stats.poisson.logpmf(counts, 4 * BLUR(x).numpy()))
    return ps.Poisson(rows(counts), ps.Exposure(4.0) @ BLUR), 1, moments


def errors(name, device="cpu", rate=RATE):
    """The sampler, and the worst errors of the means and of the stds, in exact stds."""
    likelihood, exposure, (mean, std) = problem(name)
    prior = ps.Learned(denoiser(exposure, rate), exposure=exposure)
    track = {"rows": lambda x: x.sum(1)}
    result = quiet(likelihood, prior, gradients=500, track=track, device=device)
    total = result.estimate("rows")
    means = np.r_[result.mean.mean(0).cpu(), total.mean.mean().item()]
    stds = np.r_[result.std.mean(0).cpu(), total.std.mean().item()]
    return result.details["sampler"], abs((means - mean) / std).max(), abs(stds / std - 1).max()


# The Monte Carlo errors are about 0.02, and the rest of a tolerance is the sampler's own bias.
@pytest.mark.parametrize("device", DEVICES)
def test_one_pass_is_exact_for_plain_counts(device):
    sampler, mean_error, std_error = errors("plain", device)
    assert sampler["one_pass"]
    assert max(mean_error, std_error) < 0.06


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", ["hidden", "binomial", "blurred", "geometric"])
def test_the_split_sampler_is_close(name, device):
    sampler, mean_error, std_error = errors(name, device)
    assert sampler["name"] == "split"
    assert mean_error < 0.25
    assert std_error < 0.15


@pytest.mark.parametrize("name", ["hidden", "blurred"])
def test_the_tolerances_catch_a_prior_that_is_a_quarter_too_dark(name):
    assert errors(name, rate=1.25 * RATE)[1] > 0.3


def test_a_step_reads_nothing_back_from_the_device(monkeypatch):
    posterior = ps.Posterior(problem("binomial")[0], ps.Learned(denoiser(1), exposure=1))
    chain = Split().start(posterior, 2)
    monkeypatch.setattr(torch.Tensor, "item", None)
    monkeypatch.setattr(torch.Tensor, "__float__", None)
    monkeypatch.setattr(torch.Tensor, "__bool__", None)
    before = chain.u.clone()
    chain.take_step(torch.Generator().manual_seed(0))
    monkeypatch.undo()
    assert not torch.equal(chain.u, before)
