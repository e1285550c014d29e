"""From counts to basis sinograms."""

from .estimates import Estimate
from .estimator import decompose, estimate, find_shifts
from .status import Status

__all__ = ["Estimate", "Status", "decompose", "estimate", "find_shifts"]
