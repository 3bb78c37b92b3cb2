import numpy as np
import pytest
import torch
from problems import counted, quiet

import photonsample as ps
from photonsample.priors import PRIORS


def has_potential(name):
    return type(PRIORS[name]()).potential is not ps.Prior.potential


@pytest.mark.parametrize("name", list(filter(has_potential, PRIORS)))
@pytest.mark.parametrize("shape", [(7,), (1, 6), (5, 7), (3, 4, 5)])
def test_posterior_gradient_against_autograd(name, shape):
    rng = np.random.default_rng(0)
    blur = ps.Blur(np.full([2] * len(shape), 0.5 ** len(shape)), "reflect")
    posterior = ps.Posterior(ps.Poisson(rng.poisson(3, shape), blur), name).double()
    # Differences on both sides of the knee.
    u = torch.tensor(1 + rng.random((2, *shape)) ** 6, requires_grad=True)
    for part in (posterior, posterior.prior):
        (expected,) = torch.autograd.grad(part.potential(u).sum(), u)
        torch.testing.assert_close(part.gradient(u.detach()), expected)
    u = u.detach()
    torch.testing.assert_close(posterior.prior.virial(u), (u * expected).mean())
    torch.testing.assert_close(posterior.variable(posterior.image(u)), u)


@pytest.mark.parametrize("name", ["tv", "sqrt-tv", "log-tv", "smooth-tv"])
def test_curvature_bounds_the_hessian(name):
    posterior = ps.Posterior(counted((4, 5), 5.0, ps.Blur([[0.2, 0.5, 0.3]])), name).double()
    u = posterior.start()[0] * torch.linspace(0.5, 1.2, 20).reshape(4, 5)

    def potential(u):
        return posterior.likelihood.potential(posterior.image(u))

    hessian = torch.autograd.functional.hessian(potential, u).reshape(20, 20)
    slack = posterior.data_curvature(u)[0].flatten().diag() - hessian
    assert torch.linalg.eigvalsh(slack).min() > -1e-9


@pytest.fixture
def registry():
    before = dict(PRIORS)
    yield
    PRIORS.clear()
    PRIORS.update(before)


def test_a_registered_prior_runs_by_name_and_is_scored(registry):
    @ps.register_prior("pinned")
    class Pinned(ps.Prior):
        def gradient(self, u):
            return 1e4 * (u - 3)

        def stiffness(self):
            return 1e4

    result = quiet(counted(), "pinned", gradients=800)
    assert result.prior == "pinned"
    assert result.mean.mean() == pytest.approx(3, abs=0.002)
    assert result.std.mean() == pytest.approx(0.01, rel=0.15)
    scores = ps.compare(counted(), ["pinned", "tv"], gradients=300, seed=0, progress=False)
    assert scores["pinned"].difference > 2 * scores["pinned"].error > 0
    with pytest.raises(ValueError, match="taken"):
        ps.register_prior("tv")(Pinned)


def test_a_program_keeps_a_name_that_we_took_after_it(registry):
    ps.register_prior("auto-tv")(lambda: ps.TV(2.0))
    assert quiet(counted(), "auto-tv", gradients=20).weight == 2


def test_unknown_names_list_the_known_ones():
    with pytest.raises(ValueError, match="auto, auto-tv, tv, sqrt-tv, log-tv, pnp"):
        ps.reconstruct(counted(), "wavelet")
    with pytest.raises(ValueError, match="linear, sqrt, log"):
        ps.TV(scale="cubic")
    with pytest.raises(ValueError, match="weight must be positive"):
        ps.TV(0)


@pytest.mark.filterwarnings("ignore:Not converged")  # the runs are short
def test_a_subclass_may_extend_any_method_of_the_first_release():
    used = set()

    class Mine(ps.Prior):
        friction, cap = 0.1, 300

        def gradient(self, u):
            return self.weight * (u - 1)

        def potential(self, u):
            return self.weight / 2 * (u - 1).square().flatten(1).sum(1)

        def stiffness(self):
            return self.weight

    def extended(name):
        return lambda self, *args: used.add(name) or getattr(super(Mine, self), name)(*args)

    names = {"virial", "envelope", "envelope_potential", "first_guess", "refine", "prepare"}
    for name in names:
        setattr(Mine, name, extended(name))
    assert quiet(counted(), Mine(None), ps.PMALA(smoothed=True)).gradients <= 300
    assert used == names
