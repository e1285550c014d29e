"""Where an HDF5 dataset's values are. The library reads zeros for any that it cannot find or open, so we read them."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import hdf5
from .volumes import is_marked, mark_of

if TYPE_CHECKING:
    import h5py

Index = tuple[slice, ...]
# The places that a selection takes along each axis.
Selection = list[Any]


class Plain:
    """Values in the file itself."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.path = Path(dataset.file.filename).absolute()
        self.name: str = dataset.name
        self.shape: tuple[int, ...] = dataset.shape
        self.dtype = dataset.dtype
        self.chunks: tuple[int, ...] | None = dataset.chunks
        self.files: tuple[Path, ...] = (self.path,)

    def __str__(self) -> str:
        return f"{self.path}: {self.name}"

    def read(self, index: Index) -> NDArray[Any]:
        with hdf5.opened(self.path) as root:
            return root[self.name][index]

    def check_covered(self, axis: int, what: str) -> None:
        """Raise if some place along this axis has no values at all."""


def storage_of(dataset: h5py.Dataset, depth: int = 0) -> Plain:
    """All of the values must be there."""
    if dataset.is_virtual:
        return _Virtual(dataset, depth)
    if dataset.external:
        return _External(dataset)
    plain = Plain(dataset)
    if dataset.chunks:
        expected = math.prod(math.ceil(n / chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        if (written := dataset.id.get_num_chunks()) < expected:
            raise ValueError(f"{plain} is incomplete: only {written} of its {expected} chunks were written")
    elif dataset.size and not dataset.id.get_storage_size():
        raise ValueError(f"{plain} was never written")
    return plain


class _External(Plain):
    """Values in raw files."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        super().__init__(dataset)
        self.segments = []
        left = dataset.nbytes
        for name, offset, size in dataset.external:
            path = hdf5.locate(dataset.file, name, str(self), "HDF5_EXTFILE_PREFIX")
            if path.stat().st_size < offset + min(size, left):
                raise ValueError(f"{self} is stored in {name}, which is truncated")
            self.segments.append((str(path), offset, size))
            left -= min(size, left)
        self.files += tuple(Path(name) for name, _, _ in self.segments)

    def read(self, index: Index) -> NDArray[Any]:
        with hdf5.library().File(io.BytesIO(), "w") as root:
            return root.create_dataset("found", self.shape, self.dtype, external=self.segments)[index]


class _Mapping(NamedTuple):
    """Both selections have the same values in C order, whatever their shapes."""

    own: Selection
    source: Plain
    taken: Selection


class _Virtual(Plain):
    """Values in other datasets. Gaps between a detector's modules read as bad pixels."""

    def __init__(self, dataset: h5py.Dataset, depth: int) -> None:
        super().__init__(dataset)
        if depth > hdf5.MOST_LINKS:
            raise ValueError(f"{self} is its own source")
        self.mappings = list(self._mappings(dataset, depth))
        self.files = tuple(dict.fromkeys([self.path, *(file for m in self.mappings for file in m.source.files)]))
        limits = [[(axis[0], axis[-1]) for axis in mapping.own] for mapping in self.mappings]
        self.limits = np.reshape(limits, (-1, len(self.shape), 2))
        self.fill = np.asarray(dataset.fillvalue, self.dtype)
        if not is_marked(self.fill):
            self.fill = np.asarray(mark_of(self.dtype), self.dtype)
        pieces = self.mappings[0].source.chunks if self.mappings else None
        self.chunks = ((1,) * len(self.shape) + pieces)[-len(self.shape) :] if pieces else None

    def _mappings(self, dataset: h5py.Dataset, depth: int) -> Iterator[_Mapping]:
        sources: dict[tuple[str, ...], Plain] = {}
        for space, *stated, source_space in dataset.virtual_sources():
            whole = self._selection(space, self.shape)
            numbered = "%b" in "".join(stated).replace("%%", "")
            for number, own in enumerate(_blocks(space, whole) if numbered else [whole]):
                names = tuple("%".join(p.replace("%b", str(number)) for p in name.split("%%")) for name in stated)
                if names not in sources:
                    sources[names] = self._source(dataset.file, names[0], names[1], depth)
                source = sources[names]
                taken = self._selection(source_space, source.shape)
                if (axis := _endless_axis(source_space)) is not None and (grows := _endless_axis(space)) is not None:
                    own[grows] = own[grows][: len(taken[axis])]
                    taken[axis] = taken[axis][: len(own[grows])]
                if not _size(own):
                    continue
                if _size(taken) < _size(own) or any(a[-1] >= n for a, n in zip(taken, source.shape, strict=True)):
                    raise ValueError(f"{self} needs more of {names[1]} than {names[0]} holds")
                if _size(taken) > _size(own) and len(taken[0]) * _size(own) % _size(taken):
                    raise ValueError(f"{self} expects another shape than {source.shape} of its source {source}")
                yield _Mapping(own, source, taken)

    def _source(self, root: h5py.File, file: str, name: str, depth: int) -> Plain:
        with hdf5.opened(hdf5.locate(root, file, str(self), "HDF5_VDS_PREFIX")) as other:
            part = hdf5.find(other, name)
            if not isinstance(part, hdf5.library().Dataset):
                raise ValueError(f"{self} needs {name} in {file}, which does not hold it")
            return storage_of(part, depth + 1)

    def _selection(self, space: Any, shape: tuple[int, ...]) -> Selection:
        h5s = hdf5.library().h5s
        if space.get_select_type() == h5s.SEL_ALL:
            return [range(n) for n in shape]
        regular = space.get_select_type() == h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
        if not regular or len(space.get_regular_hyperslab()[0]) != len(shape):
            raise ValueError(f"{self} maps its sources irregularly, or to another rank: copy it with h5repack -l CONTI")
        axes: Selection = []
        for start, stride, count, block, n in zip(*space.get_regular_hyperslab(), shape, strict=True):
            stop = n if h5s.UNLIMITED in (count, block) else start + stride * (count - 1) + block
            if count == 1 or block in (1, stride):
                axes.append(range(start, stop, stride if block == 1 else 1))
            else:
                axes.append(start + np.flatnonzero(np.arange(stop - start) % stride < block))
        return axes

    def check_covered(self, axis: int, what: str) -> None:
        covered = np.zeros(self.shape[axis], bool)
        for own, source, taken in self.mappings:
            covered[own[axis]] = True
            for theirs in (i for i, places in enumerate(taken) if len(places) == len(own[axis]) == source.shape[i]):
                source.check_covered(theirs, what)
                break
        if (lacking := np.flatnonzero(~covered)).size:
            raise ValueError(
                f"{self} has no source for {lacking.size} of its {len(covered)} {what}, from {lacking[0]} on"
            )

    def read(self, index: Index) -> NDArray[Any]:
        wanted = [range(n)[cut] for n, cut in zip(self.shape, index, strict=True)]
        out = np.full([len(axis) for axis in wanted], self.fill)
        starts, stops = [axis.start for axis in wanted], [axis.stop for axis in wanted]
        for i in np.flatnonzero(((self.limits[..., 1] >= starts) & (self.limits[..., 0] < stops)).all(axis=1)):
            mapping = self.mappings[i]
            common = [np.intersect1d(a, b, True, True) for a, b in zip(mapping.own, wanted, strict=True)]
            _, hits, places = zip(*common, strict=True)
            if all(map(len, hits)):
                out[_as_index(places)] = _read_mapped(mapping, hits)
        return out


def _size(selection: Selection) -> int:
    return math.prod(map(len, selection))


def _endless_axis(space: Any) -> int | None:
    """That along which a selection grows with its dataset."""
    h5s = hdf5.library().h5s
    if space.get_select_type() != h5s.SEL_HYPERSLABS:
        return None
    _, _, counts, blocks = space.get_regular_hyperslab()
    return next((i for i, pair in enumerate(zip(counts, blocks, strict=True)) if h5s.UNLIMITED in pair), None)


def _blocks(space: Any, whole: Selection) -> Iterator[Selection]:
    """Of a selection that has a numbered source for each."""
    axis = _endless_axis(space) or 0
    length = space.get_regular_hyperslab()[3][axis]
    for start in range(0, len(whole[axis]), length):
        yield [*whole[:axis], whole[axis][start : start + length], *whole[axis + 1 :]]


def _as_index(axes: Any) -> Any:
    """Slices if the places are evenly spaced, which NumPy copies without gathering."""
    if any(len(axis) > 2 and np.ptp(np.diff(axis)) for axis in axes):
        return np.ix_(*axes)
    return tuple(slice(axis[0], axis[-1] + 1, axis[1] - axis[0] if len(axis) > 1 else 1) for axis in axes)


def _read_places(source: Plain, axes: list[Any]) -> NDArray[Any]:
    if isinstance((index := _as_index(axes))[0], slice):
        return source.read(index)
    return source.read(tuple(slice(a[0], a[-1] + 1) for a in axes))[np.ix_(*(np.asarray(a) - a[0] for a in axes))]


def _read_mapped(mapping: _Mapping, hits: tuple[Any, ...]) -> NDArray[Any]:
    """The values at these places of the mapping's own selection."""
    own, source, taken = mapping
    if [len(axis) for axis in own if len(axis) > 1] == [len(axis) for axis in taken if len(axis) > 1]:
        long = (hit for hit, axis in zip(hits, own, strict=True) if len(axis) > 1)
        places = [np.asarray(axis)[next(long)] if len(axis) > 1 else axis for axis in taken]
        return _read_places(source, places).reshape([len(hit) for hit in hits])
    # The source has another shape, so read whole planes of it.
    flat = np.ravel_multi_index(np.ix_(*hits), [len(axis) for axis in own])
    plane = _size(taken[1:])
    first, last = flat.min() // plane, flat.max() // plane
    return _read_places(source, [taken[0][first : last + 1], *taken[1:]]).ravel()[flat - first * plane]
