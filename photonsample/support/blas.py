"""Keeping NumPy's matrix products on one thread. Imports no PyTorch.

OpenBLAS's threads spin for a tenth of a second after each product, on the cores that PyTorch
needs next. Our products in NumPy are too small to gain from them.
"""

import contextlib
import functools
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """For a block or a function. The user's setting comes back after it."""
    with _libraries().limit(limits=1):
        yield
