"""What `ps.adapt` gains on a kind of scene that the shipped network never saw.

python scripts/score_adapting.py [--minutes M]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import scenes
from common.markdown import row, table

import photonsample as ps
from photonsample.stats.metrics import snr

LEVEL = 2.0  # photons a pixel


def main() -> None:
    """Adapt to eight noisy images, and score on four others."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10)
    minutes = parser.parse_args().minutes
    truths = [scenes.at_level(scenes.lattice(128, seed), LEVEL) for seed in range(12)]
    counts = [ps.Poisson.simulate(truth, seed=seed) for seed, truth in enumerate(truths)]
    with tempfile.TemporaryDirectory() as folder:
        adapted = ps.adapt(counts[:8], Path(folder) / "weights.safetensors", minutes=minutes)
    print(f"It reports a gain of {adapted.gain:.1f} dB.")
    table("Prior", "SNR, dB", "Coverage")
    for name, prior in {"auto-tv": "auto-tv", "learned": "learned", "adapted": adapted}.items():
        scores = []
        for truth, seen in zip(truths[8:], counts[8:], strict=True):
            result = ps.reconstruct(ps.Poisson(seen), prior, seed=0, progress=False)
            low, high = result.interval(0.9)
            scores.append(
                [snr(result.mean, truth), ((low <= truth) & (truth <= high)).float().mean()]
            )
        decibels, covered = np.mean(scores, 0)
        row(name, f"{decibels:.1f}", f"{covered:.0%}")


if __name__ == "__main__":
    main()
