import numpy as np
import pytest
import torch
import torch._inductor.config
from problems import counted, gaussian, quiet, scene

import photonsample as ps
from photonsample import backends
from photonsample.backends.compiled import Compiled
from photonsample.operators import boundary
from photonsample.samplers import noise


def first_photons():  # rates so low that exp(r) - 1 has one digit in float32
    return ps.Geometric(ps.Geometric.simulate(scene((13, 18), 1e-6), seed=0))


def blurred():
    psf = np.random.default_rng(0).random((8, 7))
    return counted((13, 18), operator=ps.Blur(psf / psf.sum(), "reflect"))


@pytest.mark.parametrize(
    ("sampler", "make", "prior"),
    [
        (ps.Kinetic(), blurred, "log-tv"),
        (ps.SKROCK(), first_photons, "tv"),
        (ps.PMALA(), lambda: counted((13, 18), operator=ps.Blur([[0.3, 0.7]])), "tv"),
    ],
)
def test_compiled_and_eager_steps_agree(sampler, make, prior):
    posterior, generator = ps.Posterior(make(), prior), torch.Generator().manual_seed(0)
    eager, compiled = sampler.start(posterior, 2), sampler.start(posterior, 2)
    backend = Compiled(compiled)
    start = eager.u.clone()
    for _ in range(5):
        noise = eager.noise(generator)
        eager.advance(noise)
        backend.advance(noise)
        posterior.prior.weight *= 1.01  # a change of weight must reach the compiled step
    assert backend.compiled
    assert (compiled.u - eager.u).norm() < 1e-3 * (eager.u - start).norm()


@pytest.mark.parametrize("width", [1.0, 3.0])
def test_a_step_of_tv_under_a_gaussian_is_at_most_12_kernels(width, monkeypatch):
    """A GPU's code, as the compiler fuses it here. It adds one for bits and one to copy noise."""
    monkeypatch.setattr(boundary, "_pays_for_launches", lambda x: True)
    counts = []

    def count(nodes):
        counts.append(len(nodes))
        return nodes

    chain = ps.Kinetic().start(ps.Posterior(counted((40, 48), operator=gaussian(width)), "sqrt-tv"))
    backend, values = Compiled(chain), torch.empty(1, *chain.u.shape)
    random_bytes = torch.arange(values.numel()).to(torch.int8)
    with torch._inductor.config.patch(_post_fusion_custom_pass=count, force_disable_caches=True):
        backend.advance(backend._call(noise.fill_from, values, random_bytes))
    assert len(counts) == 2
    assert sum(counts) + 2 <= 12
    torch.testing.assert_close(values, noise.fill_from(values.clone(), random_bytes))


def test_a_failed_compile_warns_and_runs_eagerly(monkeypatch):
    def broken(*args, **options):
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", lambda *args, **options: broken)
    with pytest.warns(UserWarning, match=r"Could not compile.*no C"):
        result = quiet(counted(), ps.TV(2.0), "pmala", gradients=50, compile=True)
    assert not result.details["compiled"]
    eager = quiet(counted(), ps.TV(2.0), "pmala", gradients=50, compile=False)
    assert torch.equal(result.mean, eager.mean)


def test_only_long_runs_of_traceable_steps_are_compiled():
    chain = ps.PMALA().start(ps.Posterior(counted((256, 256)), "tv"))
    assert backends.pays(chain, 100_000)
    assert not backends.pays(chain, 1000)
    assert not backends.pays(ps.Kinetic().start(ps.Posterior(counted(), "pnp")), 10**7)


def test_our_own_kernels_serve_all_but_the_shortest_runs():
    assert quiet(counted(), "auto-tv").details["compiled"]
    assert not quiet(counted(), "tv", gradients=100).details["compiled"]


def test_a_compiler_that_fails_to_set_up_leaves_the_run_eager(monkeypatch):
    def broken(*args, **options):
        raise PermissionError("no cache folder")

    monkeypatch.setattr(torch, "compile", broken)
    with pytest.warns(UserWarning, match="no cache folder"):
        assert not quiet(counted(), ps.TV(2.0), "pmala", gradients=50, compile=True).details[
            "compiled"
        ]
