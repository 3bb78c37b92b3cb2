"""The paper's three experiments at full size, against their exact posteriors."""

import pytest
from common import references
from problems import DEVICES, MODELS, loud, quiet

import photonsample as ps


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("model", MODELS)
def test_6000_gradients_reach_the_exact_posterior(model, device):
    reference = references.load(model)
    result = quiet(reference.likelihood, ps.TV(reference.weight), gradients=6000, device=device)
    assert result.gradients == 6000
    assert reference.mean_error(result.mean) <= 0.12
    assert reference.std_error(result.std) <= 0.08


@pytest.mark.parametrize("model", MODELS)
def test_a_run_marked_converged_is_close(model):
    reference = references.load(model)
    result = quiet(reference.likelihood, ps.TV(reference.weight))
    assert result.converged
    assert result.gradients < 4000
    assert reference.mean_error(result.mean) <= 0.2


@pytest.mark.parametrize(("model", "least"), list(zip(MODELS, (20.45, 23.8, 19.6), strict=True)))
def test_defaults_match_the_papers_psnr(model, least):
    reference = references.load(model, given_floor=False)
    result = quiet(reference.likelihood, "tv")
    assert reference.psnr(result.mean) >= least
    assert result.weight == pytest.approx(reference.weight, rel=0.15)
    assert result.warnings == []


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("device", DEVICES)
def test_1000_gradients_reach_a_mean_error_of_015(device, compile):
    reference = references.load("poisson")
    options = {"gradients": 1000, "device": device, "compile": compile}
    result = quiet(reference.likelihood, ps.TV(reference.weight), **options)
    assert result.details["compiled"] == compile
    assert reference.mean_error(result.mean) <= 0.15


def test_2000_gradients_of_myula_are_marked_not_converged():
    reference = references.load("poisson")
    with pytest.warns(UserWarning, match='Not converged.*sampler="kinetic"') as caught:
        result = loud(reference.likelihood, ps.TV(reference.weight), "myula", gradients=2000)
    assert not result.converged
    assert len(caught) == 1
