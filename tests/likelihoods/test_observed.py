"""Any law of torch.distributions as a likelihood."""

import numpy as np
import pytest
import torch
from observing import cells, covered, error
from problems import loud
from torch import distributions as laws

import photonsample as ps

TRUTH = torch.tensor(cells(3, 12)[::2, ::2]).float()
NOISE = torch.linspace(1, 3, 32).expand(32, 32)
LAWS = {
    "camera": lambda rate: laws.Normal(100 + 2 * rate, 2 * (rate + 2).sqrt()),
    "map": lambda rate: laws.Normal(rate, NOISE),
    "speckle": lambda rate: laws.Gamma(4.0, 4 / rate),
    "heavy tails": lambda rate: laws.StudentT(3.0, rate, 1.5),
    "no moments": lambda rate: laws.Cauchy(rate, 0.7),
    "detections": lambda rate: laws.Binomial(40, 1 - (-rate / 30).exp()),
}


def drawn(law, truth=TRUTH):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return law(truth).sample()


@pytest.mark.parametrize("prior", ["auto", "sqrt-tv"])
@pytest.mark.parametrize("name", LAWS)
def test_the_answer_holds_the_truth_with_no_warning(name, prior):
    if (name, prior) == ("no moments", "auto"):
        pytest.xfail("the network loses detail that looks like outliers, and the fit says so")
    state = torch.get_rng_state()
    result = loud(ps.Observed(drawn(LAWS[name]), LAWS[name]), prior)
    assert error(result, TRUTH.numpy()) < 0.3
    assert covered(result, TRUTH.numpy()) > 0.8
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("name", "exact"),
    [("speckle", 4 / 25), ("heavy tails", 4 / 6 / 1.5**2), ("no moments", 0.5 / 0.7**2)],
)
def test_the_information_is_fishers(name, exact):
    likelihood = ps.Observed(drawn(LAWS[name]), LAWS[name])
    assert float(likelihood.information(torch.full_like(TRUTH, 5)).mean()) == pytest.approx(
        exact, rel=0.05
    )


def test_a_laws_maps_follow_the_data_through_axes_and_cuts():
    scale = torch.linspace(1, 4, 32 * 32 * 2).view(32, 32, 2)
    data = drawn(lambda rate: laws.Normal(rate, scale), torch.stack([TRUTH, TRUTH.T], -1))
    part = ps.Observed(data, lambda rate: laws.Normal(rate, scale), axes="yxc").images()[1]
    torch.testing.assert_close(part.slope(TRUTH), (TRUTH - data[..., 1]) / scale[..., 1] ** 2)


def test_a_wrong_law_draws_the_warning_of_fit():
    data = drawn(LAWS["speckle"], 10 * TRUTH)
    with pytest.warns(UserWarning, match="does not fit"):
        loud(ps.Observed(data.round(), laws.Poisson), ps.TV(20.0, "sqrt"))


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda rate: rate, "must return a torch Distribution"),
        (laws.Poisson, "support"),
        (lambda rate: laws.Normal(rate.detach(), 1.0), "does not depend on the rate"),
        (lambda rate: laws.Normal(rate.sum(), 1.0), "a law for each pixel"),
        (lambda rate: laws.Normal(rate, undefined), "undefined"),  # noqa: F821
        (lambda rate: laws.Normal(rate, -1.0), "scale"),
    ],
)
def test_a_law_that_fails_gets_one_error_before_the_run(law, message):
    with pytest.raises(ValueError, match=rf"law\(rate\) failed.*{message}"):
        ps.Observed(np.full((8, 8), 2.5), law)
