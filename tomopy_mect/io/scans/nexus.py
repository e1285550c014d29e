"""NeXus: NXtomo and its relatives, and the entries in which Dectris masters keep their frames."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import Floats
from ..._findings import warn
from .. import datasets, hdf5
from ..datasets import one, quantity
from ..units import factor
from ..volumes import Picked, Series, Volume
from .contents import StoredScan

if TYPE_CHECKING:
    import h5py

_PROJECTION, _FLAT, _DARK, _INVALID = range(4)
_ANGLES = ("sample/rotation_angle", "data/rotation_angle", "sample/transformations/omega", "sample/goniometer/omega")
_ENERGIES = ("instrument/beam/incident_energy", "beam/incident_energy", "instrument/monochromator/energy")
_WAVELENGTHS = ("instrument/beam/incident_wavelength", "sample/beam/incident_wavelength")
_SATURATIONS = ("saturation_value", "detectorSpecific/countrate_correction_count_cutoff")
# A photon's energy times its wavelength.
_KEV_CM = 12.398419843e-8


def read(
    root: h5py.File,
    entries: Sequence[str],
    axes: str | None,
    theta_unit: str | None,
    theta: Floats | None,
    *,
    for_fields: bool,
) -> list[StoredScan]:
    """The scans in these entries, or the only one. `theta` stands in for their own angles."""
    found = []
    for name in entries or [name for name in root if isinstance(root.get(name), hdf5.library().Group)]:
        group = hdf5.find(root, name)
        if not isinstance(group, hdf5.library().Group):
            raise ValueError(f"{root.filename} has no entry {name!r}, only {', '.join(root)}")
        key = _find_image_key(group)
        if key or "data/channel" in group or "data/data_000001" in group:
            found.append((name, group, key))
        elif entries:
            raise ValueError(f"{root.filename}: the entry {name!r} holds no scan")
    if len(found) > 1 and not entries:
        names = ",".join(name for name, _, _ in found)
        raise ValueError(f"{root.filename} holds several scans: pass entry, one of {names}, or one for each bin")
    return [
        _read_tomo(group, key, axes, theta_unit, theta, for_fields) if key else _read_dectris(group, theta_unit, theta)
        for _, group, key in found
    ]


def _first(group: h5py.Group, names: Sequence[str]) -> Any:
    return next((found for name in names if (found := hdf5.find(group, name)) is not None), None)


def _metadata(entry: h5py.Group) -> dict[str, Any]:
    return {k: v for k, v in hdf5.small_items(entry, "measurement/nexus/").items() if "pixel_mask" not in k}


def _set_up(entry: h5py.Group, base: str, detector: str) -> dict[str, Any]:
    """What NeXus states of any detector and beam."""

    def length(*names: str) -> float | None:
        return one(quantity(entry, names, "length"))

    wavelength = one(quantity(entry, [base + name for name in _WAVELENGTHS], "length", "angstrom"))
    energy = one(quantity(entry, [base + name for name in _ENERGIES], "energy"))
    found: dict[str, Any] = {"energy": energy or (wavelength and _KEV_CM / wavelength), "metadata": _metadata(entry)}
    limits = (datasets.optional(entry, detector + name) for name in _SATURATIONS)
    found["saturation"] = next((one(datasets.values(limit)) for limit in limits if limit is not None), None)
    if at_axis := length(base + "sample/x_pixel_size", detector + "x_magnified_pixel_size"):
        return found | {"pixel_size": at_axis}
    found["pixel_size"] = length(detector + "x_pixel_size")
    source, behind = length(base + "instrument/source/distance"), length(detector + "distance")
    return found | ({"source_to_axis": source, "source_to_detector": source + behind} if source and behind else {})


def _mask(entry: h5py.Group, names: Sequence[str], frames: Volume, *, strict: bool) -> Any:
    """NeXus keeps the lower 16 bits for pixels to reject, and the upper ones for remarks."""
    masks = (datasets.optional(entry, name, strict=strict) for name in names)
    if (found := next((mask for mask in masks if mask is not None), None)) is None:
        return None
    if found.shape != frames.shape[2:]:
        misfit = f"{entry.file.filename}: the mask {found.shape} does not fit the frames"
        if strict:
            raise ValueError(f"{misfit} {frames.shape[2:]}")
        warn([f"{misfit}, and is not applied: pass mask."])
        return None
    return datasets.values(found, found.size).astype(np.int64) & 0xFFFF != 0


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


def _read_tomo(
    entry: h5py.Group, key_path: str, axes: str | None, theta_unit: str | None, theta: Floats | None, for_fields: bool
) -> StoredScan:
    beside = key_path.removesuffix("image_key")
    base = re.split(r"instrument/|data/", key_path)[0]
    where = f"{entry.file.filename}: {entry.name}/{key_path}"
    name = next((n for n in (beside + "data", base + "data/data") if hdf5.find(entry, n) is not None), None)
    if name is None:
        raise ValueError(f"{where} has no data beside it: pass dataset")
    frames = datasets.Frames(entry, name, axes or ("theta:y:x" if hdf5.find(entry, name).ndim == 3 else None))
    key = datasets.values(hdf5.find(entry, key_path)).ravel()
    if key.shape != frames.shape[1:2] or not np.isin(key, (-1, *range(4))).all() or not (for_fields or 0 in key):
        raise ValueError(
            f"{where}: expected {frames.shape[1]} keys from 0 to 3 with some 0, got {key.size}: {np.unique(key)}"
        )
    # ESRF marks its alignment images as projections, and tells them apart in a second key.
    control = hdf5.find(entry, beside + "image_key_control")
    if control is not None and control.shape == key.shape:
        key = np.where(control[()] == -1, _INVALID, key)
    shown, white = key == _PROJECTION, key == _FLAT
    flat, dark = (Picked(frames, key == kind) if kind in key else None for kind in (_FLAT, _DARK))
    if not shown.any():
        shown = white if white.any() else key == _DARK
    if theta is None and not for_fields:
        theta = _angles(entry, base, len(key), theta_unit)

    stated = _set_up(entry, base, beside) | {"mask": _mask(entry, [beside + "pixel_mask"], frames, strict=False)}
    seconds = _per_frame(entry, beside + "count_time", shown | white, "time")
    monitor = _per_frame(entry, base + "control/data", shown | white, None)
    # A monitor may count through the exposure, or show a rate as the ring current does: the steadier reading is it.
    if seconds is not None and monitor is not None:
        monitor = min(monitor, monitor / seconds, key=lambda rate: np.ptp(np.log(rate[shown | white])))
    for label, values in (("exposure", seconds), ("monitor", monitor)):
        if values is not None:
            stated |= {label: values[None, shown], f"flat_{label}": values[None, white] if white.any() else None}
    stated["flat_at"] = np.cumsum(shown)[white] - 0.5 if white.any() else None
    theta = theta[shown] if theta is not None and len(theta) == len(key) else theta
    return StoredScan("NXtomo", Picked(frames, shown), flat, dark, theta, **stated)


def _angles(entry: h5py.Group, base: str, count: int, unit: str | None) -> Floats | None:
    """From their standard place, or else from the only stage that turned."""
    if (standard := _first(entry, [base + name for name in _ANGLES])) is not None:
        return datasets.angles(standard, unit)
    turning = []

    def visit(_: str, node: Any) -> None:
        if getattr(node, "shape", None) == (count,) and factor("angle", datasets.unit_of(node)):
            angles = datasets.angles(node, None)
            turning.extend([angles] if angles is not None and np.ptp(angles) > 1 else [])

    entry.visititems(visit)
    return turning[0] if turning and np.ptp(turning, axis=0).max() < 1e-3 else None


def _per_frame(entry: h5py.Group, name: str, used: Any, kind: str | None) -> Floats | None:
    """Times in seconds, or a monitor's readings. Those of the frames that are not `used` are 1."""
    found = datasets.optional(entry, name)
    if found is None or not (values := datasets.values(found).astype(np.float64).ravel()).any():
        return None
    values = values * (factor(kind, datasets.unit_of(found) or "s") or np.nan if kind else 1)
    if (
        len(values) in (1, len(used))
        and ((values := np.where(used, values, 1.0)) > 0).all()
        and np.isfinite(values).all()
    ):
        return values
    what = "exposure time" if kind else "monitor"
    warn(
        [
            f"{entry.file.filename}: the {what} {found.name} is not applied, since it lacks a positive value in a "
            "known unit for some frame. If the beam or the exposure changed, pass exposure or air_margin."
        ]
    )
    return None


def _read_dectris(entry: h5py.Group, theta_unit: str | None, theta: Floats | None) -> StoredScan:
    data = hdf5.find(entry, "data")
    where = entry.file.filename
    names = ["data"] if "data" in list(data) else sorted(name for name in data if re.fullmatch(r"data_\d+", name))
    for number, name in enumerate(names if names != ["data"] else (), 1):
        if int(name.removeprefix("data_")) != number:
            raise ValueError(f"{where} lacks data_{number:06d}")
    if not names:
        raise ValueError(f"{where} names channels, but holds no data")
    axes = "theta:bin:y:x" if hdf5.find(data, names[0]).ndim == 4 else "theta:y:x"
    frames = Series([datasets.Frames(data, name, axes) for name in names])
    theta = datasets.angles(_first(entry, _ANGLES), theta_unit) if theta is None else theta
    theta = None if theta is None or (len(theta) > 1 and not np.ptp(theta)) else theta

    channels = (hdf5.text(data.get("channel")) or "").split(":")
    if len(channels) != frames.shape[0]:
        raise ValueError(f"{where} names {len(channels)} channels for data with {frames.shape[0]}")
    # "difference" is computed from the others, and is no measurement.
    measured = [i for i, name in enumerate(channels) if name != "difference"]
    if not measured:
        raise ValueError(f"{where} holds only a difference channel, and no threshold of its own")
    detector = "instrument/detector/"
    groups = [detector + (channels[i] and f"{channels[i]}_channel/") for i in measured]
    keV = [one(quantity(entry, [group + "threshold_energy"], "energy", "eV", strict=True)) for group in groups]
    order = np.arange(len(keV)) if None in keV else np.argsort(np.array(keV))
    places = ("pixel_mask", "detectorSpecific/pixel_mask")
    masks = [
        _mask(entry, [g + name for g in (group, detector) for name in places], frames, strict=True) for group in groups
    ]

    stated = _set_up(entry, "", detector)
    photons = one(quantity(entry, [detector + "detectorSpecific/photon_energy"], "energy", "eV"))
    stated |= {"energy": stated["energy"] or photons, "thresholds": None if None in keV else np.array(keV)[order]}
    stated["exposure"] = one(quantity(entry, [detector + "count_time"], "time", "s"))
    if any(mask is not None for mask in masks):
        stated["mask"] = np.array([np.zeros(frames.shape[2:], bool) if m is None else m for m in masks])[order]
    proj = Picked(frames, channels=np.array(measured)[order])
    return StoredScan("Dectris", proj, theta=theta, cumulative=True, **stated)
