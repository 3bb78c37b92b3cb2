"""Functions of a symmetric matrix that is only known by what it does to a vector."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev
from torch import Tensor


def polynomial(
    function: Callable[[np.ndarray], np.ndarray], top: float, degree: int
) -> list[float]:
    """Chebyshev's coefficients of a fit from 0 to `top`, which is exact at 0."""
    places = -np.cos(np.linspace(0, np.pi, 200))
    weights = np.r_[1e4, np.ones(199)]
    return list(
        chebyshev.chebfit(places, function((places + 1) * top / 2), degree, w=weights).tolist()
    )


def applied(
    matrix: Callable[[Tensor], Tensor], top: float, terms: Sequence[tuple[list[float], Tensor]]
) -> Tensor:
    """The sum of each `polynomial` of the matrix times its vector, by Clenshaw's recurrence."""

    def term(k: int) -> Tensor:
        first, *others = (vector * coefficients[k] for coefficients, vector in terms)
        return sum(others, first)

    degree = len(terms[0][0]) - 1
    newer, older = term(degree), None
    for k in reversed(range(degree)):
        both = 2 if k else 1
        latest = term(k).add_(matrix(newer), alpha=2 * both / top).sub_(newer, alpha=both)
        newer, older = latest if older is None else latest.sub_(older), newer
    return newer
