"""Train a network for the learned prior, on clean images and synthetic scenes.

Run it again to resume. models/README.md has the commands that made the shipped weights.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
from training import losses, progress
from training.optimizer import Optimizer
from training.scenes import Scenes

from photonsample.priors.learned.network import ORDERS, PoissonNetwork

RATE = 0.01
# For each step: how many patches, of what shape, at what range of photons a pixel.
# Dim light needs a wide view, and so large patches. Volumes of fewer than 24 slices get wrong
# gradients from PyTorch's bfloat16 convolutions on a CPU.
BATCHES = {
    2: [(12, (64, 64), (0.15, 1500.0)), (2, (128, 128), (0.007, 4.0))],
    3: [(3, (24, 32, 32), (0.1, 500.0)), (1, (24, 40, 40), (0.005, 2.0))],
}


def main() -> None:
    """Train, and save as it goes."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, help="folder for weights and state")
    parser.add_argument("--axes", type=int, choices=(2, 3), default=2)
    parser.add_argument("--photos", type=Path, nargs="*", default=[], help="folders of photographs")
    parser.add_argument("--nuclei", type=Path, nargs="*", default=[], help="folders of micrographs")
    parser.add_argument("--steps", type=int, default=13_000)
    parser.add_argument("--pool", type=int, default=1200, help="synthetic layers held at a time")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    if args.axes == 3 and (args.photos or args.nuclei):
        parser.error("Volumes are trained on synthetic scenes alone.")
    network = progress.fresh(lambda: PoissonNetwork(args.axes), args.seed)
    network.to(args.device, memory_format=ORDERS[args.axes])
    optimizer = Optimizer(network, progress.mix_precision(network))
    try:
        recipe = json.dumps(vars(args) | {"out": None, "device": None}, default=str)
        run = progress.Progress(network, optimizer, args.out / "learned.safetensors", recipe)
        rng = np.random.default_rng([args.seed, run.step])
        scenes = Scenes(args.axes, rng, args.photos, args.nuclei, args.pool)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    for step in run.until(args.steps, RATE, torch.float16):
        if args.axes == 2 or step % 4 == 0:  # a volume takes longer to draw
            scenes.renew(rng)
        for size, shape, levels in BATCHES[args.axes]:
            truth, counts = (t.to(args.device) for t in scenes.batch(rng, size, shape, levels))
            belief = network(counts)
            loss = losses.mean_loss(belief, truth) + losses.spread_loss(belief, truth)
            (loss * size**0.5 / 5).backward()


if __name__ == "__main__":
    main()
