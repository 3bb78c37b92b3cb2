import subprocess
import sys

import pytest
from problems import counted, quiet

from photonsample import memory

PEAK = """
import sys, torch, photonsample as ps
def run(size, gradients):
    counts = torch.poisson(torch.ones(size, size), torch.Generator().manual_seed(0))
    likelihood = ps.Poisson(counts, ps.Blur(torch.full((5, 5), 0.04)))
    ps.reconstruct(likelihood, "tv", gradients=gradients, progress=False, compile=True)
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
before = run(8, 20)
print((run(768, int(sys.argv[1])) - before) / 768**2)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("gradients", [100, 1000])
def test_a_run_stays_within_the_memory_that_is_reserved_for_it(gradients):
    command = [sys.executable, "-W", "ignore", "-c", PEAK, str(gradients)]
    peak = float(subprocess.run(command, capture_output=True, check=True).stdout)
    assert 100 < peak <= memory.BYTES_PER_PIXEL == 250


@pytest.mark.parametrize("options", [{"prior": "pnp"}, {"sampler": "spa"}, {"chains": 2}])
def test_a_job_that_needs_more_than_is_free_is_refused(options, monkeypatch):
    likelihood = counted()
    monkeypatch.setattr(memory, "available", lambda: 300 * likelihood.counts.numel())
    quiet(likelihood, gradients=20)
    with pytest.raises(MemoryError, match="GB of memory"):
        quiet(likelihood, gradients=20, **options)
