"""A researcher's networks as priors."""

import numpy as np
import pytest
import standin
import torch
from observing import (
    SMALL,
    cells,
    covered,
    draw,
    error,
    flux,
    gaussian,
    heard,
    observe,
    run,
    smooth,
)
from scipy import stats
from torch import nn
from torch.nn import functional

import photonsample as ps

TRUTH = cells(3, 3)[8:40, 8:40]
COUNTS = observe(TRUTH, gaussian(1))


@pytest.mark.parametrize("gradients", [None, 100])
def test_a_network_that_returns_the_noise_is_named(gradients):
    prior = ps.PnP(lambda x: x - smooth(x))
    said, result = heard(ps.Poisson(draw(SMALL)), prior, gradients=gradients)
    assert "denoiser" in said or flux(result, SMALL) == pytest.approx(1, abs=0.1)


def test_a_networks_method_runs_in_eval_mode():
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.norm = nn.BatchNorm2d(1)  # in eval mode it changes nothing
            self.norm.running_mean[:], self.norm.running_var[:] = 0.5, 0.03
            self.norm.bias.data[:], self.norm.weight.data[:] = 0.5, 0.03**0.5

        def denoise(self, x):
            return smooth(self.norm(x))

    network = Network()
    result = run(ps.Poisson(draw(SMALL)), ps.PnP(network.denoise), gradients=300)
    assert flux(result, SMALL) == pytest.approx(1, abs=0.05)
    assert float(network.norm.running_mean) == 0.5


def test_a_poisson_network_takes_a_size_that_it_cannot_halve():
    def network(counts):
        coarse = functional.interpolate(functional.avg_pool2d(counts, 8), scale_factor=8)
        mean = 0.9 * smooth(counts) + 0.1 * coarse + 0.01
        return mean, mean / 8

    truth = SMALL[:30, :30]
    said, result = heard(ps.Poisson(draw(truth)), ps.Learned(network))
    assert flux(result, truth) == pytest.approx(1, abs=0.1), said


def test_a_denoiser_that_was_changed_is_not_replaced_by_its_old_copy_on_the_gpu():
    """On the CPU the same lines give two images."""
    network = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False)
    prior, means = ps.PnP(network, 0.1), []
    with standin.cuda():
        for kernel in (gaussian(0.4, 3), gaussian(3, 3)):
            network.load_state_dict({"weight": torch.tensor(kernel)[None, None]})
            means.append(run(ps.Poisson(COUNTS), prior, gradients=40, device="cuda").mean.cpu())
    assert not torch.equal(*means)


def test_autograd_through_the_posterior_is_right_or_refused():
    prior = ps.PnP(lambda x, sigma: smooth(x), 0.1, symmetrise=False)
    posterior = ps.Posterior(ps.Poisson(draw(SMALL)).double(), prior)
    u = posterior.start(chains=1).clone().requires_grad_()
    step = torch.randn(u.shape, generator=torch.Generator().manual_seed(0), dtype=u.dtype)
    try:
        (slope,) = torch.autograd.grad((posterior.gradient(u) * step).sum(), u)
    except (RuntimeError, ValueError):
        return
    ahead, behind = (
        (posterior.gradient(u.detach() + h * step) * step).sum() for h in (1e-5, -1e-5)
    )
    assert float((slope * step).sum()) == pytest.approx(float(ahead - behind) / 2e-5, rel=0.01)


def test_a_denoiser_sees_colour_and_the_whole_batch():
    shapes = set()

    def denoiser(x, sigma):
        shapes.add(tuple(x.shape[:2]))
        return smooth(x.flatten(0, 1)[:, None]).reshape(x.shape)

    truth = np.stack([np.stack([SMALL, SMALL.T, 18 - SMALL])] * 4)
    result = run(ps.Poisson(draw(truth), axes="bcyx"), ps.PnP(denoiser), gradients=200)
    assert error(result, truth) < 0.25
    assert all(channels == 3 for _, channels in shapes)
    assert max(shapes)[0] >= 4


def test_a_diffusers_pipeline_is_a_prior():
    """With random weights, so only the plumbing is tested."""
    import diffusers

    blocks = {"down_block_types": ["DownBlock2D"] * 2, "up_block_types": ["UpBlock2D"] * 2}
    unet = diffusers.UNet2DModel(32, block_out_channels=(8, 8), norm_num_groups=4, **blocks)
    prior = ps.Diffusion(unet, diffusers.DDPMScheduler(), peak=16)
    said, result = heard(ps.Poisson(draw(np.stack([SMALL] * 3)), axes="cyx"), prior, gradients=40)
    assert "denoise" in said or result.mean.shape == (3, 32, 32)


def test_an_energy_with_spectral_norm_is_left_as_it_was():
    layer = nn.utils.parametrizations.spectral_norm(nn.Conv2d(1, 4, 3))
    network = nn.Sequential(layer, nn.BatchNorm2d(4), nn.Softplus(), nn.Conv2d(4, 1, 3))
    before = {name: value.clone() for name, value in network.state_dict().items()}
    prior = ps.Energy(lambda x: network(x).square().flatten(1).sum(1), peak=16)
    assert run(ps.Poisson(draw(SMALL)), prior, gradients=200).mean.isfinite().all()
    assert all(torch.equal(value, before[name]) for name, value in network.state_dict().items())
    assert network.training
    assert all(one.grad is None for one in network.parameters())


def test_a_latent_prior_agrees_with_quadrature():
    y, x = torch.meshgrid(torch.arange(12.0), torch.arange(12.0), indexing="ij")

    def decoder(z):  # a spot's place and height, as (batch, 1, 12, 12) in 0..1
        row, column, height = z[:, :, None, None].unbind(1)
        spot = (-((y - 6 - row) ** 2 + (x - 6 - column) ** 2) / 8).exp()
        return (0.05 + 0.9 * height.sigmoid() * spot)[:, None]

    data = draw(3 * decoder(torch.tensor([[0.8, -0.5, 0.3]]))[0, 0].numpy())
    grid = torch.cartesian_prod(*[torch.linspace(-4, 4, 49)] * 3)
    images = 3 * decoder(grid)[:, 0].double()
    logs = (torch.tensor(data) * images.log() - images).sum((1, 2)) - grid.square().sum(1) / 2
    weights = logs.softmax(0)[:, None, None]
    mean = (weights * images).sum(0)
    std = (weights * (images - mean) ** 2).sum(0).sqrt()
    result, lit = run(ps.Poisson(data), ps.Latent(decoder, (3,), peak=3)), mean > 0.3
    assert float(((result.mean - mean) / std)[lit].square().mean().sqrt()) < 0.2
    assert float((result.std / std)[lit].mean()) == pytest.approx(1, abs=0.12)


def test_mirror_langevin_agrees_with_a_gamma_posterior():
    class Gamma(ps.Prior):
        def gradient(self, u):
            return 1 - 2 / u

        def stiffness(self):
            return 1.0

    data = draw(SMALL / 4)
    result, exact = (
        run(ps.Poisson(data), Gamma(), sampler=ps.Mirror()),
        stats.gamma(3 + data, scale=0.5),
    )
    assert np.sqrt(np.mean(((result.mean.numpy() - exact.mean()) / exact.std()) ** 2)) < 0.15
    assert np.mean(result.std.numpy() / exact.std()) == pytest.approx(1, abs=0.08)


def test_evaluate_gives_a_row_for_each_prior_and_image():
    truths = {"one": SMALL, "other": SMALL.T / 4}
    rows = ps.evaluate(
        {"ours": "auto", "tv": "sqrt-tv"}, truths, lambda x: ps.Poisson(draw(x)), seed=0
    )
    assert [(row["prior"], row["image"]) for row in rows] == [
        (p, i) for p in ("ours", "tv") for i in truths
    ]
    result = run(ps.Poisson(draw(SMALL)))
    psnr = 10 * np.log10(SMALL.max() ** 2 / np.mean((result.mean.numpy() - SMALL) ** 2))
    assert rows[0]["psnr"] == pytest.approx(psnr, abs=0.1)
    assert rows[0]["coverage_90"] == pytest.approx(covered(result, SMALL), abs=0.02)
    assert {"ssim", "coverage_50", "coverage_99", "gradients", "seconds"} <= set(rows[0])
