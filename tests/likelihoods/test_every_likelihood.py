import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from operator_examples import EXAMPLES, SHAPE
from problems import scene
from scipy import stats

import photonsample as ps
from photonsample.likelihoods import LIKELIHOODS

every = pytest.mark.parametrize("name", LIKELIHOODS)
# A camera has its reference in test_camera.py, and is split by way of counts.
counting = pytest.mark.parametrize("name", [name for name in LIKELIHOODS if name != "camera"])
CAMERA = {"gain": 2.0, "offset": 10.0, "read_noise": 1.5}
TRIALS = np.random.default_rng(0).integers(0, 9, SHAPE)


def make(name, operator=None, truth=None, trials=TRIALS, **options):
    kind, extra = LIKELIHOODS[name], [trials] if name == "binomial" else []
    known, truth = CAMERA if name == "camera" else {}, scene(SHAPE, 0.8) if truth is None else truth
    data = kind.simulate(truth, *extra, operator, seed=0, **known)
    return kind(data, *extra, operator, **known, **options).double(), data.numpy()


def image(seed=0, shape=(2, *SHAPE)):
    return torch.tensor(np.random.default_rng(seed).uniform(0.05, 3, shape))


@every
@pytest.mark.parametrize("operator", [None, EXAMPLES["Composition"][0]])
def test_gradient_against_autograd(name, operator):
    likelihood, _ = make(name, operator, background=scene(SHAPE, 0.1))
    x = image().requires_grad_()
    (expected,) = torch.autograd.grad(likelihood.potential(x).sum(), x)
    torch.testing.assert_close(likelihood.gradient(x.detach()), expected)


@every
def test_second_derivative_against_autograd(name):
    likelihood, rate = make(name)[0], image().requires_grad_()
    (expected,) = torch.autograd.grad(likelihood.slope(rate).sum(), rate)
    torch.testing.assert_close(likelihood.bend(rate.detach()), expected)


@counting
def test_potential_and_deviance_against_scipy(name):
    likelihood, data = make(name, background=0.25, floor=0.125)
    rate = image().numpy() + 0.375
    log = {
        "poisson": lambda: stats.poisson.logpmf(data, rate),
        "binomial": lambda: stats.binom.logpmf(data, TRIALS, -np.expm1(-rate)),
        "geometric": lambda: stats.geom.logpmf(data, -np.expm1(-rate)),
    }[name]().sum((1, 2))
    first, second = likelihood.potential(image())
    assert first - second == pytest.approx(log[1] - log[0])
    first, second = likelihood.deviance(torch.tensor(rate)).sum((1, 2))
    assert first - second == pytest.approx(2 * (log[1] - log[0]))


@every
@given(st.floats(-4, 2), st.floats(-3, 6))
def test_prox_meets_its_optimality_condition(name, log_step, shift):
    likelihood, step, target = make(name)[0], 10**log_step, image()[0] + shift
    rate = likelihood.prox(target, step)
    inside = rate > 1e-12
    balance = rate - target + step * likelihood.slope(rate.clamp_min(1e-15))
    assert (balance[inside].abs() < 1e-6 * (1 + step)).all()
    assert (balance[~inside] >= 0).all()


@every
def test_simulated_and_replicated_data_have_the_models_score(name):
    """At the true rate the slope has mean zero, and `information` for its variance."""
    truth = np.full((200, 200), 0.4)
    likelihood, rate = make(name, truth=truth, trials=5)[0], torch.tensor(truth)
    for data in (likelihood, likelihood.replicate(rate, torch.Generator().manual_seed(1))):
        slope = data.slope(rate)
        assert abs(slope.mean()) < 4 * slope.std() / 200
        error = slope.square().std() / 200
        assert abs(slope.var() - data.information(rate).mean()) < 5 * error


@counting
def test_split_shares_out_the_data(name):
    likelihood, rate = (
        make(name, truth=np.full((100, 100), 0.7), trials=6)[0],
        image(shape=(100, 100)),
    )
    first, second = likelihood.split(0.8, torch.Generator().manual_seed(1))  # the data used 0
    torch.testing.assert_close(first.slope(rate) + second.slope(rate), likelihood.slope(rate))
    total = likelihood.counts.sum().item()
    assert first.counts.sum() / total == pytest.approx(0.8, abs=4 * 0.4 / total**0.5)
    assert first.trials.mean() / likelihood.trials.mean() == pytest.approx(0.8, abs=0.02)


@every
def test_the_default_floor_adds_nothing_to_the_rate(name):
    likelihood, _ = make(name, truth=scene((128, 128), 0.05), trials=50, background=0.01)
    assert 0 < likelihood.floor < 0.0007
    x = image(shape=(128, 128))
    torch.testing.assert_close(likelihood.rate(x), x + 0.01)


@every
def test_below_the_floor_the_potential_goes_on_in_a_straight_line(name):
    likelihood, _ = make(name)
    x = (image() * likelihood.floor).requires_grad_()
    (expected,) = torch.autograd.grad(likelihood.potential(x).sum(), x)
    torch.testing.assert_close(likelihood.gradient(x.detach()), expected)
    assert likelihood.potential(0 * x).isfinite().all()


def test_the_floor_lies_far_below_a_dark_sky_beside_a_bright_star():
    truth = np.full((64, 64), 0.02)
    truth[5, 5] = 1e7
    assert ps.Poisson(ps.Poisson.simulate(truth, seed=0)).floor < 0.004


@every
@pytest.mark.parametrize("junk", [np.nan, -7.5, 1e9])
def test_masked_data_is_ignored(name, junk):
    mask = np.random.default_rng(0).random(SHAPE) < 0.7
    clean, data = make(name, ps.Mask(mask))
    extra = [TRIALS] if name == "binomial" else []
    known = CAMERA if name == "camera" else {}
    dirty = LIKELIHOODS[name](np.where(mask, data, junk), *extra, ps.Mask(mask), **known).double()
    assert torch.equal(dirty.potential(image()), clean.potential(image()))


@pytest.mark.parametrize("dtype", ["u1", ">u2", ">i8", "u8", ">f4", "f2"])
def test_any_dtype_byte_order_and_strides(dtype):
    counts = np.arange(12).reshape(3, 4)
    awkward = counts[::-1].astype(dtype)[::-1]
    awkward.flags.writeable = False
    assert ps.Poisson(awkward).counts.tolist() == counts.tolist()


ONES = np.ones((3, 4))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ps.Poisson(-4 * ONES), r"counts has 12 negative values \(lowest -4.0\)"),
        (lambda: ps.Poisson(ONES / 2), "12 fractional values"),
        (lambda: ps.Poisson(ONES * np.inf), "12 non-finite values"),
        (lambda: ps.Poisson(ONES * 1j), "real numbers"),
        (lambda: ps.Poisson(np.ones((0, 3))), "must be an image"),
        (lambda: ps.Poisson(np.ones((2, 2, 2, 2))), "at most 3 axes"),
        (lambda: ps.Poisson(ONES, ONES), r"such as Blur\(psf\)"),
        (lambda: ps.Poisson(ONES, background=ONES.T), r"background has shape \(4, 3\)"),
        (lambda: ps.Poisson(ONES, background=-1), "background has 1 negative"),
        (lambda: ps.Poisson(ONES, floor=0), "background is positive"),
        (lambda: ps.Poisson(ONES, ps.Mask(ONES.T)), r"mask has shape \(4, 3\)"),
        (lambda: ps.Poisson(ONES, ps.Blur(np.ones((1, 1, 1)))), "more axes"),
        (lambda: ps.Poisson(ONES, ps.Exposure(1e20 * ONES)), "Rescale the exposure"),
        (lambda: ps.Poisson(np.ma.masked_equal(ONES, 1)), "masked array"),
        (lambda: ps.Binomial(3 * ONES, 2), "exceeds trials at 12 pixels"),
        (lambda: ps.Binomial(ONES, 2.5), "trials has 1 fractional"),
        (lambda: ps.Binomial(ONES, ONES[0]), "trials has shape"),
        (lambda: ps.Binomial(ONES, 1), "saturated.*no upper bound"),
        (lambda: ps.Geometric(0 * ONES), "No pixel is observed"),
        (lambda: ps.Geometric(-ONES), "waits has 12 negative"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
