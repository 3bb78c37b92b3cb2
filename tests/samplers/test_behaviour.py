import numpy as np
import pytest
import torch
from operator_examples import EVERY, SHAPE
from problems import MODELS, counted, quiet, scene, small

import photonsample as ps
from photonsample.methods.recorder import Extras, Recorder
from photonsample.priors import PRIORS
from photonsample.run.ranks import Ranks
from photonsample.samplers import SAMPLERS
from photonsample.samplers.noise import fill_cheaply


def seeded():
    return torch.Generator().manual_seed(0)


class Stiff(ps.Prior):
    """A Gaussian, far from the wall, whose precisions run from 1 to 10,000."""

    precision = torch.logspace(0, 4, 40)

    def gradient(self, u):
        return self.precision * (u - 100)

    def stiffness(self):
        return 1.0

    def envelope(self, smoothing):
        return self.gradient, 1e4


@pytest.mark.parametrize(("factor", "stable"), [(1.0, True), (1.3, False)])
def test_skrock_is_stable_up_to_its_largest_step(factor, stable):
    posterior = ps.Posterior(ps.Poisson(np.zeros(40), floor=1.0), Stiff())
    posterior.lipschitz = lambda: 1e-9  # no counts, so the likelihood is a constant slope
    limit = ps.SKROCK().start(posterior).step
    assert limit == pytest.approx(172.983 / 1e4, rel=1e-4)
    chain, generator = ps.SKROCK(factor * limit).start(posterior, 8, torch.tensor(100.0)), seeded()
    worst = torch.tensor(0.0)
    for _ in range(60):
        chain.advance(chain.noise(generator))
        worst = torch.maximum(worst, ((chain.u - 100) * Stiff.precision.sqrt()).abs().max())
    assert bool(worst < 6) == stable


def test_defaults_follow_the_papers_guidelines():
    posterior = ps.Posterior(ps.Poisson([[0, 4], [2, 1]], floor=0.01), ps.TV(5.0))
    lipschitz = 4 / 0.01**2
    expected = {"step": 0.5 / lipschitz, "smoothing": 1 / lipschitz, "lipschitz": 2 * lipschitz}
    assert ps.MYULA().start(posterior).summary() == pytest.approx(expected)
    expected |= {"step": 2, "inverse_mass": 0.5 / lipschitz}
    assert ps.MYUULA().start(posterior).summary() == pytest.approx(expected)


def test_skrock_warns_of_a_step_that_biases_it():
    with pytest.warns(UserWarning, match="biased"):
        ps.SKROCK().start(ps.Posterior(ps.Poisson(counted().counts, floor=0.3), ps.TV(5.0)))


@pytest.mark.filterwarnings("ignore:The data does not fit")  # the floor is high on purpose
def test_pmala_adapts_toward_57_percent_but_not_past_its_largest_step():
    counts = counted((16, 16)).counts
    sampler = ps.PMALA(smoothing=0.01)
    sampler.burn_in = 0.6  # long enough to leave the smooth start, which rejects more
    free = quiet(ps.Poisson(counts, floor=1.0), ps.TV(3.0), sampler, gradients=2500)
    assert free.details["sampler"]["acceptance"] == pytest.approx(0.57, abs=0.12)
    assert free.details["sampler"]["step"] < 0.9 / free.details["sampler"]["lipschitz"]
    capped = quiet(ps.Poisson(counts, floor=0.001), ps.TV(3.0), "pmala", gradients=200)
    found = capped.details["sampler"]
    assert found["step"] == pytest.approx(1 / found["lipschitz"])
    assert found["acceptance"] > 0.8


@pytest.mark.parametrize("name", [name for name in SAMPLERS if name != "kinetic"])
def test_every_sampler_gets_an_estimated_weight(name):
    likelihood = counted((32, 32), 10.0)
    result = quiet(likelihood, "tv", name, gradients=1200)
    assert result.gradients <= 1200
    assert result.weight == pytest.approx(quiet(likelihood, "tv", gradients=700).weight, rel=0.15)
    assert result.weight < 0.9 * 5 / likelihood.level or result.weight > 1.1 * 5 / likelihood.level


def step_on_meta(sampler, posterior):
    """The meta device holds no values, so a stray CPU tensor or a read by the host fails."""
    sampler = ps.SKROCK(stages=3) if isinstance(sampler, ps.SKROCK) else sampler  # more add nothing
    chain = sampler.start(posterior, chains=2)
    noise, before = chain.noise(seeded()), chain.u.clone()
    state = chain.u
    chain.advance(noise)
    assert chain.u is state
    assert chain.u.isfinite().all()
    assert isinstance(sampler, ps.PMALA) or not torch.equal(chain.u, before)
    chain.to("meta").advance(noise.to("meta"))
    chain.adapt(1, 100)
    assert chain.u.is_meta
    assert chain.virial().is_meta


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("prior", [name for name in PRIORS if name != "learned"])
@pytest.mark.parametrize("model", MODELS)
def test_every_sampler_and_prior_steps_in_place_and_on_meta(name, prior, model, recwarn):
    posterior = ps.Posterior(small(model)[0], prior)
    if (name, prior) == ("pmala", "pnp") or (name == "spa" and (prior, model) != ("tv", "poisson")):
        with pytest.raises(ValueError, match='Use sampler="kinetic"'):
            SAMPLERS[name]().start(posterior)
    else:
        step_on_meta(SAMPLERS[name](), posterior)


@pytest.mark.parametrize("name", [name for name in SAMPLERS if name != "spa"])
@pytest.mark.parametrize("operator", EVERY)
def test_every_operator_steps_on_meta(name, operator, recwarn):
    likelihood = ps.Poisson(ps.Poisson.simulate(scene(SHAPE), operator, seed=0), operator)
    step_on_meta(SAMPLERS[name](), ps.Posterior(likelihood, "tv"))


def test_the_recorder_takes_samples_on_meta():
    extras = Extras(intervals=True, track={"peak": torch.amax}, samples=2)
    recorder, x = (
        Recorder(extras, Ranks(), 2, counted(operator=ps.Blur([[0.5, 0.5]]))),
        torch.empty(2, 5, 6, device="meta"),
    )
    recorder.warm(x, 1)
    recorder.end_window(last=True)
    assert sum(recorder.add(x, 1) for _ in range(16)) == 14  # the batches double in length at 12
    assert recorder.histogram.counts.is_meta


def test_spa_refuses_a_blur_that_is_not_periodic():
    with pytest.raises(ValueError, match=r'periodic Blur.*sampler="kinetic"'):
        ps.reconstruct(counted(operator=ps.Blur([[0.5, 0.5]], "reflect")), sampler="spa")


def test_cheap_noise_has_the_gaussians_first_five_moments():
    noise = fill_cheaply(torch.empty(1_000_003, dtype=torch.float64), seeded())
    for power, expected in enumerate((0, 1, 0, 3, 0), 1):
        assert abs((noise**power).mean() - expected) < 4 * (noise**power).std() / 1000
    for lag in range(1, 9):
        assert abs((noise[lag:] * noise[:-lag]).mean()) < 4 / 1000
