"""A detector's response, measured on slabs of known thickness."""

from .fitting import calibrate
from .model import Calibration

__all__ = ["Calibration", "calibrate"]
