"""All basis images of a slice, fitted to its counts at once."""

from .images import recon_joint

__all__ = ["recon_joint"]
