"""Adapt the learned prior to your own images, from their noisy counts alone.

    python scripts/adapt_learned.py FILE ... --out FOLDER

Each photon goes at random to one of two parts, and the network learns to predict one part from the
other. Run it again to resume. Load the result with ps.Learned("FOLDER/learned.safetensors").
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import photonsample as ps
from photonsample.priors import weights
from photonsample.priors.learned import Belief
from photonsample.priors.learned.network import load_network
from photonsample.priors.learned.prior import FILES
from photonsample.run.checkpoint import digest
from photonsample.training import losses, progress
from photonsample.training.optimizer import Optimizer
from photonsample.training.scenes import crop

RATE = 0.002
BATCH = 8
PATCH = {2: (64, 64), 3: (24, 32, 32)}


def read_counts(paths: list[Path], frames: bool) -> list[np.ndarray]:
    """Images or volumes of whole, non-negative counts, each at least as large as a patch."""
    images = []
    for path in paths:
        array = ps.read_image(path)
        try:
            counts = ps.Poisson(array).counts.numpy()
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        for image in counts if frames and counts.ndim == 3 else [counts]:
            least = PATCH[max(images[0].ndim if images else image.ndim, 2)]
            if image.ndim != len(least) or any(np.less(image.shape, least)):
                raise ValueError(f"{path} has shape {image.shape}, and a patch needs {least}.")
            images.append(image)
    return images


def split_batch(
    images: list[np.ndarray], rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Counts for the network to see, the others, and the ratio of their exposures."""
    sizes = np.array([image.size for image in images])
    chosen = rng.choice(len(images), BATCH, p=sizes / sizes.sum())
    counts = np.stack([crop(rng, images[i], PATCH[images[i].ndim]) for i in chosen]).astype(int)
    # Mostly near the full exposure, but the sampler under a blur also uses dimmer counts.
    share = 0.85 * rng.random((BATCH, *[1] * (counts.ndim - 1))) ** 0.5 + 0.02
    seen = rng.binomial(counts, share)
    parts = (seen, counts - seen, (1 - share) / share)
    return tuple(torch.from_numpy(part).float() for part in parts)


def split_loss(belief: Belief, others: Tensor, ratio: Tensor) -> Tensor:
    """How well a belief predicts further photons, from `ratio` times the exposure that it saw.

    The mean gets their Poisson deviance. The variance gets their negative binomial likelihood,
    which is what a Gamma belief implies.
    """
    mean = belief.mean * ratio
    shape = (belief.mean.detach().square() / belief.variance).clamp(0.05, 1e4).double()
    known, others = mean.detach().double(), others.double()
    surprise = shape.lgamma() - (others + shape).lgamma() + shape * (known / shape).log1p()
    surprise = surprise + others * (known + shape).log()
    weight = ratio.flatten().rsqrt()
    return (
        20 * (weight * (losses.deviance(mean, others) + 0.5 * surprise.flatten(1).mean(1))).mean()
    )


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
        images = read_counts(args.files, args.frames)
        network = load_network(weights.shipped(FILES[images[0].ndim]))
        network.to(args.device).requires_grad_()
        optimizer = Optimizer(network, progress.mix_precision(network))
        recipe = json.dumps([digest(*map(torch.from_numpy, images)), args.steps, args.seed])
        run = progress.Progress(network, optimizer, args.out / "learned.safetensors", recipe)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    for step in run.until(args.steps, RATE, torch.float16):
        batch = split_batch(images, np.random.default_rng([args.seed, step]))
        seen, others, ratio = (part.to(args.device) for part in batch)
        split_loss(network(seen), others, ratio).backward()


if __name__ == "__main__":
    main()
