"""Every method, likelihood and method of a result, on the stand-in for a GPU and in any mode."""

import contextlib

import numpy as np
import pytest
import standin
import torch
from problems import quiet, scene

import photonsample as ps
from photonsample.methods.chain.driver import Run
from photonsample.methods.unrolled import solution
from photonsample.numerics.smoothing import smooth
from photonsample.samplers import SAMPLERS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the runs are cut short
COUNTS = np.random.default_rng(0).poisson(scene((16, 16), 4), (5, 16, 16))
ONE, PSF = COUNTS[0], np.outer([1, 2, 1], [1, 2, 1]) / 16
WIDE = np.random.default_rng(0).random((7, 7)) + 3 * np.pad([[9]], 3)
DATA = {
    "poisson": lambda: ps.Poisson(ONE, ps.Mask(ONE != 9) @ ps.Blur(WIDE / WIDE.sum(), "reflect")),
    "camera": lambda: ps.Camera(2 * ONE + 9.5, gain=2, offset=10, read_noise=1, saturation=30),
    "binomial": lambda: ps.Binomial(ONE, 40, ps.Bin(2)),
    "geometric": lambda: ps.Geometric(ONE + 1, ps.Resample((17, 17), (16, 16), 1, 0.5)),
    "observed": lambda: ps.Observed(ONE, torch.distributions.Poisson),
    "joint": lambda: ps.Joint(
        [ps.Poisson(ONE), ps.Poisson(ONE.ravel(), ps.Matrix(np.eye(256), (16, 16)))]
    ),
    "linear": lambda: ps.Poisson(ONE, ps.Linear(torch.fliplr, None, (16, 16))),
    "batch": lambda: ps.Poisson(COUNTS[:4].reshape(2, 2, 16, 16).T, ps.Blur(PSF), axes="xycb"),
    "movie": lambda: ps.Poisson(COUNTS, axes="tyx"),
    "volume": lambda: ps.Poisson(COUNTS),
}
JOBS = {
    f"{name}, {prior}": (make, {"prior": prior})
    for name, make in DATA.items()
    for prior in ("auto", "sqrt-tv")
}
JOBS |= {
    name: (lambda: ps.Poisson(ONE, ps.Blur(PSF)), {"prior": "tv", "sampler": name})
    for name in SAMPLERS
}
JOBS["own denoiser"] = DATA["poisson"], {"prior": ps.Learned(lambda n: ((n + 4) / 3, (n + 4) / 9))}
JOBS |= {
    name: (DATA[data], {"prior": prior})
    for name, data, prior in [
        ("pnp", "batch", "pnp"),
        (
            "diffusion",
            "poisson",
            ps.Diffusion(lambda x, t: x - smooth(x, 1.0, 2), 0.999 ** np.arange(1, 900)),
        ),
        ("energy", "camera", ps.Energy(lambda x: x.diff().square().flatten(1).sum(1))),
        ("latent", "poisson", ps.Latent(torch.sigmoid, (1, 16, 16))),
    ]
}
JOBS["tiles"] = lambda: ps.Poisson(np.tile(ONE, 6)), {"tile": 32, "samples": 0}


def run(name, **more):
    make, options = JOBS[name]
    likelihood = make()
    labels = np.indices(likelihood.space.image[-2:])[0] // 9
    regions = ps.Regions(labels)
    options = {"gradients": 100, "samples": 3, "track": {"regions": regions}} | options | more
    return likelihood, regions, quiet(likelihood, **options)


def counted(gpu, function, waits):
    def wrapped(*arguments):
        before = gpu.syncs + gpu.uploads
        found = function(*arguments)
        waits.append(gpu.syncs + gpu.uploads - before)
        return found

    return wrapped


@pytest.mark.parametrize("name", JOBS)
def test_a_job_runs_on_a_gpu_with_no_wait_in_a_step(name, tmp_path, monkeypatch):
    waits, choose = [], Run._choose_backend
    with standin.cuda(default=True) as gpu:

        def chosen(run, compile):
            choose(run, compile)
            if "steps" not in vars(run.backend):
                run.backend.steps = counted(gpu, run.backend.steps, waits)

        monkeypatch.setattr(Run, "_choose_backend", chosen)
        monkeypatch.setattr(solution, "advance", counted(gpu, solution.advance, waits))
        _, regions, result = run(name, device="cuda")
        found = result.estimate("flux")
        asked = [*result.interval(), result.probability(2), found.mean, found.high, result.residual]
        if result.samples is not None:
            asked.append(result.estimate(lambda x: x.max()).std)
        assert all(one.is_cuda and one.isfinite().all() for one in asked)
        assert regions.table(result)[0]["flux"] > 0
        result.save(tmp_path / "r")
        assert torch.equal(ps.Result.load(tmp_path / "r").mean, result.mean.cpu())
    # The first steps fill caches, and check a CUDA graph against the eager code.
    assert len(waits) > 2
    assert not waits[-1]
    assert sum(map(bool, waits)) <= 1 + len(waits) // 5


def test_figures_and_optima_come_from_a_gpu():
    with standin.cuda(default=True):
        likelihood, regions, result = run("batch, auto", device="cuda")
        assert ps.plot_summary(result, likelihood, regions=regions).axes
        assert ps.plot_analysis(run("kinetic", device="cuda", analyse=True, truth=ONE)[2])["nrmse"]
        assert ps.map_estimate(likelihood, ps.TV(1.0), iterations=25, device="cuda").is_cuda
        assert ps.compare(
            DATA["camera"](), ["tv", "learned"], gradients=40, device="cuda", progress=False
        )


def test_unknowns_sources_and_arrival_times_on_a_gpu():
    bins, rng = np.arange(32), np.random.default_rng(0)
    decays = rng.poisson(0.02 + np.exp(-(bins - 6) / 4) * (bins >= 6), (16, 16, 32))
    stars, regions = ONE + np.pad(300 * PSF, (6, 7)).round(), ps.Regions(ONE > 3)
    with standin.cuda(default=True):
        options = {"device": "cuda", "track": {"regions": regions}}
        for kind in (ps.Lifetime, ps.Delay):
            result = quiet(kind(torch.tensor(decays), None, 0.2), **options)
            assert result.mean.is_cuda
            assert regions.table(result)[0]["mean"] > 0
        blurred = ps.Poisson(torch.tensor(stars), ps.Blur(PSF))
        assert ps.find_sources(blurred)[0]["flux"] == pytest.approx(300, rel=0.3)
        assert blurred.counts.is_cuda

        def model(scale):
            return ps.Poisson(ONE, ps.Blur(PSF), scale * np.indices((16, 16))[0] / 16)

        result = quiet(model, unknown={"scale": (1, 0.3)}, samples=4, **options)
        assert result.std.is_cuda
        assert regions.table(result)[0]["std"] > 0


@contextlib.contextmanager
def every_mode():
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", JOBS)
def test_a_callers_modes_change_nothing(name):
    with every_mode():
        moded = run(name)[2]
    plain = run(name)[2]
    assert moded.mean.dtype == torch.float32
    assert torch.equal(moded.mean, plain.mean)
    assert torch.equal(moded.std, plain.std)
