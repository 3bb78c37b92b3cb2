import sys
from pathlib import Path
from types import SimpleNamespace

import benchmark
import pytest
from problems import counted, quiet

import photonsample as ps
from photonsample.support import memory


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("gradients", [100, 1000])
def test_a_run_stays_within_the_memory_that_is_reserved_for_it(gradients):
    peak = benchmark.child("cpu", "peak_memory", [768, 768], gradients, True)[1]["bytes"]
    assert 100 < peak <= memory.BYTES_PER_PIXEL == 250


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_the_learned_prior_stays_within_its_reserve():
    peak = benchmark.child("cpu", "peak_memory", [768, 768], 16, True, "learned")[1]["bytes"]
    assert peak <= memory.BYTES_PER_PIXEL + ps.Learned.extra_memory


@pytest.mark.parametrize("options", [{"prior": "pnp"}, {"sampler": "spa"}, {"chains": 2}])
def test_a_job_that_needs_more_than_is_free_is_refused(options, monkeypatch):
    likelihood = counted()
    monkeypatch.setattr(memory, "available", lambda *_: 300 * likelihood.counts.numel())
    quiet(likelihood, gradients=20)
    with pytest.raises(MemoryError, match="GB of memory"):
        quiet(likelihood, gradients=20, **options)


def test_auto_does_without_the_network_if_that_does_not_fit(monkeypatch):
    likelihood = counted()
    monkeypatch.setattr(memory, "available", lambda *_: 300 * likelihood.counts.numel())
    assert "learned" not in quiet(likelihood).details["scores"]


@pytest.mark.parametrize(
    ("line", "mount", "limit", "usage", "cache"),
    [
        ("0::/slurm/job/step", "", "memory.max", "memory.current", "inactive_file"),
        (
            "4:memory:/slurm/job/step",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_a_limit_on_a_group_above_ours_less_what_is_in_use(
    line, mount, limit, usage, cache, tmp_path
):
    job = Path("sys/fs/cgroup", mount, "slurm/job")
    files = {"proc/self/cgroup": f"3:cpu:/other\n{line}\n", job / "step" / limit: "max"}
    files |= {job / limit: "8000", job / usage: "5000", job / "memory.stat": f"{cache} 700\n"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.cgroup_room(tmp_path)) == [3700]


@pytest.mark.skipif(sys.platform != "linux", reason="psutil reads limits only there")
def test_processes_share_the_machine_but_each_has_its_own_limit(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_room", lambda: [10**8])
    assert memory.available(2) == 5 * 10**7
    used = SimpleNamespace(vms=0, data=0)
    process = SimpleNamespace(memory_info=lambda: used, rlimit=lambda _: (4 * 10**7, -1))
    monkeypatch.setattr("psutil.Process", lambda: process)
    assert memory.available(2) == 4 * 10**7
