"""From counts to basis sinograms."""

from .covariance import ray_covariance
from .estimates import Estimate
from .estimator import decompose, estimate, find_shifts
from .status import Status

__all__ = ["Estimate", "Status", "decompose", "estimate", "find_shifts", "ray_covariance"]
