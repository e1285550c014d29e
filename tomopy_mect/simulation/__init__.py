"""Phantoms and noisy scans."""

from .phantom import Ball, Disc, Phantom
from .scanner import simulate

__all__ = ["Ball", "Disc", "Phantom", "simulate"]
