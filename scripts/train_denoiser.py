"""Train the denoiser. The defaults make the shipped weights; run it again to resume.

python scripts/train_denoiser.py --out runs/denoiser [--images FOLDER]
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
from training import patches

from photonsample.priors.pnp.network import Denoiser
from photonsample.training import progress
from photonsample.training.optimizer import Optimizer

RATE = 0.008
BATCH = 12


@torch.no_grad()
def validate(network: Denoiser, sigma: float, device: str) -> float:
    """Mean PSNR on photographs that are never trained on."""
    generator = torch.Generator().manual_seed(0)
    scores = []
    for name in patches.VALIDATION:
        clean = patches.resize(patches.photograph(name), 0.5)[None, None]
        noisy = clean + sigma * torch.randn(clean.shape, generator=generator)
        error = network.once(noisy.to(device), sigma).cpu() - clean
        scores.append(-10 * error.square().mean().log10().item())
    return float(np.mean(scores))


def main() -> None:
    """Train, and save as it goes."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, help="folder for weights and state")
    parser.add_argument("--images", type=Path, help="your own folder of clean PNG or JPEG images")
    parser.add_argument("--steps", type=int, default=18_200)
    parser.add_argument("--synthetic", type=int, default=1500, help="number of synthetic images")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    recipe = json.dumps([str(args.images), args.steps, args.synthetic, args.seed])

    network = progress.fresh(Denoiser, args.seed).to(args.device, memory_format=torch.channels_last)
    try:
        weights = args.out / "denoiser.safetensors"
        run = progress.Progress(network, Optimizer(network), weights, recipe)
        if args.images:
            images = patches.folder_images(args.images)
        else:
            images = patches.default_images(args.synthetic, args.seed)
    except ValueError as error:
        parser.error(str(error))

    for step in run.until(args.steps, RATE, torch.float32):
        rng = np.random.default_rng([args.seed, step])
        clean, noisy, sigma = (t.to(args.device) for t in patches.batch(images, BATCH, rng))
        # The best possible error grows about as sigma, so this weighs all levels alike.
        ((network.once(noisy, sigma) - clean).square() / sigma).mean().mul(100).backward()
    scores = [f"{validate(network, level / 255, args.device):.2f}" for level in (25, 75)]
    print("Validation PSNR at sigma 25 and 75:", *scores)


if __name__ == "__main__":
    main()
