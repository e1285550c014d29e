"""dxchange's beamline readers, with their traps closed."""

import contextlib
import difflib
import glob
import inspect
import io
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from string import digits
from typing import Any

import numpy as np

from ...reconstruction.angles import looks_like_degrees
from .. import datasets, exchange, hdf5
from ..files import TIFF_SUFFIXES, existing
from ..volumes import InMemory
from .contents import StoredScan

Reader = str | Callable[..., Any]

_FRAME_SUFFIXES = (*TIFF_SUFFIXES, ".edf", ".xrm", ".txrm", ".fits", ".spe", ".nc")


def _import_dxchange() -> Any:
    try:
        # Its import prints a line for each optional package that it misses.
        with (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            import dxchange
    except ImportError as error:
        raise ImportError(
            "reader= needs dxchange: conda install -c conda-forge dxchange pandas. PyPI's package of that name "
            f"is unrelated. ({error})"
        ) from None
    return dxchange


def _resolve(reader: Reader) -> Callable[..., Any]:
    if callable(reader):
        return reader
    readers = {name: f for name, f in vars(_import_dxchange().exchange).items() if name.startswith("read_")}
    name = "read_" + reader.removeprefix("read_")
    if name not in readers:
        near = difflib.get_close_matches(name, readers, n=3) or sorted(readers)
        raise ValueError(f"dxchange has no reader {reader!r}. Did you mean {', '.join(near)}?")
    return readers[name]


def read(path: Path, reader: Reader, options: Mapping[str, Any], rows: slice, theta_unit: str | None) -> StoredScan:
    """What `reader` finds at `path`, cut to these rows, in memory."""
    function = _resolve(reader)
    label = getattr(function, "__name__", "the reader")
    own_theta, is_exchange = _exchange_angles(path, options.get("exchange_rank", 0), theta_unit)
    # It never gets proj=, which would leave its angles whole.
    passes_rows = rows.stop is not None and "sino" in inspect.signature(function).parameters
    keywords = {**options, "sino": (rows.start or 0, rows.stop, rows.step or 1)} if passes_rows else options
    try:
        found = function(str(path), **keywords)
    except FileNotFoundError:
        raise
    except Exception as error:  # A reader can fail in any way.
        raise ValueError(f"{label} cannot read {path}: {error!r}") from None
    parts: list[Any] = [*found, None, None, None][:4] if isinstance(found, tuple | list) else [found, None, None, None]
    if np.ndim(parts[0]) != 3:
        raise ValueError(f"{label} found no (theta, y, x) projections in {path}")
    # The readers return their angles second or fourth, or something else in that place.
    theta = next((p for p in parts[1:] if isinstance(p, np.ndarray) and p.shape == parts[0].shape[:1]), None)
    if is_exchange:
        theta = own_theta
    elif theta is not None and (looks_like_degrees(theta) or (theta_unit or "").startswith("deg")):
        theta = np.radians(theta)

    proj, flat, dark = (np.asarray(p) if np.ndim(p) in (2, 3) else None for p in parts[:3])
    for name, stack in (("projection", proj), ("flat", flat)):
        if stack is not None and stack.ndim == 3 and (blank := np.flatnonzero(~stack.any(axis=(1, 2)))).size:
            raise ValueError(f"{path}: {name} {blank[0]} is all zeros, as dxchange leaves a file that is missing")
    assert proj is not None
    cut = np.s_[..., slice(None) if passes_rows else rows, :]
    white, black = (None if stack is None else InMemory(stack[cut], None, str(path)) for stack in (flat, dark))
    theta = None if theta is None else np.asarray(theta, np.float64)
    projections = InMemory(proj[cut], None, str(path))
    # Which files a reader opens is not known, so all that it may have count as inputs.
    for file in path.rglob("*") if path.is_dir() else path.parent.glob(glob.escape(path.stem.rstrip(digits)) + "*"):
        if file == path or (file.is_file() and file.suffix.lower() in _FRAME_SUFFIXES):
            existing(file)
    return StoredScan(f"dxchange's {label}", projections, white, black, theta)


def _exchange_angles(path: Path, rank: int, unit: str | None) -> tuple[Any, bool]:
    """The angles of a Data Exchange file. dxchange takes any unit as degrees, and makes up missing angles."""
    if not hdf5.is_hdf5(path):
        return None, False
    with hdf5.opened(path) as root:
        groups = exchange.groups(root)
        if rank >= len(groups) or hdf5.find(groups[rank], "data") is None:
            return None, False
        if datasets.Frames(groups[rank], "data").places != [1, 2, 3]:
            raise ValueError(f"{path} is not theta:y:x, and dxchange would cut the wrong axis: leave out reader")
        return datasets.angles(hdf5.find(groups[rank], "theta"), unit), True
