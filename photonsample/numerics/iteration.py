"""Chebyshev's iteration of the fourth kind (Lottes 2023), for eigenvalues from 0 to 1."""


def chebyshev(k: int) -> tuple[float, float]:
    """The weights of the last step and of the misfit, in step k."""
    return (2 * k - 1) / (2 * k + 3), (8 * k + 4) / (2 * k + 3)
