"""Instances of every operator in the registry, on odd, non-square images."""

import numpy as np
import pytest
import torch
from scipy import sparse

import photonsample as ps
from photonsample.operators import OPERATORS, Identity

SHAPE = (9, 15)
RNG = np.random.default_rng(0)


def kernel(*shape):
    values = RNG.random(shape) + 0.1
    return values / values.sum()


def running_sum():
    return ps.Linear(lambda x: x.cumsum(0), lambda y: y.flip(0).cumsum(0).flip(0), SHAPE)


EXAMPLES = {
    "Identity": [Identity()],
    "Composition": [
        ps.Mask(RNG.random(SHAPE) < 0.7) @ ps.Exposure(RNG.random(SHAPE)) @ ps.Blur(kernel(2, 3)),
        ps.Bin(3) @ ps.Blur(kernel(3, 3), "reflect"),
    ],
    "Sum": [
        ps.Blur(kernel(3, 3), "reflect") + ps.Exposure(RNG.random(SHAPE)) @ ps.Blur(kernel(2, 5))
    ],
    "Blur": [
        ps.Blur(kernel(*size), boundary)
        for boundary in ("periodic", "reflect", "zero")
        for size in ((4, 3), (8, 7))
    ],
    "VaryingBlur": [
        ps.VaryingBlur([[kernel(2, 3) for _ in range(5)] for _ in range(2)], boundary)
        for boundary in ("periodic", "reflect", "zero")
    ],
    "Mask": [ps.Mask(RNG.random(SHAPE) < 0.5)],
    "Exposure": [ps.Exposure(RNG.random(SHAPE) + 0.1)],
    "Bin": [ps.Bin((3, 5))],
    "Resample": [
        ps.Resample(SHAPE, (5, 20), (1.7, 0.6), (0.2, 1.3)),
        ps.Resample(SHAPE, SHAPE, 1, -1.5),
    ],
    "Matrix": [
        ps.Matrix(RNG.random((40, 135)), SHAPE),
        ps.Matrix(sparse.random(200, 135, 0.1, "csc", random_state=0), SHAPE),
        ps.Matrix(torch.tensor(RNG.random((40, 135))).relu().to_sparse(), SHAPE),
    ],
    "Linear": [running_sum()],
}
# A new operator with no example fails here.
EVERY = [
    pytest.param(operator, id=f"{kind.__name__}-{i}")
    for kind in OPERATORS
    for i, operator in enumerate(EXAMPLES[kind.__name__])
]
