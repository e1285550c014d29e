"""Opening HDF5 files and following their links, with errors that name the cause."""

from __future__ import annotations

import contextlib
import io
import os
import signal
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

import numpy as np

from .._findings import warn
from .files import check_version, existing

if TYPE_CHECKING:
    import h5py

SUFFIXES = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")
SIGNATURE = b"\x89HDF\r\n\x1a\n"
MOST_LINKS = 16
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
    with _naming(path), library().File(existing(path), "r") as root:
        if "tomopy_mect" in root.attrs:
            check_version(root.attrs.get("format_version"), path)
        yield root


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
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


def find(group: h5py.Group, name: str, depth: int = 0) -> Any:
    """The object at `name`, or None. A link that leads nowhere is an error.

    The links are followed here, since the library would also look in the working directory, and name no file.
    """
    h5py = library()
    node = group.file if name.startswith("/") else group
    for part in (part for part in name.split("/") if part not in ("", ".")):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        here = f"{node.file.filename}: {node.name.rstrip('/')}/{part}"
        if depth > MOST_LINKS:
            raise ValueError(f"{here} links back to itself")
        if isinstance(link, h5py.ExternalLink):
            with _naming(path := locate(node.file, link.filename, here, "HDF5_EXT_PREFIX")):
                node = find(h5py.File(path, "r"), link.path, depth + 1)
            if node is None:
                raise ValueError(f"{here} links to {link.path} in {link.filename}, which does not hold it")
        elif (node := find(node, link.path, depth + 1) if isinstance(link, h5py.SoftLink) else node.get(part)) is None:
            raise ValueError(f"{here} is damaged, or links to something that is absent")
    return node


def locate(root: h5py.File, name: str, here: str, prefix_variable: str) -> Path:
    """A file that another names: as it is named, beside the other, or where the library's variable says."""
    own = Path(root.filename).absolute()
    if name == ".":
        return own
    # A file that was moved, or that Windows wrote, still names its old folder.
    stated = PureWindowsPath(name)
    relative = stated.name if stated.anchor else name
    prefixes = os.environ.get(prefix_variable, "").replace("${ORIGIN}", str(own.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), own.resolve().parent, own.parent]
    for path in [*([Path(name)] if stated.anchor else []), *(folder / relative for folder in folders)]:
        if path.is_file() and (relative == name or path == Path(name) or not path.samefile(own)):
            return existing(path).absolute()
    if not Path(name).is_file():
        raise FileNotFoundError(f"{here} needs the source file {name}, which is missing")
    warn([f"{own} needs the source file {name}, which is not beside it. That of the working directory is read."])
    return existing(name).absolute()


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
            if not (node.is_virtual or node.external):
                keep(prefix + name, node[()])
            for attribute, value in node.attrs.items() if prefix + name in items else ():
                keep(f"{prefix}{name}@{attribute}", value)

    group.visititems(visit)
    return items
