"""Phantoms and noisy scans."""

from .phantom import Disc, Phantom
from .scanner import simulate

__all__ = ["Disc", "Phantom", "simulate"]
