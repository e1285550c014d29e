"""What people look at: plots, the HTML page and the demo."""

from .page import write_report
from .plots import plot_image, plot_sinogram, plot_status, plot_system

__all__ = ["plot_image", "plot_sinogram", "plot_status", "plot_system", "write_report"]
