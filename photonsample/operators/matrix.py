"""An explicit system matrix, dense or sparse."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ..support import checks
from ..support.checks import Array, Shape
from .base import Operator


def _coordinates(matrix: Array) -> Tensor | None:
    """A SciPy or PyTorch sparse matrix as a COO tensor; None for a dense one."""
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        indices = torch.stack(
            [torch.tensor(entries.row, device="cpu"), torch.tensor(entries.col, device="cpu")]
        )
        values = checks.as_tensor(entries.data, "matrix")
        return torch.sparse_coo_tensor(indices, values, entries.shape, check_invariants=True)
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        return matrix.detach().to_sparse_coo().double()
    return None


class Matrix(Operator):
    """`matrix @ image.flatten()`, with one row per data value, in the data's C order.

    `matrix` is an array, or a SciPy or PyTorch sparse matrix.
    """

    fusable = True
    dense: Tensor | None

    def __init__(self, matrix: Array, image_shape: Sequence[int]) -> None:
        super().__init__()
        sparse = _coordinates(matrix)
        whole = checks.as_tensor(matrix, "matrix") if sparse is None else sparse.coalesce()
        self.image_shape = tuple(checks.integer(n, "image_shape") for n in image_shape)
        if whole.ndim != 2 or whole.shape[1] != math.prod(self.image_shape):
            raise ValueError(
                f"matrix has shape {tuple(whole.shape)}, but an image of shape "
                f"{self.image_shape} needs {math.prod(self.image_shape)} columns."
            )
        checks.non_negative(whole if sparse is None else whole.values(), "matrix")
        self.data_shape: Shape = (whole.shape[0],)
        self.register_buffer("dense", whole if sparse is None else None)
        if sparse is None:
            return
        self.fusable = False
        for name, side in (("forward", whole), ("adjoint", whole.t())):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support")
                rows = side.to_sparse_csr()
            self.register_buffer(f"{name}_starts", rows.crow_indices()[:-1].clone())
            self.register_buffer(f"{name}_columns", rows.col_indices().clone())
            self.register_buffer(f"{name}_values", rows.values().clone())

    def _apply_side(self, name: str, x: Tensor, source: Shape, target: Shape) -> Tensor:
        columns = x.reshape(-1, math.prod(source)).T
        if self.dense is not None:
            product = (self.dense if name == "forward" else self.dense.T).to(x.dtype) @ columns
        else:
            # A CSR product on plain tensors, which move, cast and copy like any other buffer.
            product = torch.nn.functional.embedding_bag(
                self.get_buffer(f"{name}_columns"),
                columns.contiguous(),
                self.get_buffer(f"{name}_starts"),
                mode="sum",
                per_sample_weights=self.get_buffer(f"{name}_values").to(x.dtype),
            )
        return product.T.reshape(*x.shape[: x.ndim - len(source)], *target)

    def forward(self, x: Tensor) -> Tensor:
        return self._apply_side("forward", x, self.image_shape, self.data_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply_side("adjoint", y, self.data_shape, self.image_shape)

    def bind(self, data_shape: Shape) -> Shape:
        rows = math.prod(self.data_shape)
        spare = [k for k in range(len(data_shape)) if math.prod(data_shape[k:]) == rows]
        if not spare:
            raise ValueError(f"matrix has {rows} rows, but the data has shape {data_shape}.")
        # An axis of length 1 could be either a batch or a part of the data, as it was at first.
        first = len(data_shape) - (self.covers or 0)
        first = first if first in spare else spare[0]
        self.data_shape, self.covers = data_shape[first:], len(data_shape) - first
        return data_shape[:first] + self.image_shape
