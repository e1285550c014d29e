"""HDF5 without its silent failures: a missing source or an unwritten chunk would read as zeros."""

from __future__ import annotations

import contextlib
import io
import math
import os
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from .files import check_version, existing
from .tables.columns import as_radians
from .volumes import Permuted

if TYPE_CHECKING:
    import h5py

SUFFIXES = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")
SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALL = 4096
_SPINNING_SECONDS = 2.0
# Longer writes are arrays, which the library never reads back.
_LARGEST_STRUCTURE = 1 << 20


def library() -> Any:
    import h5py
    import hdf5plugin  # noqa: F401  It registers the filters that detectors compress with.

    return h5py


def is_hdf5(path: Path) -> bool:
    """Whether a file is HDF5, or is named as if it were."""
    return path.is_file() and (path.suffix.lower() in SUFFIXES or bool(library().is_hdf5(path)))


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """A file for reading, in which any damage becomes an error that names it."""
    existing(path)
    try:
        with library().File(path, "r") as root:
            if "tomopy_mect" in root.attrs:
                check_version(root.attrs.get("format_version"), path)
            yield root
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, LookupError, AttributeError, RuntimeError, TypeError, OverflowError, UnicodeError) as error:
        cause = " ".join(str(error).split())
        if "unable to lock" in cause or "already open for write" in cause:
            raise ValueError(
                f"{path} is still open in the program that writes it: wait until that has closed it. If it has "
                "crashed, 'h5clear -s' frees the file."
            ) from None
        if "Too many open files" in cause:
            raise OSError(f"{path} cannot be opened: too many files are open") from None
        if "truncated" in cause:
            raise ValueError(f"{path} is truncated: {cause}") from None
        if "file signature" in cause:
            raise ValueError(f"{path} is not an HDF5 file, or it is an unfinished one") from None
        raise ValueError(f"{path} is damaged or cannot be read: {cause}") from None


def probe(path: Path) -> None:
    """Read a file's strings in a child process first: some damage makes the HDF5 library spin or crash.

    It forks, so it is for the commands and not for a library call in someone else's threads.
    """
    if not hasattr(os, "fork") or not is_hdf5(path):
        return
    h5py = library()

    def read_strings(_: str, node: Any) -> None:
        # Processor time, so that a slow file system is never taken for damage.
        signal.setitimer(signal.ITIMER_VIRTUAL, _SPINNING_SECONDS)
        with contextlib.suppress(Exception):
            dict(node.attrs)
            if isinstance(node, h5py.Dataset) and node.dtype.hasobject and node.size <= _SMALL:
                node[()]

    if not (child := os.fork()):
        try:
            root = h5py.File(path, "r")
            read_strings("/", root)
            root.visititems(read_strings)
        finally:
            os._exit(0)  # Damage that raises an error is named when the file is read.
    if os.waitpid(child, 0)[1]:
        raise ValueError(f"{path} is damaged: the HDF5 library hangs or crashes on it")


class _Unfailing(io.FileIO):
    """A file that keeps its first error to itself, and from then on its writes: the library crashes on a failed one."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.error: OSError | None = None
        self.kept: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, whole = self.tell(), memoryview(data).cast("B")
        try:
            while not self.error and (done := self.tell() - start) < len(whole):
                super().write(whole[done:])
        except OSError as error:
            self.error = error
        if self.error and len(whole) <= _LARGEST_STRUCTURE:
            self.kept.append((start, bytes(whole)))
        self.seek(start + len(whole))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, whole = self.tell(), memoryview(buffer).cast("B")
        whole[:] = bytes(len(whole))
        super().readinto(whole)
        for at, data in self.kept:
            low, high = max(at, start), min(at + len(data), start + len(whole))
            if low < high:
                whole[low - start : high - start] = data[low - at : high - at]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextlib.contextmanager
def created(path: Path) -> Iterator[h5py.File]:
    """A new file. A full disk is an OSError once it is closed."""
    with _Unfailing(path) as file, library().File(file, "w") as root:
        yield root
    if file.error:
        raise file.error


def text(value: Any) -> str | None:
    """A string from any of the ways in which files store one. A list of them is joined with colons."""
    if value is None:
        return None
    items = np.atleast_1d(value[()] if hasattr(value, "attrs") else value).ravel().tolist()
    return ":".join(item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items)


def find(group: h5py.Group, name: str) -> Any:
    """The object at `name`, or None. A link that leads nowhere is an error."""
    h5py = library()
    node = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        if (child := node.get(part)) is None:
            here = f"{node.file.filename}: {node.name.rstrip('/')}/{part}"
            if not isinstance(link, h5py.ExternalLink):
                if isinstance(link, h5py.SoftLink) and link.path != name:
                    find(node, link.path)
                raise ValueError(f"{here} is damaged, or links to something that is absent")
            with opened(_source(node.file, link.filename, here)):
                raise ValueError(f"{here} links to {link.path} in {link.filename}, which does not hold it")
        node = child
    return node


def _source(root: h5py.File, name: str, here: str) -> Path:
    own = Path(root.filename)
    if name == ".":
        return own
    for path in (own.parent / name, own.parent / Path(name).name, Path(name)):
        if path.is_file():
            return path
    raise FileNotFoundError(f"{here} needs the file {name}, which is missing")


def _check_stored(dataset: h5py.Dataset, depth: int = 0) -> list[Path]:
    """The files that hold a dataset's values, all of which must be there."""
    here = f"{dataset.file.filename}: {dataset.name}"
    files = [Path(dataset.file.filename).absolute()]
    if dataset.is_virtual:
        for source in dataset.virtual_sources():
            if "%b" in source.file_name + source.dset_name:  # The dataset grows by what is there.
                continue
            with opened(_source(dataset.file, source.file_name, here)) as root:
                part = find(root, source.dset_name)
                if not isinstance(part, library().Dataset) or depth > 8:
                    raise ValueError(f"{here} needs {source.dset_name} in {source.file_name}, which does not hold it")
                if not _covers(part.shape, source):
                    raise ValueError(f"{here} needs more of {source.dset_name} than {source.file_name} holds")
                files += _check_stored(part, depth + 1)
    elif dataset.external:
        for name, offset, size in dataset.external:
            files.append(_source(dataset.file, name, here).absolute())
            if files[-1].stat().st_size < offset + min(size, dataset.nbytes):
                raise ValueError(f"{here} is stored in {name}, which is truncated")
    elif dataset.chunks:
        expected = math.prod(math.ceil(n / chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        if (written := dataset.id.get_num_chunks()) < expected:
            raise ValueError(f"{here} is incomplete: only {written} of its {expected} chunks were written")
    elif dataset.size and not dataset.id.get_storage_size():
        raise ValueError(f"{here} was never written")
    return files


def _covers(shape: tuple[int, ...], source: Any) -> bool:
    h5s = library().h5s
    try:
        if source.src_space.get_select_type() == h5s.SEL_ALL:
            return math.prod(shape) >= source.vspace.get_select_npoints()
        return all(last < n for last, n in zip(source.src_space.get_select_bounds()[1], shape, strict=True))
    except (RuntimeError, ValueError):  # An unlimited selection has no bounds.
        return True


class Frames(Permuted):
    """A dataset of frames. `axes` overrides its attribute, and `default` stands in for it."""

    def __init__(self, group: h5py.Group, name: str, axes: str | None = None, default: str | None = None) -> None:
        dataset = find(group, name)
        where = f"{group.file.filename}: {group.name.rstrip('/')}/{name.lstrip('/')}"
        if not isinstance(dataset, library().Dataset) or dataset.shape is None:
            raise ValueError(f"{where} is not a dataset")
        super().__init__(dataset.shape, dataset.dtype, axes or text(dataset.attrs.get("axes")) or default, where)
        self.files = tuple(dict.fromkeys([*_check_stored(dataset), Path(group.file.filename).absolute()]))
        self.name = dataset.name
        if dataset.chunks:
            self.grain = self.arrange(dataset.chunks)[1:3]

    def select(self, index: tuple[slice, ...]) -> NDArray[Any]:
        with opened(self.files[0]) as root:
            return root[self.name][index]

    def read_into(self, out: NDArray[Any], frames: slice, rows: slice) -> None:
        if self.places != [1, 2, 3] or not out.size or out.dtype != self.dtype:
            return super().read_into(out, frames, rows)
        with opened(self.files[0]) as root:
            root[self.name].read_direct(out[0], np.s_[frames, rows])


def angles(dataset: h5py.Dataset | None, unit: str | None) -> Floats | None:
    if dataset is None:
        return None
    where = f"{dataset.file.filename}: {dataset.name}"
    if not isinstance(dataset, library().Dataset) or dataset.dtype.kind not in "iuf" or dataset.size > 10**7:
        raise ValueError(f"{where}: expected a list of angles")
    _check_stored(dataset)
    return as_radians(np.ravel(dataset[()]), unit or text(dataset.attrs.get("units", dataset.attrs.get("unit"))), where)


def list_stacks(root: h5py.File) -> list[str]:
    """The path and shape of each dataset that could be frames."""
    nodes: dict[str, Any] = {}
    root.visititems(nodes.__setitem__)
    return [f"/{name} {node.shape}" for name, node in nodes.items() if getattr(node, "ndim", 0) > 2]


def small_items(group: h5py.Group, prefix: str) -> dict[str, Any]:
    """The strings and short arrays below a group, by path. An attribute's key is "path@name"."""
    items: dict[str, Any] = {}

    def keep(key: str, value: Any) -> None:
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            items[key] = value
        elif array.dtype.kind in "SU" or (array.size and isinstance(array.flat[0], bytes | str)):
            items[key] = text(value) if array.size == 1 else [text(item) for item in array.flat]

    def visit(name: str, node: Any) -> None:
        if isinstance(node, library().Dataset) and node.shape is not None and node.size <= _SMALL and node.ndim < 3:
            keep(prefix + name, node[()])
            for attribute, value in node.attrs.items() if prefix + name in items else ():
                keep(f"{prefix}{name}@{attribute}", value)

    group.visititems(visit)
    return items
