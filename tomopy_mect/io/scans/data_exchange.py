"""Scans in any layout of Data Exchange: ours, the standard's, and that of APS's tomoscan."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import Floats
from ..._findings import warn
from .. import datasets, exchange, hdf5
from ..datasets import one, quantity
from ..volumes import InMemory, Volume
from .contents import StoredScan

if TYPE_CHECKING:
    import h5py

_INSTRUMENT, _ACQUISITION = "measurement/instrument/", "process/acquisition/"


def read(root: h5py.File, axes: str | None, theta_unit: str | None, theta: Floats | None) -> Iterator[StoredScan]:
    """One scan for each exchange group that is a bin. `theta` stands in for their own."""
    content = hdf5.text(root.attrs.get("tomopy_mect", "scan"))
    if content != "scan":
        raise ValueError(f"{root.filename} holds {content}, not a scan")
    ours = "tomopy_mect" in root.attrs
    metadata = {k: v for k, v in hdf5.small_items(root, "").items() if not exchange.is_structure(k)}
    first, *others = exchange.groups(root)
    for group in [first, *(group for group in others if ours or _is_bin(group, first))]:
        proj = datasets.Frames(group, "data", axes)
        own = ":".join(("bin", "theta", "y", "x")[place] for place in proj.places)
        flat, dark = (field(group, name, own) for name in ("data_white", "data_dark"))
        angles = _angles(root, group, proj.shape[1], theta_unit) if theta is None else theta
        mask = datasets.optional(group, "mask", strict=True)
        scan = StoredScan(
            "Data Exchange",
            proj,
            flat,
            dark,
            angles,
            cumulative=bool(root.attrs.get("cumulative", False)),
            thresholds=None if ours else quantity(group, ["threshold"], "energy", "keV", strict=True),
            mask=None if mask is None else datasets.values(mask, proj.shape[0] * proj.shape[2] * proj.shape[3]) != 0,
            metadata=metadata,
            flat_at=None
            if flat is None
            else _flat_times(root, group, flat.shape[1], proj.shape[1], angles, theta_unit),
        )
        yield dataclasses.replace(scan, **(_as_we_state(root, group) if ours else _as_others_state(root, scan)))


def field(group: h5py.Group, name: str, axes: str, *, required: bool = False) -> Volume | None:
    """Flat or dark frames. Without axes of their own they lie as the projections do, perhaps as one frame."""
    dataset = hdf5.find(group, name)
    if dataset is None and required:
        raise ValueError(f"{group.file.filename} has no dataset {name}")
    if dataset is None or (not required and datasets.is_placeholder(dataset)):
        return None
    one_frame = ":".join(axis for axis in axes.split(":") if axis != "theta")
    return datasets.Frames(
        group, name, default=axes if getattr(dataset, "ndim", 0) > one_frame.count(":") + 1 else one_frame
    )


def _is_bin(group: h5py.Group, first: h5py.Group) -> bool:
    """A further group may hold what was derived from the first: floats from its counts, or with no flat."""
    own, raw = (hdf5.find(each, "data") for each in (group, first))
    if not hasattr(own, "dtype") or not hasattr(raw, "dtype") or own.ndim != raw.ndim:
        return False
    has_flat, needs_flat = (datasets.optional(each, "data_white", strict=True) is not None for each in (group, first))
    if needs_flat and not has_flat and (own.shape, own.dtype) == (raw.shape, raw.dtype):
        doubt = f"{group.file.filename}: {group.name} has no flat, and is left out as derived data."
        warn([f"{doubt} If it is a bin, give it a data_white."])
    return has_flat or not (needs_flat or (own.dtype.kind == "f" and raw.dtype.kind != "f"))


def _angles(root: h5py.File, group: h5py.Group, views: int, unit: str | None) -> Floats | None:
    if (theta := hdf5.find(group, "theta")) is not None and not datasets.is_placeholder(theta):
        return datasets.angles(theta, unit)
    start, step = (
        quantity(root, [f"{_ACQUISITION}rotation/rotation_{name}", f"{_ACQUISITION}rotation/{name}"], "angle", "deg")
        for name in ("start", "step")
    )
    return None if step is None else (0 if start is None else start[0]) + step[0] * np.arange(views)


def _flat_times(
    root: h5py.File, group: h5py.Group, count: int, views: int, theta: Floats | None, unit: str | None
) -> Floats | None:
    """The view of each flat frame: as we write it, from the standard's theta_white, or from tomoscan's mode."""
    if (written := datasets.optional(group, "flat_at")) is not None:
        return datasets.values(written)
    white, own = (datasets.optional(group, name) for name in ("theta_white", "theta"))
    if theta is not None and len(theta) == views and getattr(white, "shape", None) == (count,):
        angles = datasets.angles(white, unit or (None if own is None else datasets.unit_of(own)) or "degrees")
        sense = np.sign(theta[-1] - theta[0])
        if angles is not None and np.ptp(angles) and (sense * np.diff(theta) > 0).all():
            return np.interp(sense * angles, sense * theta, np.arange(views))
    mode = hdf5.text(hdf5.find(root, f"{_ACQUISITION}flat_fields/flat_field_mode"))
    return np.repeat([-0.5, views - 0.5], count // 2) if mode == "Both" and count % 2 == 0 else None


def _as_we_state(root: h5py.File, group: h5py.Group) -> dict[str, Any]:
    # In version 1, the other names can only be a source's own metadata.
    names = exchange.STATED if root.attrs["format_version"] > 1 else {"thresholds": exchange.STATED["thresholds"]}
    stated = {name: group[own][()][None] for name, (own, _) in names.items() if own in group}
    return stated | exchange.lengths(root)


def _as_others_state(root: h5py.File, scan: StoredScan) -> dict[str, Any]:
    found: dict[str, Any] = {"pixel_size": _pixel_size(root)}
    level = datasets.optional(root, f"{_ACQUISITION}dark_fields/dark_field_value")
    if scan.dark is None and level is not None and (value := datasets.values(level).flat[0]):
        found["dark"] = InMemory(np.broadcast_to(np.float32(value), (scan.proj.shape[0], 1, *scan.proj.shape[2:])))
    names = [f"{_INSTRUMENT}detector/exposure_time", f"{_ACQUISITION}scan_exposure_time"]
    found["exposure"] = exposure = one(quantity(root, names, "time", "s"))
    if exposure and scan.flat is not None:
        different = hdf5.text(hdf5.find(root, f"{_ACQUISITION}flat_fields/different_flat_exposure")) or "Different"
        own = one(quantity(root, [f"{_ACQUISITION}flat_fields/flat_exposure_time"], "time", "s"))
        found["flat_exposure"] = own if own and different.lower() not in ("same", "0", "no", "false") else exposure
    if scan.proj.shape[0] == len(exchange.groups(root)) == 1:
        found["energy"] = one(quantity(root, [f"{_INSTRUMENT}monochromator/energy"], "energy", "keV"))
    return found


def _pixel_size(root: h5py.File) -> float | None:
    """At the axis. Behind an objective, the camera's own says nothing of it."""
    optics = [f"{_INSTRUMENT}detection_system/objective", f"{_INSTRUMENT}objective"]
    size = one(quantity(root, [f"{name}/resolution" for name in optics], "length", "um"))
    size = size or one(quantity(root, [f"{_INSTRUMENT}detector/actual_pixel_size_x"], "length"))
    if size or any(name in root for name in optics):
        return size
    return one(quantity(root, [f"{_INSTRUMENT}detector/pixel_size{end}" for end in ("_x", "")], "length"))
