"""Linear maps from an image to the photon rates at the detector."""

from ..support.copies import clone
from .base import Composition, Identity, Operator, Sum
from .binning import Bin
from .blur import Blur
from .custom import Linear, Own
from .diagonal import Exposure, Mask
from .matrix import Matrix
from .physics import Physics, is_physics
from .resample import Resample
from .varying import VaryingBlur

OPERATORS = (
    Identity,
    Composition,
    Sum,
    Blur,
    Mask,
    Exposure,
    Bin,
    Resample,
    Matrix,
    Linear,
    VaryingBlur,
)

__all__ = [
    "Bin",
    "Blur",
    "Exposure",
    "Identity",
    "Linear",
    "Mask",
    "Matrix",
    "Operator",
    "Resample",
    "VaryingBlur",
]


def private(operator: object) -> Operator:
    """A copy of whatever the user gave as an operator, with their own code in it wrapped."""
    if operator is None:
        return Identity()
    if is_physics(operator):
        return Physics(operator)
    if not isinstance(operator, Operator):
        raise TypeError(
            f"operator must be an operator such as Blur(psf), not a {type(operator).__name__}."
        )
    if type(operator) is Composition:
        return private(operator.outer) @ private(operator.inner)
    if type(operator) is Sum:
        return Sum([private(part) for part in operator.parts()])
    ours = type(operator).arranged is not Operator.arranged or isinstance(operator, OPERATORS)
    return (
        clone(operator)
        if ours or type(operator).__module__.startswith(__name__)
        else Own(clone(operator))
    )
