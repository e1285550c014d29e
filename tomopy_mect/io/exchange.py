"""Data Exchange: its groups, and the layout that we write, with one group for each bin."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Floats
from .._version import __version__
from ..decomposition.scan import LENGTHS
from . import hdf5
from .files import FORMAT_VERSION
from .scans.contents import StoredScan

if TYPE_CHECKING:
    import h5py

SYSTEM = "process/system"
DATASETS = {"proj": "data", "flat": "data_white", "dark": "data_dark"}
# What a scan states of each bin: its dataset in the bin's group, and its unit.
STATED = {
    "thresholds": ("threshold", "keV"),
    "energy": ("beam_energy", "keV"),
    "saturation": ("saturation", "counts"),
    "exposure": ("exposure", "s"),
    "flat_exposure": ("exposure_white", "s"),
    "monitor": ("monitor", "a.u."),
    "flat_monitor": ("monitor_white", "a.u."),
}
_AXES = {"data": "theta:y:x", "data_white": "theta_white:y:x", "data_dark": "theta_dark:y:x"}


def group_name(index: int) -> str:
    return f"exchange_{index}" if index else "exchange"


def groups(root: h5py.File) -> list[h5py.Group]:
    """The exchange groups in order. dxchange's spelling, exchange1, counts where the standard one is absent."""
    names: dict[int, str] = {}
    for name in sorted(root):
        if match := re.fullmatch(r"exchange_?(\d*)", name):
            names[int(match[1] or 0)] = name
    promised = (hdf5.text(root.get("implements")) or "").split(":") if "tomopy_mect" in root.attrs else []
    absent = [group_name(i) for i in range(min(names, default=0), max(names, default=0)) if i not in names]
    for name in absent + [name for name in promised if name not in root]:
        raise ValueError(f"{root.filename} lacks the group {name}")
    return [hdf5.find(root, names[index]) for index in sorted(names)]


def is_structure(key: str) -> bool:
    own = "|".join(["data", "theta", "mask", "flat_at", *(name for name, _ in STATED.values())])
    return bool(re.match(rf"implements|process/(system|convert)/|exchange_?\d*/({own})(_white|_dark)?(@|$)", key))


def stamp(root: h5py.File, content: str, count: int, extra: Sequence[str] = ()) -> None:
    """Make `count` exchange groups, and say what the file is."""
    root.attrs.update(tomopy_mect=content, format_version=FORMAT_VERSION)
    names = [*map(group_name, range(count)), "process", *extra]
    root["implements"] = ":".join(names)
    for name in names:
        root.require_group(name)
    for index in range(1, count):
        root[f"exchange{index}"] = hdf5.library().SoftLink("/" + group_name(index))


def step_items(
    name: str, inputs: Sequence[Any], settings: Mapping[str, Any], findings: Sequence[Any] = ()
) -> dict[str, Any]:
    """The record of a step, as metadata."""
    items: dict[str, Any] = {"name": f"tomopy_mect {name}", "version": __version__, "output_data": "/exchange"}
    items["input_data"] = "\n".join(map(str, inputs)).encode(errors="replace").decode()
    if findings:
        items["findings"] = "\n".join(map(str, findings))
    for key, value in settings.items():
        if value is not None:
            plain = isinstance(value, str | float | int | np.ndarray)
            items[f"setup/{key}"] = value if plain else json.dumps(value, default=repr)
    return {f"process/{name}/{key}": value for key, value in items.items()}


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any, **attributes: Any) -> h5py.Dataset:
    """A contiguous dataset whose place in the file is fixed at once, and which nothing fills."""
    h5py = hdf5.library()
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    plan.set_obj_track_times(False)
    plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    kind = h5py.h5t.py_create(np.dtype(dtype))
    space = h5py.h5s.create_simple(shape)
    dataset = h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, space, dcpl=plan))
    dataset.attrs.update(attributes)
    return dataset


def write_theta(group: h5py.Group, theta: Floats | None) -> None:
    if theta is not None:
        group["theta"] = np.degrees(theta)
        group["theta"].attrs["units"] = "degrees"


def write_lengths(root: h5py.File, scan: StoredScan) -> None:
    root.attrs.update({name: cm for name in LENGTHS if (cm := getattr(scan, name)) is not None})


def lengths(root: h5py.File) -> dict[str, Any]:
    """Of a file that we wrote, in cm."""
    return {name: float(root.attrs[name]) if name in root.attrs else None for name in LENGTHS}


def measurement_items(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """What a scan tells of its sample and instrument, which its results carry on."""
    return {key: value for key, value in metadata.items() if key.startswith("measurement/")}


def write_metadata(root: h5py.File, metadata: Mapping[str, Any]) -> None:
    """Each item at its own path, unless the file has something there already."""
    kept = {key: value for key, value in metadata.items() if "@" not in key and key not in root}
    for key, value in kept.items():
        root[key] = value
    for key, value in metadata.items():
        path, _, attribute = key.partition("@")
        if attribute and path in kept:
            root[path].attrs[attribute] = value
    if "measurement" in root:
        root["implements"][()] = f"{hdf5.text(root['implements'])}:measurement"


def lay_out_scan(root: h5py.File, source: StoredScan) -> list[h5py.Dataset]:
    """All of a scan but its frames. Returns their datasets: each bin's projections, then flats, then darks."""
    bins = source.proj.shape[0]
    stamp(root, "scan", bins)
    root.attrs["cumulative"] = source.cumulative
    write_lengths(root, source)
    own = [root[group_name(m)] for m in range(bins)]
    for m, group in enumerate(own):
        group.attrs["name"] = f"bin {m}"
        write_theta(group, source.theta)
        for field, (name, unit) in STATED.items():
            if (values := getattr(source, field)) is not None:
                group[name] = values[m]
                group[name].attrs["units"] = unit
        if source.flat_at is not None:
            group["flat_at"] = source.flat_at
        if source.mask is not None:
            group.create_dataset("mask", data=source.mask[m].astype(np.uint8), compression="gzip")
    reserved = [
        reserve(group, DATASETS[name], part.shape[1:], part.dtype, axes=_AXES[DATASETS[name]], units="counts")
        for name, part in source.volumes.items()
        for group in own
    ]
    write_metadata(root, source.metadata | step_items("convert", source.files[:16], {"format": source.format}))
    return reserved
