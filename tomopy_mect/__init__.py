"""Multi-energy CT for TomoPy: from counts to quantitative sinograms, images and their uncertainty."""

import importlib
from typing import Any

from ._version import __version__ as __version__

_LAYERS = ("physics", "analysis", "decomposition", "reconstruction", "maps", "simulation", "io", "pipeline")


def __getattr__(name: str) -> Any:
    if not name.startswith("_") and name not in (*_LAYERS, "cli"):
        for layer in _LAYERS:
            module = importlib.import_module(f"{__name__}.{layer}")
            if name in getattr(module, "__all__", ()):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
