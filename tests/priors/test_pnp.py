import functools
import os
from pathlib import Path

import deepinv
import kornia
import numpy as np
import pytest
import torch
from problems import counted, quiet, scene
from torch import nn

import photonsample as ps
from photonsample.priors.pnp.network import Denoiser
from photonsample.stats.metrics import psnr

SHAPE = (27, 22)
TRUTH = torch.tensor(scene(SHAPE, 4.0))


@pytest.mark.parametrize(
    ("sampler", "steps"),
    [
        (ps.Kinetic(), 400),
        (ps.MYULA(0.002), 2500),
        (ps.MYUULA(0.6), 2500),
        (ps.SKROCK(0.01, stages=2), 1500),
    ],
)
@pytest.mark.filterwarnings("ignore:The data does not fit")  # the counts are made up
def test_a_gaussian_priors_denoiser_gives_the_posterior_known_by_quadrature(sampler, steps):
    peak, centre, spread, sigma, floor = 4.0, 0.5, 0.1, 0.03, 0.5
    counts = np.array([[0, 2, 7]])

    def exact(x, sigma):
        return centre + (x - centre) * spread**2 / (spread**2 + sigma**2)

    # The clean image is Gaussian, and the data sees it with noise of std sigma added.
    clean, noisy = np.linspace(0, peak, 400)[:, None], np.linspace(0, peak, 400)
    joint = np.exp(
        -0.5 * (((clean / peak - centre) / spread) ** 2 + ((noisy - clean) / (peak * sigma)) ** 2)
    )
    noisy = noisy[:, None]  # which is what the published samplers give
    mass = joint.sum(0)[:, None] * (noisy + floor) ** counts * np.exp(-noisy)
    mass /= mass.sum(0)
    mean = (noisy * mass).sum(0)
    std = np.sqrt((noisy**2 * mass).sum(0) - mean**2)

    prior = ps.PnP(exact, sigma, scale="linear", peak=peak)
    likelihood = ps.Poisson(np.tile(counts, (32, 1)), floor=floor)  # 32 independent copies
    result = quiet(
        likelihood, prior, sampler, gradients=steps * 4, chains=4, start=np.full((32, 3), 2.0)
    )
    tolerance = 4 * result.mean.std(0).numpy() / 32**0.5 + 0.03 * std
    assert (tolerance < 0.15 * std).all()
    assert np.ptp(mean) > 0.8 * std.mean()  # the data matters
    assert (abs(result.mean.mean(0).numpy() - mean) < tolerance).all()
    assert (abs(result.std.mean(0).numpy() - std) < tolerance).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: None,
        lambda: kornia.filters.GaussianBlur2d(3, (1.0, 1.0)),
        lambda: functools.partial(kornia.filters.median_blur, kernel_size=3),
        lambda: deepinv.models.MedianFilter(3),
    ],
)
@pytest.mark.filterwarnings("ignore:The data does not fit")  # these filters smooth too much
def test_denoisers_from_other_libraries_work_as_they_are(make):
    likelihood = counted(SHAPE, 4.0)
    result = quiet(likelihood, ps.PnP(make()), gradients=50)
    assert psnr(result.mean, TRUTH) > psnr(likelihood.counts, TRUTH) + 3
    assert result.mean.mean() == pytest.approx(4, rel=0.12)


def test_deepinvs_networks_take_a_size_that_they_cannot_halve():
    networks = [
        deepinv.models.DRUNet(1, 1, nc=(4, 4, 4, 4), nb=1, pretrained=None),
        deepinv.models.DnCNN(1, 1, depth=3, nf=4, pretrained=None),
        deepinv.models.TVDenoiser(n_it_max=5),
        deepinv.models.UNet(1, 1, scales=2),
    ]
    for network in networks:
        posterior = ps.Posterior(counted(SHAPE), ps.PnP(network))
        gradient = posterior.gradient(posterior.start(2))
        assert gradient.shape == (2, *SHAPE)
        assert gradient.isfinite().all()
        assert not gradient.requires_grad


@pytest.mark.filterwarnings("ignore:The data does not fit")  # the module is a stand-in
def test_a_module_is_called_as_it_expects_and_left_as_it_was():
    class Fussy(nn.Module):
        def __init__(self):
            super().__init__()
            self.share, self.sigmas = nn.Parameter(torch.tensor(0.5, dtype=torch.float64)), []

        def forward(self, x, noise_level=None):
            assert not self.training
            assert not torch.is_grad_enabled()
            assert x.dtype == torch.float64
            assert x.shape[1:] == (1, 32, 32)
            assert 0 <= x.min() <= x.max() <= 1
            self.sigmas.append(noise_level)
            return x.lerp_(x.mean(), self.share)

    fussy = Fussy()
    quiet(counted(SHAPE, 300.0), ps.PnP(fussy, 0.07), gradients=20, chains=2)
    assert set(fussy.sigmas) == {0.07}
    assert fussy.training
    assert fussy.share.requires_grad


@pytest.mark.filterwarnings("ignore:map_estimate stopped")  # a network has no true optimum
def test_map_estimate_with_a_denoiser():
    likelihood = counted(SHAPE, 4.0)
    assert psnr(ps.map_estimate(likelihood, "pnp"), TRUTH) > psnr(likelihood.counts, TRUTH) + 5


@pytest.mark.parametrize("denoiser", [lambda x: 3 * x, lambda x: x * torch.nan, lambda x: 255 * x])
def test_a_denoiser_that_would_diverge_is_refused(denoiser):
    with pytest.raises(FloatingPointError, match=r"denoiser.*does not denoise"):
        quiet(counted(), ps.PnP(denoiser), gradients=300)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ps.PnP(sigma=25), "Divide it by 255"),
        (lambda: ps.PnP("drunet"), "module or a function"),
        (lambda: ps.Posterior(counted(), ps.PnP(nn.Conv2d(3, 3, 1))), "grey image"),
        (lambda: ps.Posterior(counted(), ps.PnP(lambda x: x[0])), "it returned"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (33, 17), (64, 48)])
def test_the_shipped_network_takes_any_size_and_range(shape):
    network = ps.load_denoiser()
    x = torch.rand(2, 3, *shape, generator=torch.Generator().manual_seed(0))
    assert isinstance(network, Denoiser)
    torch.testing.assert_close(
        (network(50 * x + 7, 5.0) - 7) / 50, network(x, 0.1), atol=1e-4, rtol=0
    )


def test_the_shipped_weights_are_small():
    assert (Path(__file__).parents[2] / "models" / "denoiser.safetensors").stat().st_size < 5e6


@pytest.mark.skipif("SET12" not in os.environ, reason="set SET12 to the folder of that benchmark")
def test_gaussian_denoising_on_set12():
    from score_denoiser import gaussian_score

    assert gaussian_score(Path(os.environ["SET12"]), 25) >= 30.0


def test_a_wrapper_that_passes_its_arguments_on_gets_sigma():
    class Recording(torch.nn.Module):
        def forward(self, x, sigma):
            levels.append(sigma)
            return x

    levels = []
    ps.Posterior(counted(), ps.PnP(deepinv.models.EquivariantDenoiser(Recording()), 0.07))
    assert set(levels) == {0.07}


@pytest.mark.filterwarnings("ignore:The data does not fit")
def test_any_small_budget_runs_or_is_refused():
    prior = ps.PnP(lambda x, sigma: 0.9 * x)
    with pytest.raises(ValueError, match="too few"):
        quiet(counted(), prior, gradients=4)
    for gradients in range(5, 26):
        assert quiet(counted(), prior, gradients=gradients).std.isfinite().all()
