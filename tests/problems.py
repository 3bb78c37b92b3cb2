"""Test problems whose exact posteriors are known."""

import functools
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from common.scenes import gaussian_psf
from scipy import ndimage

import photonsample as ps
from photonsample.stats.metrics import rms

DATA = Path(__file__).parent / "data"
MODELS = ["poisson", "binomial", "geometric"]
NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
DEVICES = ["cpu", pytest.param("cuda", marks=NO_GPU)]


def scene(shape=(24, 20), level=2.0):
    """A bright disc and a bar on a dim ground."""
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    image = 0.3 + 2.0 * (np.hypot(rows + 0.2, columns) < 0.55) + 1.0 * (rows > 0.6)
    return image * level / image.mean()


def counted(shape=(24, 20), level=2.0, operator=None):
    return ps.Poisson(ps.Poisson.simulate(scene(shape, level), operator, seed=1), operator)


def filaments(shape, seed=0):
    """Thin, gently bent lines on a dark ground, with a mean of 1."""
    rng, image = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(8):
        turns = rng.normal(size=len(shape)) + 0.02 * rng.normal(size=(800, len(shape))).cumsum(0)
        path = (0.2 * turns / np.linalg.norm(turns, axis=1, keepdims=True)).cumsum(0)
        path += rng.random(len(shape)) * shape - path[400]
        np.add.at(image, tuple(path[((path >= 0) & (path < shape)).all(1)].astype(int).T), 1)
    image = ndimage.gaussian_filter(image, 0.8)
    return (image / image.mean() + 0.1) / 1.1


def gaussian(width, axes=2, boundary="reflect"):
    return ps.Blur(gaussian_psf(width, axes), boundary)


def blurred(truth, width, assumed=None, background=0.0):
    """Counts under a Gaussian PSF, which the likelihood takes to have the width `assumed`."""
    counts = ps.Poisson.simulate(truth, gaussian(width, truth.ndim), background, seed=0)
    return ps.Poisson(counts, gaussian(assumed or width, truth.ndim), background)


def error(image, truth):
    return np.linalg.norm(np.asarray(image) - truth) / np.linalg.norm(truth)


def loud(likelihood, *args, **options):
    return ps.reconstruct(likelihood, *args, **{"seed": 0, "progress": False} | options)


def quiet(likelihood, *args, **options):
    """A run that is cut short by a budget is expected to say that it has not converged."""
    with warnings.catch_warnings():
        if options.get("gradients"):
            warnings.filterwarnings("ignore", ".*(Not converged|weight had not settled)")
        return loud(likelihood, *args, **options)


def errors(mean, std, exact):
    """The mean error and std error of docs/performance.md."""
    exact_mean, exact_std = (torch.as_tensor(exact[key]) for key in ("mean", "std"))
    return rms((mean.cpu() - exact_mean) / exact_std), rms(std.cpu() / exact_std - 1)


@functools.cache
def small(name):
    """A 6x6 problem: its likelihood, weight, and the exact sampler's moments."""
    from exact_sampler import moments

    truth, psf = scene((6, 6), 1.0), np.array([[0.1, 0.2], [0.3, 0.4]])
    weight, floor = 2.0, 0.25
    if name == "poisson":
        counts = ps.Poisson.simulate(truth, ps.Blur(psf), seed=1).numpy()
        likelihood, exact = ps.Poisson(counts, ps.Blur(psf), floor=floor), {"psf": psf}
    elif name == "dark":  # most pixels press against the wall
        counts = ps.Poisson.simulate(0.1 * truth, seed=1).numpy()
        likelihood, exact, weight = ps.Poisson(counts, floor=floor), {}, 1.0
    elif name == "binomial":
        counts = ps.Binomial.simulate(truth, 4, seed=1).numpy()
        likelihood, exact = ps.Binomial(counts, 4, floor=floor), {"trials": 4}
    else:
        mask = ps.Mask(np.random.default_rng(1).random((6, 6)) < 0.8)
        waits = ps.Geometric.simulate(0.1 * truth, mask, seed=1).numpy()
        weight, floor, counts = 20.0, 0.02, waits > 0
        likelihood, exact = ps.Geometric(waits, floor=floor), {"trials": waits}
    mean, std, error, _ = moments(
        counts, weight=weight, floor=floor, level=1 / weight, sweeps=400_000, **exact
    )
    return likelihood, weight, {"mean": mean, "std": std, "error": error}


def convex_tv(z):
    """TV of a CVXPY matrix."""
    import cvxpy as cp

    down = cp.vstack([z[1:] - z[:-1], np.zeros((1, z.shape[1]))])
    right = cp.hstack([z[:, 1:] - z[:, :-1], np.zeros((z.shape[0], 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")]), axis=0))


def same(first, second):
    """Whether two trees, or results, are equal bit for bit."""
    if isinstance(first, ps.Result):
        return same(vars(first) | {"_writes": 0}, vars(second) | {"_writes": 0})
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same(v, second[k]) for k, v in first.items())
    return torch.equal(first, second) if isinstance(first, torch.Tensor) else first == second
