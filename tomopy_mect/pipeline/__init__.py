"""From file to file, in bounded memory."""

from .converting import convert_file
from .decomposing import decompose_file
from .diagnosing import diagnose
from .fitting import fit_system
from .joint import recon_joint_file
from .reconstructing import recon_file

__all__ = [
    "convert_file",
    "decompose_file",
    "diagnose",
    "fit_system",
    "recon_file",
    "recon_joint_file",
]
