"""A CIFAR-10 diffusion model as a prior, beside the default on each channel alone.

It downloads google/ddpm-cifar10-32, and draws docs/images/diffusion.png.
"""

import warnings
from pathlib import Path

import numpy as np
import torch
from common.markdown import row, table
from diffusers import DDPMPipeline
from skimage import data, transform

import photonsample as ps
from photonsample.report.panels import Figure
from photonsample.stats.metrics import rms

# scikit-image's photographs, which are CC0 or in the public domain, with their photons at white.
CASES = [("astronaut", 5, None), ("chelsea", 20, "gaussian:1"), ("coffee", 10, "gaussian:0.7")]
TITLES = ("Truth", "Counts", "Default, each channel", "Diffusion, mean", "Diffusion, std")


def main() -> None:
    """Print the table."""
    warnings.simplefilter("ignore", UserWarning)
    pipeline = DDPMPipeline.from_pretrained("google/ddpm-cifar10-32")
    figure = Figure((9, 2 * len(CASES)), dpi=90, layout="constrained")
    table("Image", "Peak", "Default", "Diffusion", "Coverage", "Calls")
    for panels, (name, peak, psf) in zip(figure.subplots(len(CASES), 5), CASES, strict=True):
        photo = getattr(data, name)()
        start = (photo.shape[1] - len(photo)) // 2
        truth = torch.tensor(
            peak * transform.resize(photo[:, start : start + len(photo)], (32, 32))
        )
        blur = psf and ps.make_blur(psf)
        counts = ps.Poisson.simulate(truth, blur, seed=0, axes="yxc")
        default, result = (
            ps.reconstruct(ps.Poisson(counts, blur, axes=axes), prior, seed=0, progress=False)
            for axes, prior in [
                ("yxb", "auto"),
                ("yxc", ps.Diffusion(pipeline.unet, pipeline.scheduler, peak=peak)),
            ]
        )
        low, high = result.interval(0.9)
        scores = [f"{20 * np.log10(peak / rms(one.mean - truth)):.1f}" for one in (default, result)]
        held = ((low <= truth) & (truth <= high)).double().mean()
        row(name, peak, *scores, f"{held:.0%}", result.gradients)
        images = truth, counts, default.mean, result.mean, result.std.mean(-1)
        notes = "", f", peak {peak}", f"\n{scores[0]} dB", f"\n{scores[1]} dB", ""
        for axes, image, title, note in zip(panels, images, TITLES, notes, strict=True):
            axes.imshow((image / peak).clamp(0, 1))
            axes.set_title(title + note, size=10)
            axes.axis("off")
    figure.savefig(Path(__file__).parents[1] / "docs/images/diffusion.png")


if __name__ == "__main__":
    main()
