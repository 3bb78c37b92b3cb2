"""Time every sampler, its peers and the default call. Prints the tables of docs/performance.md.

    python scripts/benchmark.py [--device cuda] [--parts steps accuracy default sizes]

Run nothing else meanwhile. Times are also given in yardsticks: one torch.randn of 256 x 256.
"""

import argparse
import importlib.util
import json
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from common import references

import photonsample as ps
from photonsample.run.loop import Run
from photonsample.run.plan import Extras, Plan
from photonsample.run.ranks import Ranks
from photonsample.samplers import SAMPLERS

TARGET = 0.15  # mean error
SHAPES = ((256, 256), (1024, 1024), (64, 128, 128), (4096, 4096))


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
    return sorted(times)[rounds // 2]


def sampling(posterior: ps.Posterior, name: str, compile: bool) -> Run:
    """A long run whose warm-up is over, so that each block steps and keeps its statistics."""
    chain = SAMPLERS[name]().start(posterior)
    generator = torch.Generator(chain.u.device).manual_seed(0)
    run = Run(chain, Plan(10**9, "budget", False, Extras(intervals=True)), generator, Ranks())
    run.warmup.limit = 2
    while run.warming:
        run.block(compile)
    return run


def per_gradient(run: Run, compile: bool, device: str, **options: float) -> float:
    """Seconds, with noise and statistics."""
    return seconds(lambda: run.block(compile), device, **options) / (run.stride * run.chain.cost)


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


def steps(device: str, yardstick: float, models: list[str]) -> None:
    """The cost of a gradient."""
    print(
        "\n| Data | Sampler | Eager, ms | Compiled, ms | Compiled, yardsticks |\n"
        + "|---" * 5
        + "|"
    )
    for model in models:
        reference = references.load(model)
        posterior = ps.Posterior(reference.likelihood, ps.TV(reference.weight)).to(device)
        for name in (name for name in SAMPLERS if name != "spa" or model == "poisson"):
            eager, fast = (
                per_gradient(sampling(posterior, name, c), c, device) for c in (False, True)
            )
            print(
                f"| {model} | {name} | {eager * 1e3:.2f} | {fast * 1e3:.2f} |",
                f"{fast / yardstick:.2f} |",
                flush=True,
            )
        if model == "poisson" and importlib.util.find_spec("deepinv"):
            for name, each in deepinv_seconds(reference, device).items():
                print(f"| {model} | {name} | {each * 1e3:.1f} | | {each / yardstick:.0f} (eager) |")


def accuracy(device: str) -> None:
    """Gradients and seconds to a mean error of TARGET, on Poisson deblurring."""
    reference = references.load("poisson")
    likelihood, prior = reference.likelihood.to(device), ps.TV(reference.weight)
    print(
        f"\n| Sampler | Gradients | Seconds, compiled | Mean error (target {TARGET}) |\n"
        + "|---" * 4
        + "|"
    )

    def attempt(sampler: str, gradients: int) -> tuple[float, float]:
        posterior = ps.Posterior(likelihood, prior)
        chain, generator = (
            SAMPLERS[sampler]().start(posterior),
            torch.Generator(device).manual_seed(0),
        )
        run = Run(
            chain, Plan(gradients, "budget", False, Extras(intervals=True)), generator, Ranks()
        )
        run.block(True)  # compiles
        begun, first = time.perf_counter(), run.used
        while not run.done:
            run.block(True)
        error = reference.mean_error(run.finish()["mean"])
        return (time.perf_counter() - begun) * gradients / (gradients - first), error

    for gradients in range(600, 3000, 100):
        quick, error = attempt("kinetic", gradients)
        if error <= TARGET:
            break
    print(f"| kinetic | {gradients:,} | {quick:.2f} | {error:.3f} |", flush=True)
    # R-SKROCK is given 100 times as long. If it is still short, the ratio is above 100.
    each = per_gradient(sampling(ps.Posterior(likelihood, prior), "skrock", True), True, device)
    gradients = math.ceil(105 * quick / each / 1000) * 1000
    slow, error = attempt("skrock", gradients)
    print(f"| skrock | {gradients:,} | {slow:.1f} | {error:.3f} |", flush=True)


def child(device: str, *task: object, **environment: str) -> tuple[float, dict]:
    """Run a task in a new process: its whole time, and what it reports."""
    command = [sys.executable, __file__, "--device", device, "--task", json.dumps(task)]
    begun = time.perf_counter()
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return time.perf_counter() - begun, json.loads(done.stdout)


def default_call(device: str, compile: bool | None) -> dict:
    """What a user runs."""
    likelihood = references.load("poisson", given_floor=False).likelihood
    result = ps.reconstruct(likelihood, seed=0, device=device, progress=False, compile=compile)
    return {"gradients": result.gradients, "compiled": result.details["compiled"]}


def default(device: str, yardstick: float) -> None:
    """The default call in a new process, from its start to its exit."""
    print("\n| Default call | Seconds | Yardsticks | Gradients | Compiled |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as cache:
        for name, compile in (("cold cache", None), ("warm cache", None), ("compile=False", False)):
            took, found = child(device, "default_call", compile, TORCHINDUCTOR_CACHE_DIR=cache)
            print(
                f"| {name} | {took:.1f} | {took / yardstick:,.0f} |",
                f"{found['gradients']:,} | {found['compiled']} |",
                flush=True,
            )


def blurred(shape: list[int], device: str) -> ps.Poisson:
    """Flat counts under a box blur 5 pixels wide."""
    counts = torch.poisson(torch.ones(shape), torch.Generator().manual_seed(0))
    return ps.Poisson(counts, ps.Blur(torch.full([5] * len(shape), 5.0 ** -len(shape)))).to(device)


def peak_memory(device: str, shape: list[int], gradients: int) -> dict:
    """Bytes per pixel that a whole call adds to the process at its peak, data included."""

    def peak() -> int:
        if device != "cpu":
            return torch.cuda.max_memory_allocated()
        # Linux only. getrusage would not do: it starts from the parent process's peak.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    ps.reconstruct(blurred([8] * len(shape), device), "tv", gradients=20, progress=False)
    before = peak()
    ps.reconstruct(blurred(shape, device), "tv", gradients=gradients, progress=False, compile=False)
    return {"bytes": (peak() - before) / math.prod(shape)}


def sizes(device: str) -> None:
    """How time and memory grow."""
    print(
        "\n| Image | Compiled, ns per pixel and gradient | Peak bytes per pixel |\n"
        + "|---" * 3
        + "|"
    )
    for shape in SHAPES:
        run = sampling(ps.Posterior(blurred(list(shape), device), ps.TV(5.0)), "kinetic", True)
        each = per_gradient(run, True, device, rounds=3) / math.prod(shape)
        del run
        lengths = {(256, 256): [], (1024, 1024): [20, 200]}.get(shape, [12])
        peaks = [
            f"{child(device, 'peak_memory', shape, n)[1]['bytes']:.0f} ({n} gradients)"
            for n in lengths
        ]
        print(
            f"| {' × '.join(map(str, shape))} | {each * 1e9:.1f} | {', '.join(peaks)} |", flush=True
        )


def main() -> None:
    """Print the tables."""
    parts = ["steps", "accuracy", "default", "sizes"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--models", nargs="+", choices=references.MODELS, default=references.MODELS)
    parser.add_argument("--task", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.task:
        name, *arguments = json.loads(args.task)
        task = {"default_call": default_call, "peak_memory": peak_memory}[name]
        print(json.dumps(task(args.device, *arguments)))
        return
    yardstick = seconds(lambda: torch.randn(256, 256, device=args.device), args.device)
    print(
        f"PyTorch {torch.__version__} on {args.device}, {torch.get_num_threads()} threads.",
        f"Yardstick: {yardstick * 1e3:.3f} ms.",
    )
    with torch.no_grad():
        if "steps" in args.parts:
            steps(args.device, yardstick, args.models)
        if "accuracy" in args.parts:
            accuracy(args.device)
        if "default" in args.parts:
            default(args.device, yardstick)
        if "sizes" in args.parts:
            sizes(args.device)


if __name__ == "__main__":
    main()
