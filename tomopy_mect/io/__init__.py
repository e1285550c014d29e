"""File formats."""

from ..decomposition.scan import Scan
from .results import Result, read_result
from .scans.opening import read_scan, write_scan
from .systems.opening import read_system, write_system
from .tables.spectra import read_spectrum

__all__ = ["Result", "Scan", "read_result", "read_scan", "read_spectrum", "read_system", "write_scan", "write_system"]
