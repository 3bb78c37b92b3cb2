"""The fast path on a CPU: compiled twins of the methods in which a TV chain spends its time.

LLVM compiles them on first use, with no other compiler. They take the same random numbers as
the PyTorch code, which stays the definition of every step and is what the tests hold them to.
"""

from .backend import Kernels

__all__ = ["Kernels"]
