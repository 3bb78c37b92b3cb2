"""Run the paper's three experiments with every method, and both of its tables.

    python scripts/reproduce_paper.py --out runs/quick           # a few minutes
    python scripts/reproduce_paper.py --out runs/full --full     # the paper's budgets: hours

Run the same command again to resume. It writes tables.md and the plots into the folder.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common import references

import photonsample as ps
from photonsample.instrument import experiments
from photonsample.stats.metrics import nrmse, psnr
from photonsample.support.archive import replacing

# The paper's budgets in gradients, and its PSNR for Poisson, binomial and geometric data.
METHODS = {
    "R-SKROCK": (ps.SKROCK(), 1_000_000, (20.5, 23.9, 19.6)),
    "R-MYULA": (ps.MYULA(), 1_000_000, (20.4, 23.8, 19.6)),
    "R-MYUULA": (ps.MYUULA(), 1_000_000, (20.4, 23.8, 19.6)),
    "R-PMALA": (ps.PMALA(), 650_000, (20.5, 23.8, 13.3)),
    "SPA": (ps.SPA(0.035, 0.035), 680_000, (20.4, None, None)),
    "kinetic": (ps.Kinetic(), 6_000, (None, None, None)),
}
PAPER_MAP = (19.25, 23.2, 17.6)
# Model, mean intensity, trials; then the paper's PSNR of the mean and of the MAP image.
ROWS = [
    ("poisson", 1, 0, 20.53, 19.25),
    ("poisson", 10, 0, 23.54, 23.22),
    ("poisson", 100, 0, 25.74, 25.72),
    ("binomial", 1, 10, 23.94, 23.20),
    ("binomial", 1, 100, 29.25, 29.54),
    ("binomial", 0.1, 100, 25.19, 24.76),
    ("binomial", 0.1, 1000, 30.79, 31.66),
]
QUICK = 2_000


def fresh(model: str, level: float, seed: int, trials: int = 10) -> experiments.Experiment:
    """New noise, under the paper's floor of 1% of the mean intensity."""
    return experiments.simulate(model, experiments.cameraman(level), seed, trials, 0.01 * level)


class Study:
    """Runs each piece once, and keeps it in `folder`."""

    def __init__(self, folder: Path, full: bool, device: str) -> None:
        self.folder, self.full, self.device = folder, full, device
        self.tag = "full" if full else "quick"
        folder.mkdir(parents=True, exist_ok=True)

    def figures(self, name: str, work: Callable[[], dict]) -> dict:
        """Numbers that `work` finds."""
        path = self.folder / f"{name}-{self.tag}.json"
        if not path.exists():
            with replacing(path) as partial:
                partial.write_text(json.dumps(work()))
            print(name, path.read_text(), flush=True)
        return json.loads(path.read_text())

    def chain(self, model: str, method: str) -> ps.Result:
        """One sampler on one experiment, at the paper's weight."""
        name = f"{model}-{method}-{self.tag}"
        path, checkpoint = self.folder / f"{name}.npz", self.folder / f"{name}.checkpoint"
        if not path.exists():
            reference, (sampler, budget, _) = references.load(model), METHODS[method]
            begun = time.monotonic()
            result = ps.reconstruct(
                reference.likelihood,
                ps.TV(reference.weight),
                sampler,
                gradients=budget if self.full else QUICK,
                seed=0,
                device=self.device,
                analyse=True,
                truth=reference.truth,
                checkpoint=checkpoint,
            )
            result.save(path)
            checkpoint.unlink()
            seconds = time.monotonic() - begun
            print(f"{name}: {reference.psnr(result.mean):.2f} dB in {seconds:.0f} s", flush=True)
        return ps.Result.load(path)

    def mode(self, model: str) -> float:
        """The MAP image's PSNR in one experiment."""
        reference = references.load(model)

        def work() -> dict:
            image = ps.map_estimate(
                reference.likelihood, ps.TV(reference.weight), device=self.device
            )
            return {"psnr": reference.psnr(image)}

        return self.figures(f"{model}-MAP", work)["psnr"]

    def row(self, model: str, level: float, trials: int, seed: int = 0) -> dict:
        """The posterior mean and the MAP image of fresh data, at the estimated weight."""

        def work() -> dict:
            truth = experiments.cameraman(level)
            data = fresh(model, level, seed, trials).likelihood.to(self.device)
            result = ps.reconstruct(data, "tv", gradients=6_000 if self.full else QUICK, seed=0)
            mode = ps.map_estimate(data, ps.TV(result.weight))
            images = {"mean": result.mean.cpu(), "map": mode.cpu()}
            scores = {k: [psnr(x, truth), nrmse(x, truth)] for k, x in images.items()}
            return scores | {"weight": result.weight}

        return self.figures(f"row-{model}-{level}-{trials}-{seed}", work)


def experiments_table(study: Study) -> list[str]:
    """Every method's PSNR beside the paper's, with its distance from the exact posterior."""
    lines = ["| Data | Method | PSNR | Paper | Mean error | Std error | Gradients | Acceptance |"]
    lines.append("|---" * 8 + "|")
    for column, model in enumerate(references.MODELS):
        reference, results = references.load(model), {}
        lines.append(f"| {model} | exact mean | {reference.psnr(reference.mean):.2f} | | | | | |")
        for method, (_, _, paper) in METHODS.items():
            if method != "SPA" or model == "poisson":
                result = results[method] = study.chain(model, method)
                accepted = result.details["sampler"].get("acceptance")
                cells = [
                    f"{reference.psnr(result.mean):.2f}",
                    str(paper[column] or ""),
                    f"{reference.mean_error(result.mean):.2f}",
                    f"{reference.std_error(result.std):.2f}",
                    f"{result.gradients:,}",
                    "" if accepted is None else f"{accepted:.0%}",
                ]
                lines.append(f"| | {method} | {' | '.join(cells)} |")
        lines.append(f"| | MAP | {study.mode(model):.2f} | {PAPER_MAP[column]} | | | | |")
        for name, figure in ps.plot_analysis(results).items():
            figure.savefig(study.folder / f"{model}-{name}.png")
    return lines


def levels_table(study: Study) -> list[str]:
    """The paper's two tables: the mean against the MAP image, as the light grows."""
    lines = [
        "| Data | Level | Trials | θ | Mean: PSNR (NRMSE) | Paper | MAP: PSNR (NRMSE) | Paper |"
    ]
    lines.append("|---" * 8 + "|")
    for model, level, trials, paper_mean, paper_map in ROWS:
        found = study.row(model, level, trials)
        mean, mode = ("{:.2f} ({:.4f})".format(*found[key]) for key in ("mean", "map"))
        cells = [
            model,
            level,
            trials or "",
            f"{found['weight']:.3g}",
            mean,
            f"{paper_mean:.2f}",
            mode,
            f"{paper_map:.2f}",
        ]
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return lines


def gaps_table(study: Study) -> list[str]:
    """What moves the figures that differ from the paper's: the noise, the weight and the start."""

    def mode(case: experiments.Experiment, weight: float) -> float:
        return psnr(
            ps.map_estimate(case.likelihood, ps.TV(weight), device=study.device).cpu(), case.truth
        )

    def mean(case: Any, weight: float, gradients: int, **options: Any) -> float:
        options |= {"gradients": gradients, "seed": 0, "device": study.device, "progress": False}
        return psnr(
            ps.reconstruct(case.likelihood, ps.TV(weight), **options).mean.cpu(), case.truth
        )

    waits = references.load("geometric")
    raw = waits.likelihood.counts / waits.likelihood.trials.clamp_min(1)
    seeds, short = range(4 if study.full else 2), 8_000 if study.full else 500
    probes = {
        "Poisson MAP at θ = 5.65, on fresh noise": lambda: [
            mode(fresh("poisson", 1, s), 5.65) for s in seeds
        ],
        "Poisson MAP on the first of these, at θ = 5, 6.5 and 7.2": lambda: [
            mode(fresh("poisson", 1, 0), w) for w in (5, 6.5, 7.2)
        ],
        "Binomial MAP at level 0.1 and 1,000 trials, at θ = 73, 60 and 50": lambda: [
            mode(fresh("binomial", 0.1, 0, 1000), w) for w in (73, 60, 50)
        ],
        "Geometric mean at θ = 632, on fresh noise": lambda: [
            mean(fresh("geometric", 0.01, s), 632, 2000) for s in seeds
        ],
        f"Geometric R-PMALA after {short:,} gradients, from our start and from 1 / wait": lambda: [
            mean(waits, 632, short, sampler="pmala", start=x) for x in (None, raw)
        ],
    }
    lines = ["| Probe | PSNR |", "|---|---|"]
    for number, (name, probe) in enumerate(probes.items()):
        found = study.figures(f"probe-{number}", lambda probe=probe: {"psnr": probe()})["psnr"]
        lines.append(f"| {name} | {', '.join(f'{value:.2f}' for value in found)} |")
    return lines


def main() -> None:
    """Run what is missing, and write the tables and plots."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, help="folder for runs, tables and plots")
    parser.add_argument("--full", action="store_true", help="use the paper's budgets")
    parser.add_argument("--only", nargs="+", choices=METHODS, help="just run these samplers")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Not converged|The data")  # the tables give each run's error
    study = Study(args.out, args.full, args.device)
    for method in args.only or ():
        for model in ["poisson"] if method == "SPA" else references.MODELS:
            study.chain(model, method)
    if not args.only:
        tables = (experiments_table, levels_table, gaps_table)
        text = "\n\n".join("\n".join(table(study)) for table in tables) + "\n"
        (args.out / "tables.md").write_text(text, encoding="utf-8")
        print(text)


if __name__ == "__main__":
    main()
