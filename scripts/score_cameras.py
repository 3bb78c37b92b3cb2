"""Score the camera model, its calibration, and the PSF's width from the data.

    python scripts/score_cameras.py [--scenes FILE.npz]

FILE.npz holds your own true images, by name.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from common import scenes
from common.markdown import row, table
from score_scenes import own_scenes

import photonsample as ps
from photonsample.stats.analysis import block_means

UNITS = {"gain": 2.0, "offset": 100.0}
# Photons a pixel, read noise, excess noise, and the std of a Gaussian PSF.
DETECTORS = [(0.5, 1.0, 1, 0), (1, 0.2, 2, 1.5), (2, 2.0, 1, 1.5), (5, 5.0, 1, 0)]


def posterior(truth: torch.Tensor, noise: float, excess: float, width: float) -> list[float]:
    """The flux's error in stds, and the coverage of 4 x 4 blocks."""
    blur = ps.make_blur(f"gaussian:{width}") if width else None
    known = UNITS | {"read_noise": noise, "excess": excess}
    camera = ps.Camera(ps.Camera.simulate(truth, blur, seed=1, **known), blur, **known)
    result = ps.reconstruct(camera, seed=0, progress=False, samples=100)
    flux, true = result.estimate("flux"), block_means(truth[None], 4).numpy()
    low, high = np.quantile(block_means(result.samples, 4), [0.05, 0.95], axis=0)
    return [float((flux.mean - truth.sum()) / flux.std), np.mean((low <= true) & (true <= high))]


def gain_errors(image: np.ndarray, blur: ps.Blur | None) -> np.ndarray:
    """Of five frames, each 256 x 256 at 5 photons a pixel with a read noise of 1."""
    truth = scenes.at_level(np.pad(image, [(0, 256 - n) for n in image.shape], "symmetric"), 5)
    frames = (ps.Camera.simulate(truth, blur, seed=k, **UNITS, read_noise=1) for k in range(5))
    return np.array([ps.calibrate(frame.round()).gain / UNITS["gain"] - 1 for frame in frames])


def simulated(images: dict[str, np.ndarray]) -> None:
    """A row for each scene."""
    table("Scene", "Flux, worst", "4 × 4 coverage", "Gain, worst", "With no blur", "Width")
    radius = np.hypot(*np.mgrid[-10:11, -10:11])
    moffat, gaussian = ps.make_blur((1 + (radius / 2.2) ** 2) ** -2.0), ps.make_blur("gaussian:1.9")
    for name, image in images.items():
        runs = np.array(
            [posterior(scenes.at_level(image, level), *rest) for level, *rest in DETECTORS]
        )
        gains = (max(gain_errors(image, blur), key=abs) for blur in (moffat, None))
        counts = ps.Poisson.simulate(scenes.at_level(image, 5), gaussian, seed=1)
        found = ps.fit_blur(ps.Poisson(counts)).record
        row(
            name,
            f"{max(runs[:, 0], key=abs):+.1f} std",
            f"{runs[:, 1].min():.0%} to {runs[:, 1].max():.0%}",
            *(f"{error:+.1%}" for error in gains),
            f"{found['sigma'] / 1.9 - 1:+.0%}",
        )


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenes", type=Path, help="an .npz file of true images, up to 256 x 256")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    images = dict(np.load(args.scenes)) if args.scenes else own_scenes()
    simulated({name: image for name, image in images.items() if image.ndim == 2})


if __name__ == "__main__":
    main()
