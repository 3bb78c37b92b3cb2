"""What a detector does to photons, measured from its own readings."""

from .estimate import calibrate
from .record import Calibration

__all__ = ["Calibration", "calibrate"]
