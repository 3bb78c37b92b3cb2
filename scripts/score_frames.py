"""Score the default call on the FMD test set: real frames, with nothing said of the detector.

    python scripts/score_frames.py FOLDER [PATTERN]   # such as "*_1" for one field of each kind

FOLDER has the folders raw and gt, of PNG files with the same names.

The judge is the average of 50 frames. PSNR is for a peak of 255, with the estimate clipped to
0..255, as in the published table. The margin is over the Gaussian filter that is best for that
frame. Coverage is the share of 90% intervals that hold the average. It allows for the average's
own noise, and for bleaching, by a straight line from the estimate to the average.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from common.markdown import sum_up
from PIL import Image
from scipy import ndimage

import photonsample as ps


def fmd(folder, pattern="*"):
    """What `score` takes."""
    for path in sorted(Path(folder, "raw").glob(f"{pattern}.png")):
        files = (path, path.parents[1] / "gt" / path.name)
        yield path.stem.rsplit("_", 1)[0], *(np.array(Image.open(file)) for file in files), 50


def measure(frame):
    """The mean and std in the detector's units, and the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = ps.reconstruct(ps.Camera(frame), seed=0, progress=False)
    gain, offset = (result.details["camera"][name] for name in ("gain", "offset"))
    return result.mean.numpy() * gain + offset, result.std.numpy() * gain, result


def score(pairs):
    """`pairs` yields a kind, a frame, an average and its number of frames."""
    print("kind                PSNR margin coverage    gain seconds warnings")
    rows = {}
    for kind, frame, average, count in pairs:
        average = average.astype(float)

        def line(x, average=average):
            return np.polyfit(x.ravel(), average.ravel(), 1)

        def psnr(x, average=average):
            return 10 * np.log10(255**2 / np.mean((x.clip(0, 255) - average) ** 2))

        begun = time.monotonic()
        mean, std, result = measure(frame)
        seconds = time.monotonic() - begun
        rival = max(
            psnr(ndimage.gaussian_filter(frame * 1.0, s)) for s in 0.4 * 1.2 ** np.arange(16)
        )
        slope, intercept = line(mean)
        own = ndimage.gaussian_filter((frame - mean) ** 2, 4) / count
        held = np.abs(slope * mean + intercept - average) <= 1.645 * slope * np.sqrt(std**2 + own)
        gain = result.details["camera"]["gain"]
        row = [psnr(mean), psnr(mean) - rival, held.mean(), gain, seconds, len(result.warnings)]
        rows.setdefault(kind, []).append(row)
        print("{:18} {:5.2f} {:+6.2f} {:8.2f} {:7.3g} {:7.1f} {}".format(kind, *row), flush=True)
    kinds = np.array([np.mean(one, 0) for one in rows.values()])
    summary = {
        "PSNR": kinds[:, 0].mean(),
        "margin": kinds[:, 1].mean(),
        "worst margin": kinds[:, 1].min(),
        "coverage": kinds[:, 2].mean(),
        "worst coverage": kinds[:, 2].min(),
        "seconds": kinds[:, 4].mean(),
    }
    sum_up(summary)
    return summary


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("pattern", nargs="?", default="*")
    score(fmd(**vars(parser.parse_args())))
