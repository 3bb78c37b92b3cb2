"""PSFs that were measured on a grid over the field."""

from dataclasses import replace

import numpy as np

from .. import io
from . import optics
from .psf import Prepared, Target, read_psfs
from .setup import Setup, numbers


def read_grid(setup: Setup, target: Target) -> Prepared:
    """From a stack or a mosaic of PSFs, row by row, or from names that are joined by "+"."""
    sizes = numbers(setup.psf_grid or "", "--psf-grid")
    if len(sizes) != 2 or any(size % 1 for size in sizes) or len(target.shape) != 2:
        raise ValueError(f"--psf-grid takes ROWS,COLUMNS, and flat images, not {setup.psf_grid!r}.")
    (rows, columns), source = map(int, sizes), setup.psf
    if isinstance(source, str) and "+" not in source and not optics.is_formula(source):
        file = io.load(source)
        array = file.array
        if array.ndim == 2 and not (array.shape[0] % rows or array.shape[1] % columns):
            array = array.reshape(rows, len(array) // rows, columns, -1).swapaxes(1, 2)
        if array.shape[:-2] not in ((rows, columns), (rows * columns,)):
            raise ValueError(
                f"--psf has shape {file.array.shape}, which is no grid of {rows} × {columns}."
            )
        source = replace(file, array=array.reshape(-1, *array.shape[-2:]), axes="CYX")
    given = source is not None and read_psfs(
        source,
        target,
        rows * columns,
        setup.psf_pixel,
        setup.recentre,
        setup.psf_as_is,
        setup.psf_wings,
    )
    if not given or len(given) != rows * columns:
        raise ValueError(f"--psf-grid needs {rows * columns} PSFs, from --psf.")
    sides = np.max([one.psf.shape for one in given], 0) | 1
    psfs = [
        np.pad(
            one.psf,
            [
                (n // 2 - k // 2, n - k - n // 2 + k // 2)
                for n, k in zip(sides, one.psf.shape, strict=True)
            ],
        )
        for one in given
    ]
    return Prepared(
        np.reshape(psfs, (rows, columns, *sides)), {"grid": [one.record for one in given]}
    )
