"""Linear maps from an image to the photon rates at the detector."""

from .base import Composition, Identity, Operator
from .binning import Bin
from .blur import Blur
from .custom import Linear
from .diagonal import Exposure, Mask
from .matrix import Matrix
from .resample import Resample

OPERATORS = (Identity, Composition, Blur, Mask, Exposure, Bin, Resample, Matrix, Linear)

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
]
