"""From counts to basis sinograms."""

from .estimates import Estimate
from .estimator import decompose, estimate
from .status import Status

__all__ = ["Estimate", "Status", "decompose", "estimate"]
