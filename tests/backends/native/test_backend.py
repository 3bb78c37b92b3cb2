"""The kernels against the PyTorch code that they stand in for."""

import gc
import weakref

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import MODELS, counted, quiet, scene

import photonsample as ps
from photonsample.backends import Backend
from photonsample.backends.native import Kernels
from photonsample.backends.native.gradient import Gradient
from photonsample.priors.variation import KNEE
from photonsample.samplers import noise
from photonsample.stats import intervals

pytestmark = [
    pytest.mark.usefixtures("threads"),
    pytest.mark.filterwarnings("ignore:The data is one column"),
]


def observe(model, image, operator=None, background=0.0):
    if model == "poisson":
        counts = ps.Poisson.simulate(image, operator, background, seed=0)
        return ps.Poisson(counts, operator, background)
    if model == "camera":
        known = {"gain": 2, "offset": 3, "read_noise": 0.7, "excess": 1.4}
        readings = ps.Camera.simulate(image, operator, background, seed=0, **known)
        return ps.Camera(readings, operator, background, **known, saturation=float(readings.max()))
    if model == "joint":
        return ps.Joint(
            [observe(one, image, operator, background) for one in ("poisson", "binomial")]
        )
    if model == "binomial":
        detections = ps.Binomial.simulate(image, 30, operator, background, seed=0)
        return ps.Binomial(detections, 30, operator, background)
    waits = ps.Geometric.simulate(image, operator, background, seed=0)
    return ps.Geometric(waits, operator, background)


@pytest.mark.parametrize("scale", ["linear", "sqrt", "log", "fourth-root"])
@pytest.mark.parametrize("kind", [ps.TV, ps.SmoothTV])
@pytest.mark.parametrize("model", [*MODELS, "camera", "joint"])
@settings(max_examples=15)
@given(
    shape=st.sampled_from([(19,), (1, 30), (30, 1), (5, 70), (1, 4, 9), (4, 1, 9), (4, 5, 32)]),
    level=st.sampled_from([1e-6, 0.05, 0.7]),
    plain=st.booleans(),
)
def test_the_gradient_is_autograds(kind, model, scale, shape, level, plain):
    rng, operator, background = np.random.default_rng(0), None, 0.0
    if not plain:
        seen, gain = rng.random(shape) < 0.8, np.asfortranarray(rng.random(shape) + 0.5)
        operator = ps.Mask(seen) @ ps.Exposure(gain) @ ps.Blur([0.3, 0.7], "reflect")
        background = level * rng.random(shape)
    likelihood = observe(model, level * (0.2 + rng.random(shape)), operator, background)
    prior = kind(scale=scale, spacing=None if plain else [2.0, 1.0, 1.5][: len(shape)])
    posterior = ps.Posterior(likelihood, prior)
    # Some differences lie on each side of the knee.
    u = posterior.start(2) * torch.tensor(1 + 0.3 * rng.random((2, *shape)) ** 4).float()
    gradient = Gradient(posterior, u, (KNEE, 0.0))
    exact, variable = ps.Posterior(likelihood, prior).double(), u.double().requires_grad_()
    (wanted,) = torch.autograd.grad(exact.potential(variable).sum(), variable)
    assert (gradient() - wanted).abs().max() < 2e-4 * wanted.abs().max()
    torch.testing.assert_close(gradient.virials.sum() / u.numel(), posterior.prior.virial(u))


@pytest.mark.parametrize("prior", ["tv", "sqrt-tv", "log-tv"])
@pytest.mark.parametrize(
    "sampler", [ps.Kinetic(), ps.Kinetic(gaussian=True), ps.MYULA(), ps.MYUULA(), ps.SKROCK()]
)
def test_steps_agree_with_eager_ones_from_the_same_seed(sampler, prior):
    likelihood = counted((13, 18), 0.5, ps.Blur([[0.1, 0.2], [0.3, 0.4]], "reflect"))
    if prior != "tv" and sampler.name != "kinetic":
        sampler = type(sampler)(smoothing=1e-5)
    chains = [sampler.start(ps.Posterior(likelihood, prior), 2) for _ in range(2)]
    for chain, backend in zip(chains, (Backend(chains[0]), Kernels(chains[1])), strict=True):
        chain.u[:, :4] *= 0.01  # against the wall, where kicks are limited and pixels bounce
        start, generator = chain.u.clone(), torch.Generator().manual_seed(0)
        for step in range(1, 6):
            backend.advance(backend.noise(generator))
            chain.adapt(5 * step, 100)
            if sampler.name == "kinetic":
                chain.posterior.prior.weight *= 1.05
    assert (chains[1].u - chains[0].u).norm() < 1e-3 * (chains[0].u - start).norm()


def test_the_noise_is_splitmix64s_and_the_same_on_both_paths():
    chain = ps.Kinetic().start(ps.Posterior(counted((13, 18)), "tv"))
    eager, fast = (b(chain).noise(torch.Generator().manual_seed(3)) for b in (Backend, Kernels))
    torch.testing.assert_close(fast, eager)
    with pytest.MonkeyPatch.context() as patch:  # the published outputs for the seed 1234567
        patch.setattr(noise, "key", lambda room, _: room.fill_(1234567 + noise.GOLDEN))
        words = noise.randomise(torch.empty(2, dtype=torch.int64), None)
    assert words.tolist() == [6457827717110365317, 3203168211198807973]


def test_huge_kicks_are_limited_alike():
    eager, fast = (ps.Kinetic().start(ps.Posterior(counted(), "tv")) for _ in range(2))
    for backend in (Backend(eager), Kernels(fast)):
        backend.chain.size *= 30
        backend.advance(torch.zeros(1, *eager.u.shape))
    assert (eager.velocity.abs() > 4.8).any()
    torch.testing.assert_close(fast.u, eager.u, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(fast.size, eager.size)


def test_a_negative_signal_counts_as_none():
    posterior = ps.Posterior(counted(), "tv")
    u = posterior.start() - 2
    torch.testing.assert_close(Gradient(posterior, u, (KNEE, 0.0))(), posterior.gradient(u))


def test_the_histogram_agrees():
    samples = torch.rand(40, 3, 30, 33, generator=torch.Generator().manual_seed(0)) ** 3 - 0.01
    samples[0, 0, 0, 0] = 1e30
    eager, fast = intervals.Histogram(), intervals.Histogram()
    kernels = Kernels(ps.Kinetic().start(ps.Posterior(counted(), "tv")))
    for histogram, counter in ((eager, intervals.count), (fast, kernels.count)):
        histogram.begin(torch.full((30, 33), 0.6), torch.full((30, 33), 0.004))
        for x in samples:
            histogram.add(x, counter)
    # Round-off can move a sample on the edge of a bin to the next one.
    assert (fast.counts.cumsum(-1) - eager.counts.cumsum(-1)).abs().sum() <= 3
    assert (fast.counts.sum(-1) == 120).all()
    torch.testing.assert_close((fast.lowest, fast.highest), (eager.lowest, eager.highest))


@pytest.mark.parametrize("model", MODELS)
def test_a_whole_run_agrees_far_within_its_monte_carlo_error(model):
    likelihood = observe(model, scene(level=0.5), ps.Blur(np.full((3, 3), 1 / 9)))
    fast, eager = (quiet(likelihood, "tv", gradients=100, compile=c) for c in (True, False))
    assert fast.details["compiled"]
    assert fast.weight == pytest.approx(eager.weight, rel=1e-3)
    for ours, theirs in zip(*((r.mean, *r.interval()) for r in (fast, eager)), strict=True):
        assert ((ours - theirs) / eager.std).abs().median() < 0.01


@pytest.mark.parametrize("prior", ["tv", "log-tv"])
def test_a_nan_is_not_hidden(prior):
    chain = ps.Kinetic().start(ps.Posterior(counted(), prior))
    chain.u[0, 3, 3] = torch.nan
    Kernels(chain).advance(chain.noise(torch.Generator().manual_seed(0)))
    assert chain.u[0, 3, 3:5].isnan().all()


def test_what_the_kernels_do_not_know_is_left_to_pytorch():
    class Mine(ps.TV):
        pass

    class Noisy(ps.Poisson):
        pass

    def covered(likelihood=None, prior="tv", sampler=None):
        posterior = ps.Posterior(likelihood or counted(), prior)
        return Kernels.covers((sampler or ps.Kinetic()).start(posterior))

    assert covered()
    assert not covered(prior=Mine())
    assert not covered(Noisy(counted().counts))
    assert not covered(counted().double())
    assert not covered(sampler=ps.MYULA(smoothing=0.1))  # its prox takes several iterations


def test_a_chain_is_freed_without_the_garbage_collector():
    chain = ps.Kinetic().start(ps.Posterior(counted(), "tv"))
    backend = Kernels(chain)
    state = weakref.ref(chain.u)
    gc.disable()
    try:
        del chain, backend
        assert state() is None
    finally:
        gc.enable()
