"""A Gaussian PSF's width from point sources, which may lie anywhere within their pixels."""

import math

import numpy as np
import torch
from scipy import ndimage, optimize
from torch import Tensor

from ..likelihoods import Likelihood
from ..operators import Blur
from .optics import gaussian

MOST = 40  # sources
SYSTEMATIC = 0.01  # of a width; the rest of the scene is held as it was first fitted
COMPACT = 0.65  # the share of the light within 7 pixels that a point has within 3
OWN = 0.8  # of the blurred light at a point's centre is its own; beads on a line overlap more


def _sources(image: np.ndarray, sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The places and fluxes of the brightest peaks, if most of their light is in points."""
    image = image - np.median(image)
    near, wide = (ndimage.uniform_filter(image, n, mode="constant") * n**image.ndim for n in (3, 7))
    smooth = ndimage.gaussian_filter(image, 0.8)
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 3)) & (near > 0.03 * near.max()))
    peaks = peaks[np.argsort(-near[tuple(peaks.T)])[:MOST]]
    fluxes = near[tuple(peaks.T)]
    alone = fluxes > COMPACT * wide[tuple(peaks.T)]
    blurred = ndimage.gaussian_filter(image, sigmas)[tuple(peaks.T)]
    alone &= fluxes * gaussian(sigmas.tolist()).max().item() > OWN * blurred
    return (peaks, fluxes) if fluxes[alone].sum() > 0.5 * fluxes.sum() > 0 else None


def refine(
    likelihood: Likelihood,
    image: Tensor,
    sigmas: np.ndarray,
    groups: list[list[int]],
    boundary: str,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The most likely widths and their errors; or None, if the scene is not one of points.

    `image` was fitted under `sigmas`. The axes in each of `groups` share a width.
    """
    scene = image.cpu().double().numpy()
    if (found := _sources(scene, sigmas)) is None:
        return None
    peaks, fluxes = found
    taken = np.zeros(scene.shape, bool)
    taken[tuple(peaks.T)] = True
    taken = ndimage.maximum_filter(taken, 7)
    around = [ndimage.gaussian_filter(x, 3) for x in (np.where(taken, 0, scene), 1.0 - taken)]
    scene = np.where(taken, around[0] / around[1].clip(1e-9), scene)
    data, like = likelihood.double(), image.double()
    rest = Blur(gaussian(sigmas.tolist()), boundary).to(like)(like.new_tensor(scene)).clamp_min(0)
    owner = [
        next(k for k, group in enumerate(groups) if axis in group) for axis in range(rest.ndim)
    ]
    starts, units = like.new_tensor(peaks), like.new_tensor(fluxes)

    def rate(values: Tensor) -> Tensor:
        """From the logs of the widths, and each source's log flux and shift."""
        widths, own = values[: len(groups)].exp(), values[len(groups) :].view(len(peaks), -1)
        lines = []
        for axis, size in enumerate(rest.shape):
            steps = (
                torch.arange(size, device="cpu").to(like)
                - (starts[:, axis] + own[:, axis + 1])[:, None]
            )
            width = widths[owner[axis]]
            lines.append((-0.5 * (steps / width) ** 2).exp() / width / math.sqrt(2 * math.pi))
        letters = "ijk"[: rest.ndim]
        formula = f"n,{','.join('n' + letter for letter in letters)}->{letters}"
        light = torch.einsum(formula, units * own[:, 0].exp(), *lines)
        return (data.operator(light + rest) + data.offset).clamp_min(data.least)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            leaf = like.new_tensor(values).requires_grad_()
            rates = rate(leaf)
            (gradient,) = torch.autograd.grad(rates, leaf, data.slope(rates.detach()))
        return float(data.loss(rates.detach()).sum()), gradient.cpu().numpy()

    logs = np.log([sigmas[group[0]] for group in groups])
    first = np.concatenate([logs, np.zeros(peaks.size + len(peaks))])
    bounds = [(log - 0.3, log + 0.6) for log in logs] + [(-3, 3)] * (len(first) - len(logs))
    best = optimize.minimize(loss, first, jac=True, bounds=bounds, options={"maxiter": 200}).x
    errors = []
    for nudge in 1e-3 * np.eye(len(logs), len(best)):  # a width hardly depends on the rest
        errors.append(
            max((loss(best + nudge)[1] - loss(best - nudge)[1]) @ nudge / 2e-6, 1) ** -0.5
        )
    widths = np.exp(best[: len(logs)])
    return widths[owner], (widths * np.hypot(np.multiply(errors, 2**0.5), SYSTEMATIC))[owner]
