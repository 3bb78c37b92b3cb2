"""Time every sampler, its peers and the default call. Prints the tables of docs/performance.md.

    python scripts/benchmark.py [--device cuda] [--parts steps psfs accuracy default sharing sizes]

Run nothing else meanwhile. Times are also given in yardsticks: one torch.randn of 256 x 256.
"""

import argparse
import importlib.util
import json
import math
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from common import references
from common.markdown import row, table

import photonsample as ps
from photonsample.methods.chain.driver import Run
from photonsample.methods.chain.plan import Plan
from photonsample.methods.pilots import sparing_threads
from photonsample.methods.recorder import Extras
from photonsample.run.ranks import Ranks
from photonsample.samplers import SAMPLERS
from photonsample.stats.metrics import psnr

TARGET = 0.15  # mean error
# Each shape, and the lengths of run at which its memory is measured.
SHAPES = {
    (256, 256): (),
    (1024, 1024): (200, 2000),
    (64, 128, 128): (200, 2000),
}


def seconds(work: Callable[[], object], device: str, least: float = 0.25, rounds: int = 5) -> float:
    """Per call: the median of some rounds of at least `least` seconds."""
    times = []
    work()
    for _ in range(rounds):
        begun, calls = time.perf_counter(), 0
        while time.perf_counter() - begun < least:
            work()
            calls += 1
        if device != "cpu":
            torch.accelerator.synchronize()
        times.append((time.perf_counter() - begun) / calls)
    return statistics.median(times)


def yardstick(device: str, least: float = 0.1, rounds: int = 5) -> float:
    """Taken anew beside each measurement, because a shared machine's speed drifts."""
    return seconds(lambda: torch.randn(256, 256, device=device), device, least, rounds)


def planned(posterior: ps.Posterior, name: str, gradients: int) -> Run:
    """A run that keeps the statistics of a default call."""
    chain = SAMPLERS[name]().start(posterior)
    generator = torch.Generator(chain.u.device).manual_seed(0)
    return Run(chain, Plan(gradients, "budget", False, Extras(intervals=True)), generator, Ranks())


def sampling(posterior: ps.Posterior, name: str, compile: bool) -> Run:
    """A long run whose warm-up is over, so that each block steps and keeps its statistics."""
    run = planned(posterior, name, 10**9)
    run.warmup.end_at(2)
    while run.warming:
        run.block(compile)
    return run


def per_gradient(run: Run, compile: bool, device: str, **options: float) -> float:
    """Seconds, with noise and statistics."""
    with sparing_threads(run.chain.posterior.likelihood, [run.prior]):
        block = seconds(lambda: run.block(compile), device, **options)
    return block / (run.stride * run.chain.cost)


def in_yardsticks(run: Run, device: str) -> float:
    """The cost of a compiled gradient: the median of short rounds, each with its own yardstick."""
    brief = {"least": 0.05, "rounds": 1}
    return statistics.median(
        per_gradient(run, True, device, **brief) / yardstick(device, **brief) for _ in range(21)
    )


def deepinv_seconds(reference: references.Reference, device: str) -> dict[str, float]:
    """Per gradient of deepinv's samplers with its TV prior, at the paper's constants."""
    import deepinv

    likelihood = reference.likelihood
    counts, psf = (x[None, None].to(device) for x in (likelihood.counts, likelihood.operator.psf))
    physics = deepinv.physics.BlurFFT((1, 256, 256), psf, device=device)
    fidelity = deepinv.optim.PoissonLikelihood(bkg=likelihood.floor, denormalize=False)
    smoothing = 1 / ps.Posterior(likelihood, "tv").lipschitz()

    class Envelope(deepinv.optim.TVPrior):
        def grad(self, x: torch.Tensor, *_: object) -> torch.Tensor:
            return (x - self.prox(x, gamma=smoothing * reference.weight)) / smoothing

    shared = {"step_size": smoothing / 2, "alpha": 1.0, "sigma": 1.0}
    ula = deepinv.sampling.ULAIterator(shared, clip=(0, 1e9))
    skrock = deepinv.sampling.SKRockIterator(
        shared | {"inner_iter": 10, "eta": 0.05}, clip=(0, 1e9)
    )
    # By default its prox runs all of 1,000 iterations in float32, which would flatter us.
    cases = {
        "ULA, TV prox": (ula, Envelope(n_it_max=10), 1),
        "SK-ROCK, TV prox": (skrock, Envelope(n_it_max=10), 10),
        "ULA, TV subgradient": (ula, deepinv.optim.TVPrior(), 1),
    }
    found = {}
    for name, (iterator, prior, cost) in cases.items():
        state = {"x": counts + 1}

        def step(state: dict = state, iterator: Callable = iterator, prior: object = prior) -> None:
            state.update(iterator(state, counts, physics, fidelity, prior, 0))

        found[f"deepinv {name}"] = seconds(step, device, rounds=3) / cost
    return found


def steps(device: str, models: list[str]) -> None:
    """The cost of a gradient."""
    peers, unit = {}, yardstick(device)
    if "poisson" in models and importlib.util.find_spec("deepinv"):
        peers = deepinv_seconds(references.load("poisson"), device)
    rival = min((each for name, each in peers.items() if "prox" in name), default=None)
    table("Data", "Sampler", "Eager, ms", "Compiled, ms", "Yardsticks", "deepinv's prox ÷ ours")
    for name, each in peers.items():
        row("poisson", name, f"{each * 1e3:.1f}", "", f"{each / unit:.0f}", "")
    for model in models:
        reference = references.load(model)
        posterior = ps.Posterior(reference.likelihood, ps.TV(reference.weight)).to(device)
        for name in (name for name in SAMPLERS if name != "spa" or model == "poisson"):
            eager = per_gradient(sampling(posterior, name, False), False, device)
            fast = per_gradient(run := sampling(posterior, name, True), True, device)
            ratio = f"{rival / fast:.0f}" if rival and model == "poisson" else ""
            times = (
                f"{value:.2f}" for value in (eager * 1e3, fast * 1e3, in_yardsticks(run, device))
            )
            row(model, name, *times, ratio)


def psfs(device: str) -> None:
    """The cost of a gradient of TV under each PSF, and with a camera."""
    truth, radius = references.load("poisson").truth, np.hypot(*np.mgrid[-10:11, -10:11])
    moffat, box = (1 + (radius / 2.2) ** 2) ** -2.0, np.ones((5, 5))
    kernels = {
        "Box, 5 × 5": box,
        "The same, in a frame of zeros 129 wide": np.pad(box, 62),
        "Gaussian, 13 × 13": np.exp(-(radius[4:-4, 4:-4] ** 2) / 8),
        "Moffat, 21 × 21": moffat,
        "No structure, 65 × 65": np.random.default_rng(0).random((65, 65)),
        "No structure, 129 × 129": np.random.default_rng(0).random((129, 129)),
        "Box, 5 × 5, on a camera": box,
    }
    table("PSF", "Yardsticks, periodic", "Yardsticks, reflecting")
    for name, psf in kernels.items():
        costs = []
        for boundary in ("periodic", "reflect"):
            blur = ps.Blur(psf / psf.sum(), boundary)
            known = {"gain": 1, "offset": 0, "read_noise": 1} if "camera" in name else {}
            kind = ps.Camera if known else ps.Poisson
            data = kind(kind.simulate(truth, blur, seed=0, **known), blur, **known)
            run = sampling(ps.Posterior(data, ps.TV(5.0)).to(device), "kinetic", True)
            costs.append(f"{in_yardsticks(run, device):.2f}")
        row(name, *costs)


def accuracy(device: str) -> None:
    """Gradients and seconds to a mean error of TARGET, on Poisson deblurring."""
    reference = references.load("poisson")
    posterior = ps.Posterior(reference.likelihood, ps.TV(reference.weight)).to(device)
    table("Sampler", "Gradients", "Seconds, compiled", f"Mean error (target {TARGET})")

    def attempt(sampler: str, budget: int, every: int) -> tuple[int, float, float]:
        """Run until the target is met, looking at the mean after `every` gradients."""
        run = planned(posterior, sampler, budget)
        run.block(True)  # compiles
        first, took, error = run.used, 0.0, math.inf
        while not run.done and error > TARGET:
            begun, until = time.perf_counter(), run.used + every
            while not run.done and (run.used < until or run.recorder.batches.count < 2):
                run.block(True)
            mean = run.recorder.summary().mean.cpu()
            took += time.perf_counter() - begun
            error = reference.mean_error(mean)
        return run.used, took * run.used / (run.used - first), error

    for budget in range(600, 3000, 100):
        quick = attempt("kinetic", budget, budget)
        if quick[2] <= TARGET:
            break
    for name, found in (("kinetic", quick), ("skrock", attempt("skrock", 250_000, 5000))):
        row(name, f"{found[0]:,}", f"{found[1]:.3g}", f"{found[2]:.3f}")


def child(device: str, *task: object, **environment: str) -> tuple[float, dict]:
    """Run a task in a new process: its whole time, and what it reports."""
    command = [sys.executable, __file__, "--device", device, "--task", json.dumps(task)]
    begun = time.perf_counter()
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return time.perf_counter() - begun, json.loads(done.stdout)


def default_call(device: str, compile: bool | None, prior: str, level: float, blur: bool) -> dict:
    """What a user runs: on the Poisson reference, or on its image at another level or unblurred."""
    reference = references.load("poisson", given_floor=False)
    likelihood, operator = reference.likelihood, reference.likelihood.operator if blur else None
    if (level, blur) != (1, True):
        counts = ps.Poisson.simulate(level * reference.truth, operator, seed=0)
        likelihood = ps.Poisson(counts, operator)
    begun = time.perf_counter()
    result = ps.reconstruct(
        likelihood, prior, seed=0, device=device, progress=False, compile=compile
    )
    score = psnr(result.mean.cpu(), level * reference.truth)
    return {"prior": result.prior, "psnr": score, "seconds": time.perf_counter() - begun}


def rival(device: str, iterations: int) -> dict:
    """scikit-image's Richardson-Lucy on the Poisson reference, with the border wrapped for it."""
    from skimage.restoration import richardson_lucy

    reference = references.load("poisson")
    counts, psf = reference.likelihood.counts.numpy(), reference.likelihood.operator.psf.numpy()
    begun = time.perf_counter()
    image = richardson_lucy(np.pad(counts, 16, "wrap"), psf, iterations, clip=False)[16:-16, 16:-16]
    took = time.perf_counter() - begun
    return {"prior": "", "psnr": psnr(torch.from_numpy(image), reference.truth), "seconds": took}


def default(device: str) -> None:
    """The default call in a new process, from its start to its exit: medians of three."""
    table("Call", "Seconds", "Of that, in the call", "Yardsticks", "Prior", "PSNR, dB")
    plain = {"ATEN_CPU_CAPABILITY": "avx2", "ONEDNN_MAX_CPU_ISA": "AVX2"}
    best = max(range(1, 11), key=lambda iterations: rival(device, iterations)["psnr"])
    calls = {
        "The default": (("default_call", None, "auto", 1, True), {}),
        "With no compiler on the PATH": (("default_call", None, "auto", 1, True), {"PATH": ""}),
        "With no blur": (("default_call", None, "auto", 1, False), {}),
        "At 100 photons a pixel": (("default_call", None, "auto", 100, True), {}),
        "At 10,000 photons a pixel": (("default_call", None, "auto", 10_000, True), {}),
        "With PyTorch held to AVX2, so no bfloat16": (
            ("default_call", None, "auto", 1, True),
            plain,
        ),
        "With `compile=False`": (("default_call", False, "auto", 1, True), {}),
        '`prior="auto-tv"`': (("default_call", None, "auto-tv", 1, True), {}),
        f"scikit-image's Richardson–Lucy, stopped at its best iteration, {best}": (
            ("rival", best),
            {},
        ),
        "The same, at its default of 50 iterations": (("rival", 50), {}),
    }
    for name, (task, environment) in calls.items():
        rounds = []
        for _ in range(3):
            before, (took, found) = yardstick(device), child(device, *task, **environment)
            rounds.append((took, found["seconds"], took / (before + yardstick(device)) * 2))
        took, inside, cost = np.median(rounds, axis=0)
        times = f"{took:.1f}", f"{inside:.2f}", f"{cost:,.0f}"
        row(name, *times, found["prior"], f"{found['psnr']:.2f}")


def sharing(device: str) -> None:
    """Two calls at once, each in its own process, beside one alone: medians of three."""
    table("Prior", "Seconds, alone", "Seconds, the slower of two", "Ratio")
    for prior in ("tv", "auto-tv", "auto"):
        task, rounds = (device, "default_call", None, prior, 1, True), []
        for _ in range(3):
            alone = child(*task)[1]["seconds"]
            with ThreadPoolExecutor(2) as pool:
                runs = [pool.submit(child, *task) for _ in range(2)]
            rounds.append((alone, max(run.result()[1]["seconds"] for run in runs)))
        alone, both = np.median(rounds, axis=0)
        row(f'`"{prior}"`', f"{alone:.2f}", f"{both:.2f}", f"{both / alone:.2f}")


def blurred(shape: list[int], device: str) -> ps.Poisson:
    """Flat counts under a box blur 5 pixels wide."""
    counts = torch.poisson(torch.ones(shape), torch.Generator().manual_seed(0))
    return ps.Poisson(counts, ps.Blur(torch.full([5] * len(shape), 5.0 ** -len(shape)))).to(device)


def peak_memory(
    device: str, shape: list[int], gradients: int, compile: bool, prior: str = "tv"
) -> dict:
    """Bytes per pixel that a whole call adds to the process at its peak, data included."""

    def peak() -> int:
        if device != "cpu":
            return torch.cuda.max_memory_allocated()
        # Linux only. getrusage would not do: it starts from the parent process's peak.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    options = {"progress": False, "compile": compile}
    ps.reconstruct(blurred([8] * len(shape), device), prior, gradients=20, **options)
    before = peak()
    ps.reconstruct(blurred(shape, device), prior, gradients=gradients, **options)
    return {"bytes": (peak() - before) / math.prod(shape)}


def sizes(device: str) -> None:
    """How time and memory grow."""
    table("Image", "ns per pixel and gradient", "Gradients", "Peak bytes per pixel", "Eager peak")
    for shape, lengths in SHAPES.items():
        run = sampling(ps.Posterior(blurred(list(shape), device), ps.TV(5.0)), "kinetic", True)
        each = per_gradient(run, True, device, least=1.0) / math.prod(shape)
        del run
        if device != "cpu":
            torch.cuda.empty_cache()  # for the processes below
        elif sys.platform != "linux":
            lengths = ()
        peaks = (
            ", ".join(
                f"{child(device, 'peak_memory', shape, n, c)[1]['bytes']:.0f}" for n in lengths
            )
            for c in (True, False)
        )
        row(" × ".join(map(str, shape)), f"{each * 1e9:.1f}", ", ".join(map(str, lengths)), *peaks)


def main() -> None:
    """Print the tables."""
    parts = ["steps", "psfs", "accuracy", "default", "sharing", "sizes"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--models", nargs="+", choices=references.MODELS, default=references.MODELS)
    parser.add_argument("--task", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.task:
        name, *arguments = json.loads(args.task)
        task = {"default_call": default_call, "rival": rival, "peak_memory": peak_memory}[name]
        print(json.dumps(task(args.device, *arguments)))
        return
    print(
        f"PyTorch {torch.__version__} on {args.device}, {torch.get_num_threads()} threads.",
        f"Yardstick: {yardstick(args.device) * 1e3:.3f} ms.",
    )
    with torch.no_grad():
        if "steps" in args.parts:
            steps(args.device, args.models)
        if "psfs" in args.parts:
            psfs(args.device)
        if "accuracy" in args.parts:
            accuracy(args.device)
        if "default" in args.parts:
            default(args.device)
        if "sharing" in args.parts:
            sharing(args.device)
        if "sizes" in args.parts:
            sizes(args.device)


if __name__ == "__main__":
    main()
