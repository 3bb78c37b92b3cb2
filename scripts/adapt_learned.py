"""Adapt the learned prior to noisy counts, for a fixed number of steps.

    python scripts/adapt_learned.py FILE ... --out FOLDER

Run it again to resume. Load the result with ps.Learned("FOLDER/learned.safetensors").
`photonsample adapt` does the same against the clock, and also judges the result.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch

from photonsample.run.checkpoint import digest
from photonsample.training import adapting, progress
from photonsample.training.adapt import maps_from, shipped_for
from photonsample.training.optimizer import Optimizer


def main() -> None:
    """Train, and save as it goes."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="raw photon counts")
    parser.add_argument("--out", type=Path, required=True, help="folder for weights and state")
    parser.add_argument("--frames", action="store_true", help="a stack holds images, not a volume")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    try:
        images = maps_from(args.files, args.frames, camera=False)
        network = shipped_for(images, args.device)
        optimizer = Optimizer(network, progress.mix_precision(network))
        recipe = json.dumps([digest(*map(torch.from_numpy, images)), args.steps, args.seed])
        run = progress.Progress(network, optimizer, args.out / "learned.safetensors", recipe)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    course = adapting.Adaptation(network, images, np.random.default_rng([args.seed, run.step]))
    for _ in run.until(args.steps, adapting.RATE, torch.float16):
        course.loss().backward()


if __name__ == "__main__":
    main()
