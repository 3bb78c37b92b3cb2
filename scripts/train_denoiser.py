"""Train the denoiser. The defaults make the shipped weights; run it again to resume.

python scripts/train_denoiser.py --out runs/denoiser [--images FOLDER]
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor
from training import patches
from training.optimizer import Optimizer

from photonsample.priors.pnp.network import Denoiser
from photonsample.support.archive import replacing

RATE = 0.008
BATCH = 12
SAVE_EVERY = 500  # steps


def initial_network(seed: int) -> Denoiser:
    """A network that starts close to the identity."""
    torch.manual_seed(seed)
    network = Denoiser()
    with torch.no_grad():
        for name, value in network.named_parameters():
            if name.endswith(("second.weight", "tail.weight")):
                value.mul_(0.1)
    return network.to(memory_format=torch.channels_last)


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


def save(tensors: dict[str, Tensor], path: Path, **metadata: str) -> None:
    """Write a safetensors file without ever leaving half of one."""
    with replacing(path) as partial:
        save_file({name: value.contiguous() for name, value in tensors.items()}, partial, metadata)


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

    network = initial_network(args.seed).to(args.device)
    optimizer = Optimizer(network)
    state = network.state_dict() | optimizer.state
    checkpoint, weights = args.out / "state.safetensors", args.out / "denoiser.safetensors"
    start = 0
    if checkpoint.exists():
        with safe_open(checkpoint, "pt") as file:
            saved = file.metadata()
        if saved["recipe"] != recipe:
            parser.error(f"{args.out} holds a run with other settings. Choose another --out.")
        start = int(saved["step"])
        for name, value in load_file(checkpoint).items():
            state[name].copy_(value)
    elif weights.exists():
        parser.error(f"{weights} exists already. Choose another --out.")
    try:
        if args.images:
            images = patches.folder_images(args.images)
        else:
            images = patches.default_images(args.synthetic, args.seed)
    except ValueError as error:
        parser.error(str(error))
    args.out.mkdir(parents=True, exist_ok=True)

    for step in range(start + 1, args.steps + 1):
        rng = np.random.default_rng([args.seed, step])
        clean, noisy, sigma = (t.to(args.device) for t in patches.batch(images, BATCH, rng))
        # The best possible error grows about as sigma, so this weighs all levels alike.
        ((network.once(noisy, sigma) - clean).square() / sigma).mean().mul(100).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        done = (step - 1) / args.steps
        optimizer.step(RATE * min(step / 100, 1 - 0.7 * done, 1.15 * (1 - done)))
        if step % SAVE_EVERY == 0 or step == args.steps:
            save(state, checkpoint, recipe=recipe, step=str(step))
            save(network.state_dict(), weights)
            scores = [f"{validate(network, level / 255, args.device):.2f}" for level in (25, 75)]
            print(f"step {step}: validation PSNR at sigma 25 and 75:", *scores, flush=True)


if __name__ == "__main__":
    main()
