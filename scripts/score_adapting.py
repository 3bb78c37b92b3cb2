"""What adapt_learned.py gains on a kind of scene that the shipped network never saw.

python scripts/score_adapting.py
"""

import argparse
import subprocess
import sys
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
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    truths = [scenes.at_level(scenes.lattice(128, seed), LEVEL) for seed in range(12)]
    counts = [ps.Poisson.simulate(truth, seed=seed) for seed, truth in enumerate(truths)]
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder) / "counts.npy", Path(__file__).with_name("adapt_learned.py")
        np.save(data, np.stack(counts[:8]))
        subprocess.run([sys.executable, script, data, "--frames", "--out", folder], check=True)
        adapted = ps.Learned(Path(folder) / "learned.safetensors")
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
