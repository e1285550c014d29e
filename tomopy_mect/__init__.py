"""Multi-energy CT for TomoPy: from counts to quantitative sinograms, images and their uncertainty."""

from ._findings import Finding
from ._version import __version__ as __version__
from .analysis import (
    Invertibility,
    check_invertibility,
    crlb,
    fisher_information,
    monochromatic_std,
    optimize_thresholds,
)
from .calibration import Calibration, calibrate
from .decomposition import Estimate, Status, decompose, estimate, find_shifts, ray_covariance
from .io import Result, Scan, read_result, read_scan, read_spectrum, read_system, write_scan, write_system
from .maps import denoise, effective_z, electron_density, hounsfield, least_noise_energy, material_maps, monochromatic
from .physics import Basis, Spectrum, System, attenuation, tube_spectrum
from .pipeline import convert_file, decompose_file, diagnose, fit_system, recon_file, recon_joint_file
from .reconstruction import (
    ConeBeam,
    FanBeam,
    fan_to_parallel,
    fbp,
    find_axis,
    find_center,
    noise_covariance,
    per_bin,
    quiet_combination,
    recon,
    recon_covariance,
    recon_joint,
)
from .reporting import plot_image, plot_sinogram, plot_status, plot_system, write_report
from .simulation import Ball, Disc, Phantom, simulate

__all__ = [
    "Ball",
    "Basis",
    "Calibration",
    "ConeBeam",
    "Disc",
    "Estimate",
    "FanBeam",
    "Finding",
    "Invertibility",
    "Phantom",
    "Result",
    "Scan",
    "Spectrum",
    "Status",
    "System",
    "attenuation",
    "calibrate",
    "check_invertibility",
    "convert_file",
    "crlb",
    "decompose",
    "decompose_file",
    "denoise",
    "diagnose",
    "effective_z",
    "electron_density",
    "estimate",
    "fan_to_parallel",
    "fbp",
    "find_axis",
    "find_center",
    "find_shifts",
    "fisher_information",
    "fit_system",
    "hounsfield",
    "least_noise_energy",
    "material_maps",
    "monochromatic",
    "monochromatic_std",
    "noise_covariance",
    "optimize_thresholds",
    "per_bin",
    "plot_image",
    "plot_sinogram",
    "plot_status",
    "plot_system",
    "quiet_combination",
    "ray_covariance",
    "read_result",
    "read_scan",
    "read_spectrum",
    "read_system",
    "recon",
    "recon_covariance",
    "recon_file",
    "recon_joint",
    "recon_joint_file",
    "simulate",
    "tube_spectrum",
    "write_report",
    "write_scan",
    "write_system",
]
