"""NeXus: NXtomo and its relatives, and Dectris multi-threshold masters."""

from __future__ import annotations

import functools
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import datasets, hdf5
from ..volumes import Picked, Series
from .contents import StoredScan

if TYPE_CHECKING:
    import h5py

_PROJECTION, _FLAT, _DARK, _INVALID = range(4)
_ANGLES = ("sample/rotation_angle", "data/rotation_angle", "sample/transformations/omega", "sample/goniometer/omega")


def _first(group: h5py.Group, names: tuple[str, ...]) -> Any:
    return next((found for name in names if (found := hdf5.find(group, name)) is not None), None)


def _metadata(entry: h5py.Group) -> dict[str, Any]:
    return {k: v for k, v in hdf5.small_items(entry, "measurement/nexus/").items() if "pixel_mask" not in k}


def read(root: h5py.File, axes: str | None, theta_unit: str | None, entry: str | None) -> StoredScan | None:
    """The scan in a NeXus file, or None if it holds none."""
    names = [entry] if entry else [name for name in root if isinstance(root.get(name), hdf5.library().Group)]
    readers = {}
    for name in names:
        group = hdf5.find(root, name)
        if not isinstance(group, hdf5.library().Group):
            raise ValueError(f"{root.filename} has no entry {name!r}, only {', '.join(root)}")
        if key := _find_image_key(group):
            readers[name] = functools.partial(_read_tomo, group, key, axes)
        elif "data/channel" in group or "data/data_000001" in group:
            readers[name] = functools.partial(_read_dectris, group)
    if len(readers) > 1:
        raise ValueError(f"{root.filename} holds several scans: pass entry, one of {', '.join(readers)}")
    return next((reader(theta_unit) for reader in readers.values()), None)


def _find_image_key(entry: h5py.Group) -> str | None:
    """Its path. The standard place is preferred, in a sub-entry as at Diamond if need be."""
    keys: list[str] = []

    def walk(group: h5py.Group, path: str) -> None:
        for name in group:
            child = group.get(name)
            if isinstance(child, hdf5.library().Group) and path.count("/") < 4:
                walk(child, f"{path}{name}/")
            elif name == "image_key":
                keys.append(path + name)

    walk(entry, "")
    return min(keys, key=lambda key: (not key.endswith("instrument/detector/image_key"), len(key)), default=None)


def _read_tomo(entry: h5py.Group, key_path: str, axes: str | None, theta_unit: str | None) -> StoredScan:
    beside = key_path.removesuffix("image_key")
    base = re.split(r"instrument/|data/", key_path)[0]
    where = f"{entry.file.filename}: {entry.name}/{key_path}"
    name = next((n for n in (beside + "data", base + "data/data") if hdf5.find(entry, n) is not None), None)
    if name is None:
        raise ValueError(f"{where} has no data beside it: pass dataset")
    frames = datasets.Frames(entry, name, axes or ("theta:y:x" if entry[name].ndim == 3 else None))
    key = np.ravel(hdf5.find(entry, key_path)[()])
    if key.shape != frames.shape[1:2] or not np.isin(key, (-1, *range(4))).all() or _PROJECTION not in key:
        raise ValueError(
            f"{where}: expected {frames.shape[1]} keys from 0 to 3 with some 0, got {key.size}: {np.unique(key)}"
        )
    # ESRF marks its alignment images as projections, and tells them apart in a second key.
    control = hdf5.find(entry, beside + "image_key_control")
    if control is not None and control.shape == key.shape:
        key = np.where(control[()] == -1, _INVALID, key)
    theta = datasets.angles(_first(entry, tuple(base + name for name in _ANGLES)), theta_unit)
    if theta is not None and len(theta) == len(key):
        theta = theta[key == _PROJECTION]
    flat_at = None if _FLAT not in key else np.cumsum(key == _PROJECTION)[key == _FLAT] - 0.5
    flat, dark = (Picked(frames, key == kind) if kind in key else None for kind in (_FLAT, _DARK))
    return StoredScan(
        "NXtomo", Picked(frames, key == _PROJECTION), flat, dark, theta, metadata=_metadata(entry), flat_at=flat_at
    )


def _read_dectris(entry: h5py.Group, theta_unit: str | None) -> StoredScan:
    data = entry["data"]
    where = entry.file.filename
    names = ["data"] if "data" in list(data) else sorted(name for name in data if re.fullmatch(r"data_\d+", name))
    for number, name in enumerate(names if names != ["data"] else (), 1):
        if int(name.removeprefix("data_")) != number:
            raise ValueError(f"{where} lacks data_{number:06d}")
    if not names:
        raise ValueError(f"{where} names channels, but holds no data")
    axes = "theta:bin:y:x" if hdf5.find(data, names[0]).ndim == 4 else "theta:y:x"
    frames = Series([datasets.Frames(data, name, axes) for name in names])
    theta = datasets.angles(_first(entry, _ANGLES), theta_unit)
    theta = None if theta is None or (len(theta) > 1 and not np.ptp(theta)) else theta

    channels = (hdf5.text(data.get("channel")) or "").split(":")
    if len(channels) != frames.shape[0]:
        raise ValueError(f"{where} names {len(channels)} channels for data with {frames.shape[0]}")
    # "difference" is computed from the others, and is no measurement.
    measured = [i for i, name in enumerate(channels) if name != "difference"]
    if not measured:
        raise ValueError(f"{where} holds only a difference channel, and no threshold of its own")
    settings = [hdf5.find(entry, "instrument/detector/" + (channels[i] and f"{channels[i]}_channel")) for i in measured]
    energies: list[Any] = [None if group is None else hdf5.find(group, "threshold_energy") for group in settings]
    thresholds = None
    order = np.arange(len(measured))
    if all(energy is not None for energy in energies):
        keV = [float(np.ravel(e[()])[0]) / (1 if hdf5.text(e.attrs.get("units")) == "keV" else 1000) for e in energies]
        thresholds = np.sort(keV)
        order = np.argsort(keV)
    masks = [None if group is None else hdf5.find(group, "pixel_mask") for group in settings]
    mask = None
    if any(found is not None for found in masks):
        mask = np.array([np.zeros(frames.shape[2:], bool) if m is None else m[()] != 0 for m in masks])[order]
    proj = Picked(frames, channels=np.array(measured)[order])
    return StoredScan("Dectris", proj, None, None, theta, True, thresholds, mask, _metadata(entry))
