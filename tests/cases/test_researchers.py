"""Axes, batches, a user's own parts and PyTorch's modes, as researchers use them."""

import os
import subprocess
import sys

import numpy as np
import pytest
import standin
import torch
from observing import (
    MOVIE,
    SMALL,
    attempt,
    cells,
    command,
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
from torch.nn import functional

import photonsample as ps

TRUTH = cells(3, 3)[8:40, 8:40]
COUNTS = observe(TRUTH, gaussian(1))
FRAMES = np.random.default_rng(0).poisson(TRUTH[:16, :16], (6, 16, 16))


def blur(x):
    return smooth(x[None, None])[0, 0]


def gap(one, other):
    """Between two results' means, as an RMS in stds."""
    return float(
        ((one.mean.squeeze() - other.mean.squeeze()) / other.std.squeeze()).square().mean().sqrt()
    )


def test_a_movie_runs_under_autocast():
    with torch.autocast("cpu", torch.bfloat16):
        result = run(ps.Poisson(draw(MOVIE[:8])), movie=True)
    assert error(result, MOVIE[:8]) < 0.1


def test_an_adjoint_from_autograd_runs():
    def adjoint(y):
        x = torch.zeros(32, 32, requires_grad=True)
        return torch.autograd.grad(blur(x), x, y)[0]

    operator = ps.Linear(blur, adjoint, (32, 32))  # which passes its check
    result = run(ps.Poisson(observe(SMALL, gaussian(1, 5)), operator))
    assert flux(result, SMALL) == pytest.approx(1, abs=0.05)


def test_a_projector_for_positive_images_is_accepted():
    matrix = torch.rand(300, 256, generator=torch.Generator().manual_seed(0)) ** 20
    said, operator = attempt(
        ps.Linear,
        lambda x: matrix @ x.clamp_min(0).flatten(),
        lambda y: (y @ matrix).reshape(16, 16),
        (16, 16),
    )
    assert operator is not None or "negative" in said, said


def test_the_stand_in_refuses_what_a_gpu_refuses():
    with standin.cuda() as gpu:
        x = torch.ones(3, device="cuda")
        for mistake in (
            lambda: x[1:].numpy(),
            lambda: x + torch.ones(3),
            lambda: x.normal_(generator=torch.Generator()),
            lambda: torch.nn.Linear(3, 1)(x),
        ):
            with pytest.raises((TypeError, RuntimeError)):
                mistake()
        assert float(torch.nn.Linear(3, 1).cuda()(x * torch.tensor(2.0)).detach()) < 10
        assert gpu.syncs.total() == 1
        assert run(ps.Poisson(COUNTS), "tv", gradients=150, device="cuda").details["compiled"]


@pytest.mark.parametrize(
    "ask",
    [lambda r: r.interval(0.9)[0], lambda r: r.probability(2)],
    ids=["interval", "probability"],
)
def test_the_default_call_has_intervals_on_a_gpu(ask):
    with standin.cuda():
        result = run(ps.Poisson(COUNTS), device="cuda")
        assert ask(result).device == result.mean.device


def test_the_command_writes_intervals_on_a_machine_with_a_gpu():
    np.save("a.npy", COUNTS)
    with standin.cuda():
        said, _ = command("a.npy", "--interval", 0.9, "--above", 2)
    assert {"low.npy", "high.npy", "probability.npy"} <= set(os.listdir("out")), said


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_a_movie_runs_inside_autocast(kind):
    with standin.cuda(), torch.autocast(kind):
        assert run(ps.Poisson(FRAMES), movie=True, device=kind).converged


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_autocast_does_not_change_a_bright_image(kind):
    """It would put the smoothing's matrix products into 16 bits, whose float16 ends at 65,504."""
    data = ps.Poisson(np.random.default_rng(0).poisson(TRUTH * 3e4))
    with standin.cuda():
        plain = run(data, "learned", device=kind)
        with torch.autocast(kind):
            mixed = run(data, "learned", device=kind)
        assert float(((mixed.mean - plain.mean) / plain.std).square().mean().sqrt()) < 0.1


@pytest.mark.parametrize("case", ["camera", "pnp", "linear"])
def test_cuda_may_be_the_default_device(case):
    """As after torch.set_default_device("cuda")."""
    with standin.cuda(default=True):
        counts, prior = torch.as_tensor(COUNTS), "pnp" if case == "pnp" else "tv"
        if case == "camera":
            data = ps.Camera(counts + torch.randn(32, 32), gain=1, offset=0, read_noise=1)
        elif case == "linear":
            data = ps.Poisson(counts, ps.Linear(torch.fliplr, torch.fliplr, (32, 32), "cuda"))
        else:
            data = ps.Poisson(counts)
        assert run(data, prior, gradients=60).mean.is_cuda


def test_a_long_movie_comes_back_on_the_device_of_a_short_one():
    counts = np.random.default_rng(0).poisson(2, (72, 8, 8))
    with standin.cuda():
        short, long = (run(ps.Poisson(counts[:n]), movie=True, device="cuda") for n in (70, 72))
        assert long.mean.device == short.mean.device


@pytest.mark.parametrize("way", ["double", "default"])
def test_a_movie_runs_in_float64(way):
    """docs/api.md offers `likelihood.double()`."""
    try:
        torch.set_default_dtype(torch.float64 if way == "default" else torch.float32)
        data = ps.Poisson(FRAMES)
        assert run(data.double() if way == "double" else data, movie=True).converged
    finally:
        torch.set_default_dtype(torch.float32)


def test_adapting_works_after_a_run_in_inference_mode():
    """The smoothing's cached matrices were made there, and autograd refuses such tensors."""
    script = """
import warnings
import numpy as np
import torch
import photonsample as ps
from photonsample.training import adapt

warnings.simplefilter("ignore")
counts = np.random.default_rng(0).poisson(3, (96, 96))
with torch.inference_mode():
    ps.reconstruct(ps.Poisson(counts[:56, :56]), progress=False)
    ps.reconstruct(ps.Poisson(counts[:64, :64]), progress=False)
adapt._clock = lambda *_: iter([0.0, 0.01, 0.02, 0.03])
ps.adapt(counts, "a.safetensors", progress=False)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-300:]


def test_a_batch_gives_each_image_its_own_answer():
    data = np.stack([draw(level * SMALL, seed) for seed, level in enumerate((0.1, 3, 100))])
    operator = ps.Blur(gaussian(1), "reflect")
    together = run(ps.Poisson(data[:, None], operator, axes="bcyx"))
    assert together.mean.shape == together.std.shape == (3, 1, 32, 32)
    for mean, one in zip(together.mean, data, strict=True):
        alone = run(ps.Poisson(one, operator))
        assert float(((mean[0] - alone.mean) / alone.std).square().mean().sqrt()) < 0.1


def test_axes_may_come_in_any_order():
    data = draw(np.stack([SMALL, SMALL.T, 2 * SMALL])[:, :24])
    first, last = (
        run(ps.Poisson(data, axes="cyx")),
        run(ps.Poisson(data.transpose(1, 2, 0), axes="yxc")),
    )
    assert torch.allclose(first.mean, last.mean.permute(2, 0, 1), rtol=1e-3, atol=1e-3)


def test_an_axis_of_one_changes_nothing():
    assert gap(run(ps.Poisson(draw(SMALL)[None])), run(ps.Poisson(draw(SMALL)))) < 0.1


def test_three_channels_first_are_not_silently_a_volume():
    said, _ = heard(ps.Poisson(draw(np.stack([SMALL, SMALL.T, 20 - SMALL]))))
    assert "axes" in said


def test_any_distribution_is_a_likelihood():
    def law(rate):
        return torch.distributions.NegativeBinomial(4.0, logits=(rate / 4).log())

    truth = cells(3, 12)
    data = np.random.default_rng(0).negative_binomial(4, 4 / (4 + truth))
    for prior in ("auto", "sqrt-tv"):
        result = run(ps.Observed(data, law), prior)
        assert flux(result, truth) == pytest.approx(1, abs=0.05)
        assert error(result, truth) < 0.25
        assert covered(result, truth) > 0.8


def test_the_poisson_distribution_gives_poissons_answer():
    operator, data = ps.Blur(gaussian(1), "reflect"), observe(SMALL, gaussian(1))
    own = run(ps.Observed(data, torch.distributions.Poisson, operator), "sqrt-tv", gradients=6000)
    assert gap(own, run(ps.Poisson(data, operator), "sqrt-tv", gradients=6000)) < 0.15


def test_a_joint_of_a_users_likelihood_gets_its_own_gradient():
    """The CPU's kernels took any part but Poisson and Camera for detections."""

    class Doubled(ps.Poisson):
        def loss(self, rate):
            return 2 * super().loss(rate)

        def slope(self, rate):
            return 2 * super().slope(rate)

    joint = ps.Joint([Doubled(draw(SMALL, seed)) for seed in (0, 1)])
    fast, plain = (
        run(joint, ps.TV(3.0, "sqrt"), gradients=3000, compile=how) for how in (None, False)
    )
    assert float(fast.std.mean() / plain.std.mean()) == pytest.approx(1, abs=0.05)
    assert gap(fast, plain) < 0.2


def test_an_operator_needs_only_forward_and_adjoint():
    class Flip(ps.Operator):
        def forward(self, x):
            return x.flip(-1)

        adjoint = forward

    assert error(run(ps.Poisson(draw(SMALL)[:, ::-1], Flip())), SMALL) < 0.2
    assert issubclass(ps.Kinetic, ps.Sampler)


def test_the_adjoint_may_be_left_to_autograd():
    operator = ps.Linear(blur, None, (32, 32))
    data = ps.Poisson.simulate(SMALL, operator, seed=0)
    assert error(run(ps.Poisson(data, operator)), SMALL) < 0.25


def test_simulating_through_a_float32_function():
    kernel = torch.tensor(gaussian(1, 5)).float()[None, None]

    def convolve(x):
        return functional.conv2d(x[None, None], kernel, padding=2)[0, 0]

    data = ps.Poisson.simulate(SMALL, ps.Linear(convolve, convolve, (32, 32)), seed=0)
    assert float(data.sum()) == pytest.approx(SMALL.sum(), rel=0.1)


def test_deepinvs_physics_is_an_operator():
    import deepinv

    physics = deepinv.physics.Downsampling((1, 32, 32), filter="bilinear", factor=2)
    truth = 10 * np.stack([SMALL, SMALL.T])[:, None]
    data = torch.poisson(physics.A(torch.tensor(truth).float()), torch.Generator().manual_seed(0))
    assert error(run(ps.Poisson(data, physics, axes="bcyx")), truth) < 0.25


def test_a_small_budget_does_not_change_the_method():
    result = run(ps.Poisson(draw(SMALL)), gradients=500)
    assert (result.prior, result.method) == ("learned", "unrolled")
