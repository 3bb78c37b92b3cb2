"""A prior on photographs whose best published scores are known.

    python scripts/score_photos.py [--prior pnp] [--set11 DIR] [--set12 DIR] [--motion-blur FILE]

docs/accuracy.md says where they are published. FILE is .npz, with `counts`, `psf` and `truth`.
"""

import argparse
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import references
from common.markdown import row, table

import photonsample as ps


def simulated(blur: ps.Blur | None, first: int) -> Callable:
    """Each image gets the next seed."""
    seeds = itertools.count(first)
    return lambda x: ps.Poisson(ps.Poisson.simulate(x, blur, seed=next(seeds)), blur)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--prior", default="auto")
    parser.add_argument("--set11", type=Path, help="folder of its PNG files")
    parser.add_argument("--set12", type=Path, help="the same; the first three are used")
    parser.add_argument("--motion-blur", type=Path, help="the demo data of PhD-Net")
    args = parser.parse_args()

    def report(name: str, truths: list, observe: Callable, offset: float = 0.0) -> None:
        rows = ps.evaluate([args.prior], truths, observe, seed=0)
        psnr, held, calls, seconds = (
            np.mean([one[key] for one in rows])
            for key in ("psnr", "coverage_90", "gradients", "seconds")
        )
        row(name, f"{psnr + offset:.2f}", f"{held:.0%}", f"{calls:.0f}", f"{seconds:.1f}")

    def scaled(folder: Path, peak: float) -> list[np.ndarray]:
        images = [ps.read_image(path) * 1.0 for path in sorted(folder.glob("*.png"))]
        return [image * peak / image.max() for image in images]

    table("Data", "PSNR", "Coverage", "Calls", "Seconds")
    for model in references.MODELS:
        reference = references.load(model, given_floor=False)
        report(f"The paper's {model}", [reference.truth], lambda _, one=reference: one.likelihood)
    if args.motion_blur:
        with np.load(args.motion_blur) as file:
            truth, data = file["truth"], ps.Poisson(file["counts"], ps.Blur(file["psf"]))
        report("Motion blur", [truth], lambda _: data, 20 * np.log10(20 / truth.max()))
    for peak in (0.1, 2, 10) if args.set11 else ():
        report(f"Set11, peak {peak}", scaled(args.set11, peak), simulated(None, 0))
    for peak, width in ((1, 1), (2, 9)) if args.set12 else ():
        blur = ps.Blur(np.full((width, width), width**-2)) if width > 1 else None
        name = f"Set12, peak {peak}, {width} × {width} box"
        report(name, scaled(args.set12, peak)[:3], simulated(blur, 1))


if __name__ == "__main__":
    main()
