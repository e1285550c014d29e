"""From counts to basis sinograms."""

from .calibration import Calibration, calibrate
from .estimator import decompose, estimate
from .job import Estimate
from .status import Status

__all__ = ["Calibration", "Estimate", "Status", "calibrate", "decompose", "estimate"]
