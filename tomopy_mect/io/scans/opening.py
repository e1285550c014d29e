"""`read_scan` and `write_scan`: find the format, and put the bins together."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import Floats, as_finite
from ...reconstruction.angles import is_full_turn, refuse_degrees
from ...reconstruction.geometry import view_taps
from .. import datasets, exchange, hdf5
from ..files import PathLike, Paths, as_paths, existing, replacing
from ..forms import MANIFEST
from ..partial import journal_of
from ..tables.columns import read_angles
from ..units import as_radians
from ..volumes import ALL, Bins, Npy, Picked, Resampled, Summed, Volume
from . import dxchange_bridge, exported, nexus, tiff
from .contents import Scan, StoredScan

# In radians: angles that differ by less are the same but for an encoder's jitter.
_SAME_ANGLE = 2e-5


def read_scan(
    source: Paths,
    *,
    proj: Sequence[int] | None = None,
    sino: Sequence[int] | None = None,
    reader: dxchange_bridge.Reader | None = None,
    **options: Any,
) -> Scan:
    """A scan from Data Exchange, NXtomo, a Dectris master, TIFF, `.npy` or any HDF5 file.

    Parameters
    ----------
    source : path, or a list with one path for each bin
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
    entry : str, optional
        The NeXus entry, where there are several.
    channels : list of (start, stop), optional
        Sum each range of energy channels into a bin.
    interleaved : int, optional
        The frames cycle through this many spectra, which become the bins. It implies `align_angles`.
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
    found = open_scan(source, reader=reader, reader_rows=rows if early else ALL, **options)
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
    **how: Any,
) -> StoredScan:
    """As `read_scan`, without reading the frames."""
    parts = _open_all(source, theta_unit=theta_unit, **how)
    if theta is not None:
        angles, files = _angles(theta, theta_unit, decimal)
        parts = [dataclasses.replace(p, theta=angles, other_files=p.other_files + files) for p in parts]
    if interleaved is not None:
        parts = [own for part in parts for own in _deinterleave(part, interleaved)]
    whole = _join(_aligned(parts) if align_angles or interleaved else parts)
    for name, paths in (("flat", flat), ("dark", dark)):
        if paths is not None:
            own = {"axes": how.get("axes"), "dataset": how.get(f"{name}_dataset") or how.get("dataset")}
            field: dict[str, Any] = {name: _field(paths, name, whole.proj.shape, interleaved, own)}
            whole = dataclasses.replace(whole, flat_at=None if name == "flat" else whole.flat_at, **field)
    if channels is not None:
        if whole.cumulative:
            raise ValueError("the channels are cumulative thresholds, which must not be summed")
        sums: dict[str, Any] = {name: Summed(volume, channels) for name, volume in whole.volumes.items()}
        mask = None if whole.mask is None else np.array([whole.mask[a:b].any(axis=0) for a, b in channels])
        whole = dataclasses.replace(whole, thresholds=None, mask=mask, **sums)
    return whole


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
    entry: str | None = None,
    dataset: str | None = None,
    flat_dataset: str | None = None,
    dark_dataset: str | None = None,
    theta_dataset: str | None = None,
    reader: dxchange_bridge.Reader | None = None,
    reader_options: Mapping[str, Any] | None = None,
    reader_rows: slice = ALL,
) -> list[StoredScan]:
    if reader is not None:
        # Some readers take the stem of a series, which is no file.
        stem = Path(path) if Path(path).parent.is_dir() and not Path(path).suffix else existing(path)
        return [dxchange_bridge.read(stem, reader, reader_options or {}, reader_rows, theta_unit)]
    file = existing(path)
    if (file / MANIFEST).exists():
        return [exported.read(file)]
    if file.is_dir() and journal_of(file).exists():
        raise ValueError(f"{file} is an unfinished output: run its command again with --resume")
    if file.is_dir() or file.suffix.lower() in tiff.SUFFIXES:
        return tiff.read(file)
    if file.suffix.lower() == ".npy":
        return [StoredScan("NumPy", Npy(file, axes))]
    if not hdf5.is_hdf5(file):
        raise ValueError(f"{file} is not HDF5, TIFF or .npy, or it is unfinished. For another format, pass reader.")
    with hdf5.opened(file) as root:
        if dataset is not None:
            flat, dark = (_named(root, name, axes) for name in (flat_dataset, dark_dataset))
            if theta_dataset is not None and hdf5.find(root, theta_dataset) is None:
                raise ValueError(f"{file} has no dataset {theta_dataset}")
            theta = datasets.angles(hdf5.find(root, theta_dataset), theta_unit) if theta_dataset else None
            return [StoredScan("HDF5", datasets.Frames(root, dataset, axes), flat, dark, theta)]
        if flat_dataset or dark_dataset or theta_dataset:
            raise ValueError(
                "flat_dataset, dark_dataset and theta_dataset go with dataset, which names the projections"
            )
        if "tomopy_mect" in root.attrs or exchange.groups(root):
            return list(exchange.read(root, axes, theta_unit))
        if (found := nexus.read(root, axes, theta_unit, entry)) is not None:
            return [found]
        stacks = ", ".join(hdf5.list_stacks(root)[:8]) or "no stacks"
        raise ValueError(f"{file} is not Data Exchange, NXtomo or Dectris: pass dataset. It has {stacks}.")


def _named(root: Any, name: str | None, axes: str | None) -> Volume | None:
    return None if name is None else exchange.field(root, name, axes or "theta:y:x", required=True)


def _angles(theta: Any, unit: str | None, decimal: str | None) -> tuple[Floats, tuple[Path, ...]]:
    if not isinstance(theta, str | Path):
        given = as_finite(theta, "theta")
        if unit is None:
            refuse_degrees(given)
        return as_radians(given, unit or "radians", "theta"), ()
    file = existing(theta)
    if file.suffix.lower() == ".npy":
        return as_radians(as_finite(np.load(file), "theta").ravel(), unit, str(file)), (file,)
    angles = _open_one(file, theta_unit=unit)[0].theta if hdf5.is_hdf5(file) else read_angles(file, unit, decimal)
    if angles is None:
        raise ValueError(f"{file} holds no angles")
    return angles, (file,)


def _field(paths: Paths, name: str, shape: tuple[int, ...], interleaved: int | None, how: dict[str, Any]) -> Volume:
    """Another file's own flat or dark field, or else all of its frames."""
    volumes = [getattr(part, name) or part.proj for part in _open_all(paths, theta_unit="degrees", **how)]
    whole: Volume = Bins(volumes, f"{name} fields")
    if whole.shape[0] == 1 < shape[0]:
        if interleaved:
            return Bins(_dealt(whole, interleaved, f"{name} frames"), name)
        if name == "dark" and whole.shape[1] != shape[0]:
            return Picked(whole, channels=[0] * shape[0])
        if isinstance(volumes[0], Npy) and whole.shape[1] == shape[0]:  # (M, y, x)
            return Bins(_dealt(whole, shape[0], name), name)
    return whole


def _dealt(volume: Volume, count: int, what: str) -> list[Volume]:
    if count < 1 or volume.shape[1] % count:
        raise ValueError(f"{volume.shape[1]} {what} do not divide among {count} interleaved spectra")
    return [Picked(volume, slice(first, None, count)) for first in range(count)]


def _deinterleave(part: StoredScan, count: int) -> list[StoredScan]:
    projections = _dealt(part.proj, count, "projections")
    flats = [None] * count if part.flat is None else _dealt(part.flat, count, "flat frames")
    return [
        dataclasses.replace(
            part,
            proj=proj,
            flat=flat,
            theta=None if part.theta is None else part.theta[i::count],
            flat_at=None if part.flat_at is None else part.flat_at[i::count] / count,
        )
        for i, (proj, flat) in enumerate(zip(projections, flats, strict=True))
    ]


def _aligned(parts: list[StoredScan]) -> list[StoredScan]:
    """All on the first one's angles, as far as every bin reaches."""
    angles = [part.theta for part in parts if part.theta is not None]
    if len(angles) < len(parts):
        raise ValueError("angles cannot be aligned without any: pass theta")
    theta = angles[0]
    if not all(map(is_full_turn, angles)):
        theta = theta[(theta >= max(map(min, angles)) - _SAME_ANGLE) & (theta <= min(map(max, angles)) + _SAME_ANGLE)]
    if not theta.size:
        raise ValueError("the bins have no range of angles in common")
    return [
        dataclasses.replace(part, theta=theta, proj=Resampled(part.proj, *view_taps(own, theta)[:2]))
        for part, own in zip(parts, angles, strict=True)
    ]


def _join(parts: list[StoredScan]) -> StoredScan:
    first = parts[0]
    if len(parts) == 1:
        return first
    joined: dict[str, Any] = {"proj": Bins([part.proj for part in parts], "projections")}
    for name in ("flat", "dark", "thresholds", "theta"):
        lacking = [i for i, part in enumerate(parts) if getattr(part, name) is None]
        if 0 < len(lacking) < len(parts) and not (name == "theta" and first.theta is not None):
            raise ValueError(f"bin {lacking[0]} has no {name}, but other bins have")
        if not lacking and name != "theta":
            own = [getattr(part, name) for part in parts]
            joined[name] = np.concatenate(own) if name == "thresholds" else Bins(own, f"{name} fields")
    for i, part in enumerate(parts):
        gap = 0 if part.theta is None or first.theta is None else np.abs(part.theta - first.theta).max()
        if gap > _SAME_ANGLE:
            raise ValueError(
                f"the angles of bin {i} differ from those of bin 0 by up to {np.degrees(gap):.3g}°: "
                "pass align_angles to interpolate them"
            )
    if any(part.mask is not None for part in parts):
        blank = [np.zeros((part.proj.shape[0], *part.proj.shape[2:]), bool) for part in parts]
        joined["mask"] = np.concatenate([b if p.mask is None else p.mask for p, b in zip(parts, blank, strict=True)])
    # One list of times serves all bins, so they must agree to within a view.
    times = [part.flat_at for part in parts]
    if any(own is None for own in times) or np.ptp(np.array(times), axis=0).max() > 1:
        joined["flat_at"] = None
    if first.cumulative:
        # One threshold in each of several exposures is no ladder of thresholds.
        joined["cumulative"] = "thresholds" not in joined or bool(np.ptp(joined["thresholds"]))
    files = tuple(file for part in parts for file in part.other_files)
    return dataclasses.replace(first, other_files=files, **joined)
