"""Every sampler against single-site Metropolis, which uses no gradient, prox or smoothing."""

import pytest
import torch
from problems import DEVICES, MODELS, errors, small

import photonsample as ps
from photonsample.samplers import SAMPLERS, myuula
from photonsample.stats.metrics import rms

CHAINS = 128
BIAS = 0.04  # allowed to an unadjusted sampler, in stds, on top of the Monte Carlo error
SPA_BIAS = 0.1  # it relaxes the wall, and widens the likelihood and the prior


def run(name, sampler, steps, device="cpu", weight_factor=1):
    """The mean error, the std error, and the Monte Carlo error that they would have anyway."""
    likelihood, weight, exact = small(name)
    posterior = ps.Posterior(likelihood, ps.TV(weight * weight_factor)).to(device)
    chain, generator = sampler.start(posterior, CHAINS), torch.Generator(device).manual_seed(0)
    kept = []
    for step in range(1, steps + 1):
        chain.advance(chain.noise(generator))
        if step % 5 == 0 and step < steps // 4:
            chain.adapt(step, steps // 4)
        elif step == steps // 4:
            chain.freeze()
        elif step % 5 == 0:
            kept.append(chain.u.cpu().clone())
    draws = torch.stack(kept).double()
    own = rms(draws.mean(0).std(0) / torch.as_tensor(exact["std"])) / CHAINS**0.5
    noise = (own**2 + exact["error"] ** 2) ** 0.5
    return *errors(draws.mean((0, 1)), draws.std((0, 1)), exact), noise


def plan(name, problem):
    """A sampler and a number of steps. With so high a floor, δ_max is too long a step."""
    variance = small(problem)[1] ** -2
    if name == "kinetic":
        return ps.Kinetic(), 1000
    if name == "skrock":
        return ps.SKROCK(0.012 * variance, 0.004 * variance, stages=2), 1600
    return SAMPLERS[name](smoothing=0.016 * variance), 2000


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("problem", [*MODELS, "dark"])
@pytest.mark.parametrize("name", [name for name in SAMPLERS if name not in ("spa", "mirror")])
def test_sampler_agrees_with_the_exact_one(name, problem, device):
    mean_error, std_error, noise = run(problem, *plan(name, problem), device)
    # R-SKROCK reflects between stages, which holds a pixel back at the wall as projection does.
    bias = {"pmala": 0, "skrock": 1.5 * BIAS}.get(name, BIAS)
    assert noise < 0.04
    assert max(mean_error, std_error) < 2 * noise + bias


def test_spa_agrees_within_its_relaxation():
    mean_error, std_error, noise = run("poisson", ps.SPA(), 4000)
    assert max(mean_error, std_error) < 2 * noise + SPA_BIAS


def test_smoothed_pmala_agrees():
    mean_error, std_error, noise = run("binomial", ps.PMALA(smoothed=True), 2000)
    assert max(mean_error, std_error) < 2 * noise + BIAS


def test_the_tolerance_catches_a_wrong_weight():
    mean_error, _, noise = run("poisson", ps.Kinetic(), 1000, weight_factor=1.25)
    assert mean_error > 2 * noise + BIAS


@pytest.mark.parametrize("boundary", ["projection", "penalty"])
def test_the_dark_problem_tells_reflection_from_other_boundaries(boundary):
    mean_error, _, noise = run("dark", ps.MYULA(boundary=boundary), 2000)
    assert 2 * noise + BIAS < mean_error < 0.5


def test_at_low_friction_myuula_needs_its_velocity_flip(monkeypatch):
    sampler = ps.MYUULA(step=0.03, friction=1.0, inverse_mass=0.25)
    mean_error, std_error, noise = run("dark", sampler, 3000)
    assert max(mean_error, std_error) < 2 * noise + BIAS
    monkeypatch.setattr(myuula, "reflect", lambda u, velocity: u.abs_())
    assert run("dark", sampler, 3000)[0] > 2 * noise + 3 * BIAS
