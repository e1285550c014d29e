"""From basis images to answers."""

from .composition import effective_z, electron_density, material_maps
from .denoising import denoise
from .energy import hounsfield, least_noise_energy, monochromatic

__all__ = [
    "denoise",
    "effective_z",
    "electron_density",
    "hounsfield",
    "least_noise_energy",
    "material_maps",
    "monochromatic",
]
