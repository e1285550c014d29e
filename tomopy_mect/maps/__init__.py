"""From basis images to answers."""

from .denoising import denoise
from .elements import effective_z, electron_density
from .energy import hounsfield, least_noise_energy, monochromatic
from .materials import material_maps

__all__ = [
    "denoise",
    "effective_z",
    "electron_density",
    "hounsfield",
    "least_noise_energy",
    "material_maps",
    "monochromatic",
]
