"""`read_system` and `write_system`."""

from __future__ import annotations

from pathlib import Path

from ...calibration import Calibration
from ...physics import System
from .. import hdf5
from ..exchange import SYSTEM, stamp
from ..files import PathLike, existing, replacing
from . import as_hdf5, as_toml


def read_system(path: PathLike) -> System | Calibration:
    """A system from TOML, or a system or calibration from HDF5, such as the one that made a file of results.

    Returns
    -------
    System or Calibration
    """
    file = existing(path)
    if not hdf5.is_hdf5(file):
        return as_toml.read_toml(file)
    with hdf5.opened(file) as root:
        if SYSTEM not in root:
            raise ValueError(f"{file} holds no system or calibration")
        return as_hdf5.load(root[SYSTEM])


def write_system(path: PathLike, system: System | Calibration) -> None:
    """Save to `.h5`, which holds any system or calibration, or to `.toml`. An existing file is replaced."""
    suffix = Path(path).suffix.lower()
    if not isinstance(system, System | Calibration):
        raise ValueError(f"expected a System or a Calibration, got {type(system).__name__}")
    if suffix not in (".toml", *hdf5.SUFFIXES):
        raise ValueError(f"expected a path ending in .toml or .h5, got {path}")
    with replacing(path) as temporary:
        if suffix != ".toml":
            with hdf5.created(temporary) as root:
                stamp(root, "system", 0)
                as_hdf5.store(root.create_group(SYSTEM), system)
        elif isinstance(system, System) and system.pixel_filter is None:
            temporary.write_text(as_toml.as_toml(system), encoding="utf-8")
        else:
            raise ValueError("TOML cannot hold a calibration or a per-pixel filter: use a path ending in .h5")
