"""The shipped denoiser on Gaussian noise: python scripts/score_denoiser.py SET12."""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import photonsample as ps
from photonsample.stats.metrics import rms


def set12(folder: Path, number: int) -> Tensor:
    """An image of the benchmark, in 0..1."""
    return torch.from_numpy(ps.read_image(folder / f"{number:02}.png") / 255).float()


def decibels(error: Tensor, peak: float) -> float:
    """PSNR."""
    return float(20 * np.log10(peak / rms(error)))


def gaussian_score(folder: Path, level: int) -> float:
    """Mean PSNR on Set12, with Gaussian noise of std level / 255."""
    network, generator, scores = ps.load_denoiser(), torch.Generator().manual_seed(0), []
    for number in range(1, 13):
        clean = set12(folder, number)[None, None]
        noisy = clean + level / 255 * torch.randn(clean.shape, generator=generator)
        scores.append(decibels(network(noisy, level / 255).clamp(0, 1) - clean, 1))
    return float(np.mean(scores))


def main() -> None:
    """Print the scores."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("set12", type=Path, help="folder with 01.png to 12.png")
    folder = parser.parse_args().set12
    for level in (15, 25, 50):
        print(f"Gaussian noise {level}/255: {gaussian_score(folder, level):.2f} dB", flush=True)


if __name__ == "__main__":
    main()
