"""`read_scan` and `write_scan`: find the format, and put the bins together."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import Floats, as_finite
from ...decomposition.scan import Scan
from ...reconstruction.angles import refuse_degrees
from .. import datasets, exchange, hdf5
from ..files import PathLike, Paths, as_paths, existing, refuse_tiff_name, replacing
from ..forms import MANIFEST
from ..partial import journal_of
from ..tables.columns import read_angles
from ..units import as_radians
from ..volumes import ALL, Npy
from . import data_exchange, dxchange_bridge, exported, folders, joining, nexus
from .contents import StoredScan
from .frames import Hints


def read_scan(
    source: Paths,
    *,
    proj: Sequence[int] | None = None,
    sino: Sequence[int] | None = None,
    reader: dxchange_bridge.Reader | None = None,
    **options: Any,
) -> Scan:
    """A scan from Data Exchange, NXtomo, a Dectris master, TIFF and the others in docs/formats.md.

    Parameters
    ----------
    source : path, or a list with one path for each bin
        A path may be a pattern, like "scan/proj_*.tif", for one series of files.
    proj, sino : (start, stop[, step]), optional
        The projections and the detector rows to read.
    reader : str or callable, optional
        One of dxchange's readers, such as "aps_32id", or a function like them.

    Other Parameters
    ----------------
    flat, dark : path or list of paths, optional
        Fields from other files.
    theta : path or array_like, optional
        A text file of angles, a scan that has them, or the angles in radians.
    theta_unit : {"degrees", "radians"}, optional
    decimal : {".", ","}, optional
        For a text file of angles.
    dataset, flat_dataset, dark_dataset, theta_dataset : str, optional
        Paths within any HDF5 file.
    axes : str, optional
        The order of the axes, such as "theta:bin:y:x", where the file does not say.
    entry : str or list of str, optional
        The NeXus entry, where there are several, or one for each bin.
    shape, dtype, header : optional
        For raw files: `(y, x)` or more axes; a type such as "<u2"; and the bytes to skip at the start of each.
    channels : list of (start, stop), optional
        Sum each range of energy channels into a bin.
    interleaved : int, optional
        The frames cycle through this many spectra, or thresholds, which become the bins. If their angles
        differ, it implies `align_angles`.
    align_angles : bool
        Interpolate all bins onto the first one's angles.
    reader_options : dict, optional
        Keywords for `reader`.

    Returns
    -------
    Scan

    Examples
    --------
    >>> mect.write_scan("scan.h5", mect.Scan(np.ones((2, 180, 8, 64)), theta=np.radians(np.arange(180))))
    >>> mect.read_scan("scan.h5", sino=(3, 5))
    <Scan: float64 (2, 180, 2, 64), with theta>
    """
    frames, rows = _as_slice(proj, "proj"), _as_slice(sino, "sino")
    # A reader of dxchange's gets the rows, since it reads at once.
    early = reader is not None and not {"flat", "dark"} & {key for key, value in options.items() if value}
    found = open_scan(source, reader=reader, reader_rows=rows if early else ALL, own_angles=False, **options)
    rows = ALL if early else rows
    for name, cut, length in (("proj", frames, found.proj.shape[1]), ("sino", rows, found.proj.shape[2])):
        if not range(length)[cut]:
            raise ValueError(f"{name}=({cut.start}, {cut.stop}) selects none of the {length} that there are")
    return found.load(frames, rows)


def write_scan(path: PathLike, scan: Scan) -> None:
    """Save as Data Exchange, with one group for each bin. An existing file is replaced."""
    if not isinstance(scan, Scan):
        raise ValueError(f"expected a Scan, got {type(scan).__name__}")
    if scan.theta is not None:
        refuse_degrees(scan.theta)
    refuse_tiff_name(Path(path))
    source = StoredScan.of(scan)
    with replacing(path) as temporary, hdf5.created(temporary) as root:
        stacks = (stack for volume in source.volumes.values() for stack in volume.read())
        for dataset, stack in zip(exchange.lay_out_scan(root, source), stacks, strict=True):
            dataset[...] = stack


def open_scan(
    source: Paths,
    *,
    flat: Paths | None = None,
    dark: Paths | None = None,
    theta: PathLike | ArrayLike | None = None,
    theta_unit: str | None = None,
    decimal: str | None = None,
    channels: Sequence[tuple[int, int]] | None = None,
    interleaved: int | None = None,
    align_angles: bool = False,
    own_angles: bool = False,
    **how: Any,
) -> StoredScan:
    """As `read_scan`, without reading the frames. With `own_angles`, the bins' angles may differ as they are."""
    elsewhere = {f"{name}_dataset": None for name, paths in (("flat", flat), ("dark", dark)) if paths is not None}
    own = how | elsewhere
    if (own.get("flat_dataset") or own.get("dark_dataset")) and not own.get("dataset"):
        raise ValueError("flat_dataset and dark_dataset go with dataset, which names the projections, or with a file")
    parts = _open_all(source, theta_unit=theta_unit, **own)
    angles = None if theta is None else _angles(theta, theta_unit, decimal)
    # Angles are given for each frame, or for each cycle of interleaved frames.
    per_cycle = bool(interleaved) and angles is not None and len(angles) != parts[0].proj.shape[1]
    if angles is not None and not per_cycle:
        parts = [dataclasses.replace(part, theta=angles) for part in parts]
    if interleaved is not None:
        parts = [own for part in parts for own in joining.deinterleave(part, interleaved)]
    if per_cycle:
        parts = [dataclasses.replace(part, theta=angles) for part in parts]
    if own_angles and not align_angles and channels is None:
        whole = joining.join_unaligned(parts)
    else:
        align = align_angles or (interleaved and parts[0].theta is not None)
        whole = joining.join(joining.aligned(parts) if align else parts)
    for name, paths in (("flat", flat), ("dark", dark)):
        if paths is not None:
            fields = [field for path in as_paths(paths) for field in _open_field(path, name, whole.proj.shape, how)]
            stacked = isinstance(fields[0].proj, Npy)
            whole = joining.with_field(whole, name, joining.join(fields), stacked=stacked, interleaved=interleaved)
    return whole if channels is None else joining.summed(whole, channels)


def _as_slice(cut: Sequence[int] | None, name: str) -> slice:
    if cut is None:
        return ALL
    whole = isinstance(cut, Sequence) and all(n is None or isinstance(n, int | np.integer) for n in cut)
    if not whole or len(cut) not in (2, 3) or (len(cut) == 3 and cut[2] is not None and cut[2] < 1):
        raise ValueError(f"expected {name} as (start, stop) or (start, stop, step) with step ≥ 1, got {cut!r}")
    return slice(*cut)


def _open_all(source: Paths, **how: Any) -> list[StoredScan]:
    return [part for path in as_paths(source) for part in _open_one(path, **how)]


def _open_one(
    path: Any,
    *,
    theta_unit: str | None = None,
    axes: str | None = None,
    entry: str | Sequence[str] | None = None,
    dataset: str | None = None,
    flat_dataset: str | None = None,
    dark_dataset: str | None = None,
    theta_dataset: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
    header: int = 0,
    reader: dxchange_bridge.Reader | None = None,
    reader_options: Mapping[str, Any] | None = None,
    reader_rows: slice = ALL,
    for_fields: bool = False,
) -> list[StoredScan]:
    if reader is not None:
        # Some readers take the stem of a series, which is no file.
        stem = Path(path) if Path(path).parent.is_dir() and not Path(path).suffix else existing(path)
        return [dxchange_bridge.read(stem, reader, reader_options or {}, reader_rows, theta_unit)]
    hints = Hints(axes, shape, dtype, header)
    if matches := folders.matching(path):
        return folders.read_series(matches, hints)
    file = existing(path)
    if (file / MANIFEST).exists():
        return [exported.read(file)]
    if file.is_dir() and journal_of(file).exists():
        raise ValueError(f"{file} is an unfinished output: run its command again with --resume")
    if file.is_dir():
        return folders.read(file, hints, for_fields=for_fields)
    if file.suffix.lower() == ".npy":
        return [StoredScan("NumPy", Npy(file, axes))]
    if not hdf5.is_hdf5(file):
        return [hints.open(file)]
    with hdf5.opened(file) as root:
        theta = None
        if theta_dataset is not None and (theta := datasets.angles(hdf5.find(root, theta_dataset), theta_unit)) is None:
            raise ValueError(f"{file} has no dataset {theta_dataset}")
        if dataset is not None:
            flat, dark = (
                None if name is None else data_exchange.field(root, name, axes or "theta:y:x", required=True)
                for name in (flat_dataset, dark_dataset)
            )
            return [StoredScan("HDF5", datasets.Frames(root, dataset, axes), flat, dark, theta)]
        if "tomopy_mect" in root.attrs or exchange.groups(root):
            found = list(data_exchange.read(root, axes, theta_unit, theta))
        else:
            entries = entry.split(",") if isinstance(entry, str) else entry or ()
            found = nexus.read(root, entries, axes, theta_unit, theta, for_fields=for_fields)
        if not found:
            stacks = ", ".join(hdf5.list_stacks(root)[:8]) or "no stacks"
            raise ValueError(f"{file} is not Data Exchange, NXtomo or Dectris: pass dataset. It has {stacks}.")
        return found


def _angles(theta: Any, unit: str | None, decimal: str | None) -> Floats:
    if not isinstance(theta, str | Path):
        given = as_finite(theta, "theta")
        if unit is None:
            refuse_degrees(given)
        return as_radians(given, unit or "radians", "theta")
    file = existing(theta)
    if file.suffix.lower() == ".npy":
        return as_radians(as_finite(np.load(file), "theta").ravel(), unit, str(file))
    angles = _open_one(file, theta_unit=unit)[0].theta if hdf5.is_hdf5(file) else read_angles(file, unit, decimal)
    if angles is None:
        raise ValueError(f"{file} holds no angles")
    return angles


def _open_field(path: Any, name: str, scan_shape: tuple[int, ...], how: Mapping[str, Any]) -> list[StoredScan]:
    """Another file's own flat or dark, or else all of its frames, as projections.

    It may be laid out as the scan is, or be of another format, which the scan's options do not describe.
    """
    raw = {key: how[key] for key in ("dtype", "header") if key in how}
    layouts = [
        {"axes": how.get("axes"), "shape": how.get("shape")},
        {"shape": scan_shape[2:] if "dtype" in raw else None},
    ]
    places = [{"dataset": how.get("dataset"), "entry": how.get("entry")}, {}]
    places = [{"dataset": named}] if (named := how.get(f"{name}_dataset")) else places
    outcomes: list[Any] = []
    for place, layout in itertools.product(places, layouts):
        try:
            parts = _open_one(path, theta_unit="degrees", for_fields=True, **place, **layout, **raw)
        except ValueError as error:
            outcomes.append(error)
        else:
            outcomes.insert(0, [_as_projections(part, name) for part in parts])
            if parts[0].proj.shape[2:] == scan_shape[2:]:
                break
    if isinstance(outcomes[0], ValueError):
        raise outcomes[0]
    return outcomes[0]


def _as_projections(part: StoredScan, name: str) -> StoredScan:
    own = getattr(part, name)
    tables = part.per_frame()
    stated: dict[str, Any] = {
        key: None if own and name == "dark" else tables[f"flat_{key}" if own else key]
        for key in ("exposure", "monitor")
    }
    if name == "flat":
        stated |= {"thresholds": part.thresholds, "energy": part.energy, "mask": part.mask}
    return StoredScan(part.format, own or part.proj, **stated)
