"""Invertibility, uncertainty and detector design."""

from .bound import crlb, fisher_information, monochromatic_std
from .invertibility.report import Invertibility
from .invertibility.verdict import check_invertibility
from .thresholds import optimize_thresholds

__all__ = [
    "Invertibility",
    "check_invertibility",
    "crlb",
    "fisher_information",
    "monochromatic_std",
    "optimize_thresholds",
]
