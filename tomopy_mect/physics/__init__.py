"""Materials, basis functions, spectra, detectors and the forward model."""

from .basis import Basis
from .materials import attenuation
from .spectrum import Spectrum, tube_spectrum
from .system import System

__all__ = ["Basis", "Spectrum", "System", "attenuation", "tube_spectrum"]
