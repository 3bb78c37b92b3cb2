"""Two gloo processes on loopback."""

import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from problems import errors, quiet, same, scene, small

import photonsample as ps

SCRIPT = """
import os, sys, numpy as np, photonsample as ps
os.chdir(sys.argv[1])
data, rank = np.load("data.npz"), os.environ["RANK"]
options = {"seed": 0, "progress": False}
blurred = ps.Poisson(data["counts"], ps.Blur(data["psf"]), floor=0.25)
if sys.argv[2] == "endless":
    def flag(x):
        open(f"running{rank}", "w").close()
        return x.sum()
    ps.reconstruct(blurred, "tv", gradients=10**8, compile=False, track={"f": flag}, **options)
chains = ps.reconstruct(blurred, ps.TV(2.0), gradients=48_000, chains=32, samples=6, **options)
chains.save("chains.npz")
auto = ps.reconstruct(ps.Poisson(data["stack"][0]), gradients=1500, checkpoint="c", **options)
np.save(f"auto{rank}.npy", [auto.weight, auto.mean.sum(), auto.gradients])
learned = ps.reconstruct(blurred, "learned", gradients=80, **options)
learned.save("learned.npz")
frames = ps.reconstruct(ps.Poisson(data["stack"]), "tv", gradients=60, frames=True, **options)
frames.save("frames.npz")
wide = ps.Poisson(np.tile(data["stack"][0], (1, 6)), ps.Blur(data["psf"], "reflect"))
ps.reconstruct(wide, "tv", gradients=60, tile=40, **options).save("tiles.npz")
try:
    ps.reconstruct(ps.Poisson(data["stack"][int(rank)]))
except ValueError as error:
    open(f"refused{rank}", "w").write(str(error))
"""
STACK = ps.Poisson.simulate(np.stack([scene(level=level) for level in (2, 5, 9)]), seed=0)
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.fixture
def launch(tmp_path):
    likelihood, started = small("poisson")[0], []
    np.savez(
        tmp_path / "data.npz", counts=likelihood.counts, psf=likelihood.operator.psf, stack=STACK
    )
    shared = LOOPBACK | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}

    def start(mode):
        for rank in "01":
            command = [sys.executable, "-W", "ignore", "-c", SCRIPT, tmp_path, mode]
            started.append(subprocess.Popen(command, env=os.environ | shared | {"RANK": rank}))
        return started

    yield start
    for process in started:
        process.kill()
        process.wait()


def test_two_ranks_agree_with_one_process(launch, tmp_path):
    assert [process.wait(300) for process in launch("finite")] == [0, 0]
    likelihood, weight, exact = small("poisson")
    two = ps.Result.load(tmp_path / "chains.npz")
    one = quiet(likelihood, ps.TV(weight), gradients=48_000, chains=32)
    noise = (two.error.square() + one.error.square()).sqrt()
    assert ((two.mean - one.mean) / noise).square().mean().sqrt() < 2
    assert (two.ess / one.ess).median() == pytest.approx(1, abs=0.35)
    assert max(errors(two.mean, two.std, exact)) < 0.06
    for merged, single in zip(two.interval(), one.interval(), strict=True):
        assert ((merged - single) / one.std).square().mean().sqrt() < 0.15
    assert two.gradients == 48_000
    assert two.samples.shape == (6, 6, 6)
    flux = two.traces["flux"]
    assert abs(torch.corrcoef(torch.stack([flux[:16].flatten(), flux[16:].flatten()]))[0, 1]) < 0.2

    assert not torch.equal(*ps.Result.load(tmp_path / "learned.npz").traces["flux"])
    assert np.array_equal(np.load(tmp_path / "auto0.npy"), np.load(tmp_path / "auto1.npy"))
    frames = quiet(ps.Poisson(STACK), "tv", gradients=60, frames=True)
    assert same(ps.Result.load(tmp_path / "frames.npz"), frames)
    wide = ps.Poisson(STACK[0].tile(1, 6), ps.Blur(likelihood.operator.psf, "reflect"))
    assert same(ps.Result.load(tmp_path / "tiles.npz"), quiet(wide, "tv", gradients=60, tile=40))
    assert "different data" in (tmp_path / "refused1").read_text()


def test_a_killed_rank_ends_the_other_with_an_error(launch, tmp_path):
    first, second = launch("endless")
    marks = [tmp_path / f"running{rank}" for rank in "01"]
    for _ in range(2400):
        if all(mark.exists() for mark in marks):
            break
        time.sleep(0.05)
    time.sleep(0.5)
    assert first.poll() is None
    second.kill()
    assert first.wait(120) != 0


def test_the_command_runs_under_torchrun_and_writes_once(tmp_path):
    np.save(tmp_path / "counts.npy", STACK[0])
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    launcher += ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    words = ["reconstruct", "counts.npy", "--out", "out", "--device", "cpu", "--quiet"]
    done = subprocess.run(
        [*launcher, "-m", "photonsample", *words],
        cwd=tmp_path,
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Wrote") == 1
    result = ps.Result.load(tmp_path / "out" / "result.npz")
    assert result.converged
    assert len(result.traces["flux"]) == 2
    assert not torch.equal(*result.traces["flux"])
