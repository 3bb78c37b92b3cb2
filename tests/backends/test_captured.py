"""Without a GPU, a stand-in plays the graph, and only the logic around it is tested."""

import pytest
import torch
from problems import NO_GPU, counted, gaussian, quiet
from torch.utils._python_dispatch import TorchDispatchMode

import photonsample as ps
from photonsample import backends
from photonsample.backends import Backend, captured
from photonsample.run import ranks
from photonsample.support import checks, memory


def faithful(step, device):
    step()
    return step


def failing(step, device):
    step()
    raise RuntimeError("operation not permitted when stream is capturing")


@pytest.mark.parametrize("sampler", [ps.Kinetic(), ps.SKROCK()])
@pytest.mark.parametrize(
    ("capture", "warning"),
    [(faithful, None), (failing, "not permitted"), (lambda step, _: lambda: None, "same step")],
)
def test_a_graph_is_checked_and_the_chain_is_the_eager_one_either_way(
    sampler, capture, warning, monkeypatch, recwarn
):
    monkeypatch.setattr(captured, "capture", capture)
    chains = [sampler.start(ps.Posterior(counted(), "tv")) for _ in range(2)]
    graph = captured.Captured(chains[1], 100)
    for backend in (Backend(chains[0]), graph):
        generator = torch.Generator().manual_seed(0)
        for _ in range(3):
            backend.step(generator)
    assert torch.equal(chains[0].u, chains[1].u)
    assert graph.compiled == (warning is None)
    assert [warning in str(note.message) for note in recwarn] == [True] * (warning is not None)


def test_on_a_gpu_a_pilot_of_ordinary_size_is_captured_and_only_a_long_run_compiled(monkeypatch):
    chain = ps.Kinetic().start(ps.Posterior(counted((256, 256), operator=gaussian(1.5)), "sqrt-tv"))
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert backends.pays(chain, 700)
    inner = [type(backends.fastest(chain, n).inner).__name__ for n in (700, 10**6, None)]
    assert inner == ["Backend", "Compiled", "Compiled"]


@pytest.mark.parametrize("prior", ["smooth-tv", "pnp"])
def test_no_step_makes_a_tensor_from_a_number_on_the_host(prior):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), options=None):
            names.append(function.__name__)
            return function(*args, **options or {})

    names, chain = [], ps.Kinetic().start(ps.Posterior(counted(operator=gaussian(1)), prior))
    noise = chain.noise(torch.Generator())
    chain.advance(noise)
    with Watch():
        chain.advance(noise)
        steps = len(names)
        torch.as_tensor(0.5)
    assert [
        i for i, name in enumerate(names) if "lift_fresh" in name or "local_scalar" in name
    ] == [steps]


def test_each_rank_takes_its_own_gpu_and_counts_the_cache_as_free(monkeypatch):
    figures = {"is_available": True, "device_count": 4, "mem_get_info": (100, 999)}
    for name, value in (figures | {"memory_reserved": 50, "memory_allocated": 20}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert checks.local_device() == torch.device("cuda:2")
    assert memory.free_on(torch.device("cuda:2")) == 130


@pytest.mark.parametrize(
    ("config", "place"), [("cuda:nccl", "meta"), ("cpu:gloo,cuda:nccl", "cpu")]
)
def test_a_group_with_nccl_alone_gets_tensors_on_the_gpu(config, place, monkeypatch):
    monkeypatch.setattr(ranks.dist, "get_backend_config", lambda: config)
    monkeypatch.setattr(ranks, "local_device", lambda: torch.device("meta"))
    assert ranks._sendable(torch.ones(1)).device.type == place


def test_mps_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="no float64"):
        quiet(counted(), device="mps")


@NO_GPU
@pytest.mark.parametrize("compile", [None, True])
@pytest.mark.filterwarnings("error:Could not")
def test_a_real_graph_samples_the_same_posterior(compile):
    options = {"prior": ps.TV(6.0, "sqrt"), "gradients": 8000}
    likelihood = counted(operator=gaussian(1))
    gpu, cpu = (
        quiet(likelihood, device="cuda", compile=compile, **options),
        quiet(likelihood, **options),
    )
    assert gpu.details["compiled"]
    assert (gpu.mean.cpu() - cpu.mean).norm() < 1.4 * torch.hypot(gpu.error.cpu(), cpu.error).norm()
