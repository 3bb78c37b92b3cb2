"""Carrying the image, and never the counts, onto a detector that is turned or distorted."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage, sparse

if TYPE_CHECKING:
    from ..operators import Matrix

FINE = 6  # points along each side of an image pixel, by which overlaps are measured


def local_map(corners: np.ndarray) -> np.ndarray:
    """The mean step on the grid for one along each of the detector's axes."""
    return np.stack([np.diff(corners, axis=axis).mean((1, 2)) for axis in (1, 2)], 1)


def detector(corners: np.ndarray, grid: tuple[int, ...]) -> "Matrix":
    """Each pixel collects the light that falls within it. `corners` has theirs, on the grid."""
    from ..operators import Matrix

    middles = (
        corners[:, 1:, 1:] + corners[:, :-1, :-1] + corners[:, 1:, :-1] + corners[:, :-1, 1:]
    ) / 4
    down, across = np.diff(corners, axis=1), np.diff(corners, axis=2)
    down, across = (down[..., 1:] + down[..., :-1]) / 2, (across[:, 1:] + across[:, :-1]) / 2
    areas = np.abs(down[0] * across[1] - down[1] * across[0]).ravel()
    count = int(np.ceil(FINE * areas.max() ** 0.5))
    steps, rows = (np.arange(count) + 0.5) / count - 0.5, np.arange(len(areas)).repeat(count)
    matrix = sparse.csr_array((len(areas), grid[0] * grid[1]))
    for step in steps:
        points = (middles + step * down)[..., None] + steps * across[..., None]
        columns = np.ravel_multi_index(tuple(points.astype(int)), grid, mode="clip").ravel()
        matrix += sparse.csr_array((areas[rows] / count**2, (rows, columns)), matrix.shape)
    operator = Matrix(matrix, grid)
    operator.reach = ()
    return operator


def turned(psf: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """A PSF that is given along the detector's axes, along the grid's."""
    left, _, right = np.linalg.svd(local_map(corners))
    psf, back = np.atleast_2d(psf), (left @ right).T
    half = int(np.hypot(*psf.shape) / 2) + 1
    start = np.array(psf.shape) // 2 - back @ [half, half]
    moved = ndimage.affine_transform(psf, back, start, (2 * half + 1,) * 2, mode="grid-constant")
    moved = np.where(moved > 1e-7 * moved.max(), moved, 0)
    return np.asarray(moved / moved.sum())
