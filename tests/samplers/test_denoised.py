"""The samplers for networks, against posteriors that are known exactly."""

import numpy as np
import pytest
import torch
from common import known_prior
from problems import counted, loud, quiet, scene
from torch import distributions, nn

import photonsample as ps
from photonsample.numerics.smoothing import smooth
from photonsample.samplers import denoised

CASES = known_prior.cases()


def known(form, name):
    prior, likelihood, case = CASES[name]
    peak = float(case["peak"])
    if form == "denoiser":
        return likelihood, ps.PnP(prior.denoise, peak=peak, scale="linear"), case
    if form == "energy":
        return likelihood, ps.Energy(prior.energy, peak=peak), case
    network = known_prior.as_diffusion(prior.denoise, form)
    return likelihood, ps.Diffusion(network, known_prior.ALPHAS, peak=peak, predicts=form), case


@pytest.mark.parametrize(
    ("form", "name"),
    [
        ("denoiser", "binary"),
        ("noise", "colour"),
        ("v", "blurred"),
        ("image", "blurred"),
        ("energy", "blurred"),
    ],
)
def test_the_known_posterior(form, name):
    """A run ends at a Monte Carlo error of 0.1 std, and the reference has one of 0.03."""
    likelihood, prior, case = known(form, name)
    result = loud(likelihood, prior)
    mean, std = known_prior.errors(result.mean, result.std, case)
    assert mean < 0.15
    assert std < 0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_chain_with_no_noise_misses_it(monkeypatch):
    monkeypatch.setattr(denoised, "_heat", lambda h: 0 * h)
    likelihood, prior, case = known("denoiser", "blurred")
    result = quiet(likelihood, prior, gradients=300)
    assert known_prior.errors(result.mean, result.std, case)[1] > 0.1


def gaussian_pixels(x, sigma):
    return 0.5 + (x - 0.5) * 0.01 / (0.01 + sigma**2)


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_samples_have_the_spread_of_a_gaussian_posterior(sigma):
    """By reverse diffusion, or with one known sigma by a Gaussian. 40,000 draws give it to 1%."""
    data = 5 + 2**0.5 * np.random.default_rng(0).normal(size=(32, 32))
    likelihood = ps.Observed(data, lambda rate: distributions.Normal(rate, 1.0))
    result = loud(likelihood, ps.PnP(gaussian_pixels, sigma, peak=10, scale="linear"), samples=40)
    assert float((result.mean - torch.tensor(5 + data) / 2).square().mean().sqrt()) < 0.1
    assert float(result.std.mean()) == pytest.approx(0.5**0.5, rel=0.03)
    assert float(result.samples.var(0).mean().sqrt()) == pytest.approx(0.5**0.5, rel=0.05)


def test_each_image_of_a_batch_has_its_own_sigma_and_peak():
    counts = np.stack([counted(level=level).counts for level in (1.0, 30.0)])
    together = quiet(ps.Poisson(counts, axes="byx"), "pnp", gradients=150)
    for mean, one in zip(together.mean, counts, strict=True):
        alone = quiet(ps.Poisson(one), "pnp", gradients=150)
        assert float(((mean - alone.mean) / alone.std).square().mean().sqrt()) < 0.4


@pytest.mark.parametrize("axes", ["zyx", "cyx", "tyx"])
def test_a_grey_network_takes_slices_and_channels_one_by_one(axes):
    truth = np.stack([scene((16, 16), 8)] * 5)
    result = quiet(
        ps.Poisson(np.random.default_rng(0).poisson(truth), axes=axes), "pnp", gradients=60
    )
    assert np.linalg.norm(result.mean.numpy() - truth) < 0.22 * np.linalg.norm(truth)


def test_the_level_of_a_network_that_ignores_sigma_is_found():
    network = ps.load_denoiser()
    prior = ps.Posterior(counted((32, 32)), ps.PnP(lambda x, sigma: network.once(x, 0.05))).prior
    assert prior.sigma == pytest.approx(0.05, rel=0.35)


def blur(x):
    return smooth(x, 1.0, 2)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (ps.PnP(lambda x: x - blur(x)), "returns the noise"),
        (ps.PnP(lambda x: 255 * blur(x)), "another range"),
        (ps.PnP(lambda x: 2 * blur(x) - 1), "another range"),
        (
            ps.Diffusion(
                known_prior.as_diffusion(gaussian_pixels), known_prior.ALPHAS, predicts="image"
            ),
            "what it predicts",
        ),
        (ps.Energy(lambda x: x.square().sum()), "one number for each image"),
        (ps.Energy(lambda x: x.detach().flatten(1).sum(1)), "autograd"),
        (ps.Latent(nn.Linear(2, 5), 2), "decoder Linear failed"),
    ],
)
def test_a_network_that_cannot_serve_is_named_before_the_run(prior, message):
    with pytest.raises(ValueError, match=message):
        loud(counted(), prior, progress=lambda *_: pytest.fail("it ran"))


def test_betas_are_not_taken_for_a_schedule():
    with pytest.raises(ValueError, match="cumulative alphas"):
        ps.Diffusion(blur, torch.linspace(1e-4, 0.02, 1000))


@pytest.mark.filterwarnings("ignore:The denoiser")
def test_a_run_that_diverges_names_the_network():
    def sharpen(x, sigma):
        return 3 * x - 2 * blur(x)

    with pytest.raises(FloatingPointError, match=r"diverged.*sharpen"):
        loud(counted(operator=ps.make_blur("gaussian:2")), ps.PnP(sharpen))


def test_a_prior_needs_only_a_potential():
    class Variation(ps.Prior):
        def potential(self, u):
            return ps.TV(2.0).potential(u)

    own, built_in = (loud(counted(level=0.5), prior) for prior in (Variation(), ps.TV(2.0)))
    assert float(((own.mean - built_in.mean) / built_in.std).square().mean().sqrt()) < 0.2
    assert float((own.std / built_in.std).mean()) == pytest.approx(1, abs=0.05)
