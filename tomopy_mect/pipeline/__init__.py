"""From file to file, in bounded memory."""

from .converting import convert_file
from .decomposing import decompose_file
from .plots import plot_image, plot_sinogram, plot_status, plot_system
from .reconstructing import recon_file
from .report import write_report

__all__ = [
    "convert_file",
    "decompose_file",
    "plot_image",
    "plot_sinogram",
    "plot_status",
    "plot_system",
    "recon_file",
    "write_report",
]
