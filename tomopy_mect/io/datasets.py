"""HDF5 datasets as frames, as angles, and as numbers with units."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from .._findings import warn
from . import hdf5
from .storage import Plain, storage_of
from .units import as_radians, factor
from .volumes import Permuted

if TYPE_CHECKING:
    import h5py

_LONGEST_LIST = 10**7


class Frames(Permuted):
    """A dataset of frames. `axes` overrides its attribute, and `default` stands in for it."""

    def __init__(self, group: h5py.Group, name: str, axes: str | None = None, default: str | None = None) -> None:
        dataset = hdf5.find(group, name)
        where = f"{group.file.filename}: {group.name.rstrip('/')}/{name.lstrip('/')}"
        if not isinstance(dataset, hdf5.library().Dataset) or dataset.shape is None:
            raise ValueError(f"{where} is not a dataset")
        super().__init__(dataset.shape, dataset.dtype, axes or hdf5.text(dataset.attrs.get("axes")) or default, where)
        self.storage = storage_of(dataset)
        for axis, place in enumerate(self.places):
            if place < 2:
                self.storage.check_covered(axis, ("channels", "frames")[place])
        self.files = tuple(dict.fromkeys([*self.storage.files, Path(group.file.filename).absolute()]))
        if self.storage.chunks:
            self.grain = self.arrange(self.storage.chunks)[1:3]

    def select(self, index: tuple[slice, ...]) -> NDArray[Any]:
        return self.storage.read(index)

    def read_into(self, out: NDArray[Any], frames: slice, rows: slice) -> None:
        if self.places != [1, 2, 3] or not out.size or out.dtype != self.dtype or type(self.storage) is not Plain:
            return super().read_into(out, frames, rows)
        with hdf5.opened(self.storage.path) as root:
            root[self.storage.name].read_direct(out[0], np.s_[frames, rows])


def is_placeholder(dataset: Any) -> bool:
    """areaDetector makes each dataset with one frame, which stays unwritten if none comes."""
    if not isinstance(dataset, hdf5.library().Dataset) or not dataset.size:
        return not getattr(dataset, "size", 1)
    return bool(dataset.chunks and dataset.shape[0] == 1 and not dataset.id.get_num_chunks())


def values(dataset: h5py.Dataset, most: int = _LONGEST_LIST) -> NDArray[Any]:
    """All of a small dataset of numbers."""
    if not isinstance(dataset, hdf5.library().Dataset) or dataset.dtype.kind not in "biuf" or not dataset.size:
        raise ValueError(f"{dataset.file.filename}: {dataset.name}: expected a list of numbers")
    if dataset.size > most:
        raise ValueError(f"{dataset.file.filename}: {dataset.name} has {dataset.size} values, and the limit is {most}")
    storage = storage_of(dataset)
    if type(storage) is Plain:
        return np.asarray(dataset[()])
    storage.check_covered(0, "values")
    return storage.read((slice(None),) * dataset.ndim)


def unit_of(dataset: h5py.Dataset) -> str | None:
    return hdf5.text(dataset.attrs.get("units", dataset.attrs.get("unit"))) or None


def angles(dataset: h5py.Dataset | None, unit: str | None) -> Floats | None:
    if dataset is None:
        return None
    return as_radians(values(dataset).ravel(), unit or unit_of(dataset), f"{dataset.file.filename}: {dataset.name}")


def optional(group: h5py.Group, name: str, *, strict: bool = False) -> Any:
    """A dataset of numbers that a file need not have, and may have left empty.

    A link that leads nowhere is told of, and with `strict` is an error.
    """
    try:
        found = hdf5.find(group, name)
    except (ValueError, FileNotFoundError) as error:
        if strict:
            raise
        warn([f"{error}. What it states is not applied: restore it, or pass the option for it."])
        return None
    numeric = isinstance(found, hdf5.library().Dataset) and found.dtype.kind in "biuf"
    return found if numeric and not is_placeholder(found) else None


def quantity(
    group: h5py.Group, names: Iterable[str], kind: str, default: str | None = None, *, strict: bool = False
) -> Floats | None:
    """The first of these that holds something in a known unit, or in none if there is a `default`, in our own unit."""
    for name in names:
        found = optional(group, name, strict=strict)
        if found is not None and (scale := factor(kind, unit_of(found) or default)):
            numbers = values(found).astype(np.float64).ravel() * scale
            if np.isfinite(numbers).all() and numbers.any():
                return numbers
    return None


def one(numbers: Floats | None) -> float | None:
    """The size of a quantity that the file may repeat for each frame."""
    return None if numbers is None else float(np.abs(np.median(numbers))) or None
