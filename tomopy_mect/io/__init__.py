"""File formats."""

from .results import Result, read_result
from .scan import Scan
from .scans import read_scan, write_scan
from .spectra import read_spectrum
from .systems import read_system, write_system

__all__ = ["Result", "Scan", "read_result", "read_scan", "read_spectrum", "read_system", "write_scan", "write_system"]
