"""The default call on photographs whose best published scores are known.

    python scripts/score_photos.py [--set11 FOLDER] [--motion-blur FILE.npz]

docs/accuracy.md says where the two are published. FILE.npz holds `counts`, `psf` and `truth`.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from common import references
from common.markdown import row, table

import photonsample as ps
from photonsample.likelihoods import Likelihood
from photonsample.stats.metrics import psnr, rms


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--prior", default="auto")
    parser.add_argument("--set11", type=Path, help="folder of its PNG files")
    parser.add_argument("--motion-blur", type=Path, help="the demo data of PhD-Net")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)

    def run(likelihood: Likelihood) -> ps.Result:
        return ps.reconstruct(likelihood, args.prior, seed=0, progress=False)

    def report(name: str, scores: list[float], results: list[ps.Result], truths: list) -> None:
        pairs = zip((result.interval(0.9) for result in results), truths, strict=True)
        covered = np.mean([((low <= x) & (x <= high)).float().mean() for (low, high), x in pairs])
        priors = ", ".join(sorted({result.prior for result in results}))
        row(name, f"{np.mean(scores):.2f}", f"{covered:.0%}", priors)

    table("Data", "PSNR", "Coverage", "Prior")
    for model in references.MODELS:
        reference = references.load(model, given_floor=False)
        result = run(reference.likelihood)
        report(f"The paper's {model}", [reference.psnr(result.mean)], [result], [reference.truth])
    if args.motion_blur:
        with np.load(args.motion_blur) as file:
            truth = torch.from_numpy(file["truth"])
            result = run(ps.Poisson(file["counts"], ps.Blur(file["psf"])))
        report("Motion blur", [20 * np.log10(20 / rms(result.mean - truth))], [result], [truth])
    for peak in (0.1, 2, 10) if args.set11 else ():
        images = [torch.tensor(ps.read_image(p) * 1.0) for p in sorted(args.set11.glob("*.png"))]
        truths = [image * peak / image.max() for image in images]
        results = [run(ps.Poisson(ps.Poisson.simulate(x, seed=i))) for i, x in enumerate(truths)]
        scores = [psnr(result.mean, x) for result, x in zip(results, truths, strict=True)]
        report(f"Set11, peak {peak}", scores, results, truths)


if __name__ == "__main__":
    main()
