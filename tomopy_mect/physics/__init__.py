"""Materials, basis functions, spectra, detectors and the forward model."""

from .basis import Basis
from .materials import attenuation
from .model import ForwardModel
from .spectrum import Spectrum, tube_spectrum
from .system import System

__all__ = ["Basis", "ForwardModel", "Spectrum", "System", "attenuation", "tube_spectrum"]
