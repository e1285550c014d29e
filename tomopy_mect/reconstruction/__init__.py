"""From sinograms to images."""

from .backprojection import fbp
from .center import find_center
from .covariance import recon_covariance
from .fan import fan_to_parallel
from .geometry import ConeBeam, FanBeam
from .images import recon
from .joint import recon_joint
from .noise import noise_covariance, quiet_combination
from .tilt import find_axis
from .tomopy_bridge import per_bin

__all__ = [
    "ConeBeam",
    "FanBeam",
    "fan_to_parallel",
    "fbp",
    "find_axis",
    "find_center",
    "noise_covariance",
    "per_bin",
    "quiet_combination",
    "recon",
    "recon_covariance",
    "recon_joint",
]
