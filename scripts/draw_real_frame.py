"""Draw the README's first picture, from Chandra's counts of the star AR Lac (observation 1385).

    python scripts/draw_real_frame.py COUNTS.fits PSF.fits

The files are published in github.com/astrostat/pylira-extra. A fifth of its photons are
reconstructed, and the others check the result.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.figure import Figure

import photonsample as ps

PICTURE = Path(__file__).resolve().parents[1] / "docs/images/real-frame.png"
SHARE = 0.2


def main() -> None:
    """All panels share one logarithmic scale."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("counts", type=Path)
    parser.add_argument("psf", type=Path)
    args = parser.parse_args()
    counts = np.asarray(ps.read_image(args.counts)).astype(int)
    few = np.random.default_rng(0).binomial(counts, SHARE)
    result = ps.reconstruct(ps.Poisson(few, ps.make_blur(args.psf, wings=True)), seed=0)
    print(result.warnings or "The data fits.")
    panels = {
        "A fifth of the photons": few,
        "photonsample, with the PSF taken out": result.mean,
        "Its error bars (std)": result.std,
        "The other photons, scaled": (counts - few) * SHARE / (1 - SHARE),
    }
    figure = Figure((13, 3.3), dpi=100, layout="constrained")
    row, scale = figure.subplots(1, len(panels)), colors.LogNorm(0.01, float(result.mean.max()))
    palette = colormaps["inferno"].with_extremes(bad="black")
    for axes, (title, image) in zip(row, panels.items(), strict=True):
        shown = axes.imshow(image, palette, scale, origin="lower")
        axes.set_title(title, size=11)
        axes.axis("off")
    figure.colorbar(shown, ax=row, label="photons a pixel", pad=0.01)
    figure.savefig(PICTURE)


if __name__ == "__main__":
    main()
