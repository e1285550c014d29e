"""An HDF5 output that is filled chunk by chunk, by any process, and survives a kill.

Its structure is written first, with every dataset at a fixed place. Chunks are then plain writes at known
offsets, which need no HDF5 library and cannot corrupt the structure. Until the last is in, the file has
another name and no HDF5 signature. A journal beside it lists the finished chunks with their checksums.
"""

from __future__ import annotations

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import hdf5
from .files import FORMAT_VERSION

if TYPE_CHECKING:
    import h5py


class Slot(NamedTuple):
    """A contiguous 3-D dataset."""

    offset: int
    shape: tuple[int, int, int]
    dtype: str


class Block(NamedTuple):
    """Part of some datasets: these planes along the first axis, and these rows along the second."""

    slots: tuple[int, int]
    planes: tuple[int, int]
    rows: tuple[int, int]


@dataclass(frozen=True)
class Target:
    """What a worker needs to write its chunks."""

    path: Path
    slots: tuple[Slot, ...]

    def _runs(self, block: Block, arrays: Sequence[NDArray[Any]]) -> Iterator[tuple[int, NDArray[Any]]]:
        for slot, array in zip(self.slots[slice(*block.slots)], arrays, strict=True):
            _, height, width = slot.shape
            row_bytes = width * array.itemsize
            for i, run in enumerate([array] if array.shape[1] == height else array):
                yield slot.offset + ((block.planes[0] + i) * height + block.rows[0]) * row_bytes, run

    def _empty(self, block: Block) -> Iterator[tuple[tuple[int, int, int], str]]:
        for slot in self.slots[slice(*block.slots)]:
            yield (len(range(*block.planes)), len(range(*block.rows)), slot.shape[2]), slot.dtype

    def write(self, block: Block, arrays: Sequence[NDArray[Any]]) -> int:
        """Returns the block's checksum."""
        arrays = [
            np.ascontiguousarray(a, dtype).reshape(shape)
            for a, (shape, dtype) in zip(arrays, self._empty(block), strict=True)
        ]
        with self.path.open("r+b") as file:
            for offset, run in self._runs(block, arrays):
                file.seek(offset)
                file.write(run.data)
        return _checksum(arrays)

    def checksum(self, block: Block) -> int:
        """Of what the file holds now."""
        arrays = [np.zeros(shape, dtype) for shape, dtype in self._empty(block)]
        with self.path.open("rb") as file:
            for offset, run in self._runs(block, arrays):
                file.seek(offset)
                file.readinto(run.data.cast("B"))
        return _checksum(arrays)


def _checksum(arrays: Sequence[NDArray[Any]]) -> int:
    """A plain sum of words, at memory speed: it has only to notice pages that never reached the disk."""
    total = 0
    for array in arrays:
        raw = array.reshape(-1).view(np.uint8)
        whole = len(raw) // 8 * 8
        total += int(raw[:whole].view(np.uint64).sum()) + int(raw[whole:].sum())
    return total % 2**64


class Partial:
    """The unfinished form of `output`, held by this process alone."""

    def __init__(self, output: Path, journal: IO[bytes]) -> None:
        self.output = output
        self._journal = journal
        journal.seek(0)
        self.header: dict[str, Any] = {}
        self.entries: dict[int, dict[str, Any]] = {}
        for line in journal:
            with contextlib.suppress(ValueError, KeyError, TypeError):  # A kill may have cut a line short.
                entry = json.loads(line)
                if "run" in entry:
                    self.header = entry
                else:
                    self.entries[entry["chunk"]] = entry
        if not self.header or not self.target.path.exists():
            self.header = {}
            self.entries = {}

    @property
    def target(self) -> Target:
        # The run's digest is in the name, so that a worker left over from another run cannot write here.
        path = self.output.with_name(f"{self.output.name}.{self.header['run'][:8]}.partial")
        return Target(
            path, tuple(Slot(offset, tuple(shape), dtype) for offset, shape, dtype in self.header.get("slots", ()))
        )

    def discard(self) -> None:
        if self.header:
            self.target.path.unlink(missing_ok=True)
        self._journal.truncate(0)
        self.header = {}
        self.entries = {}

    def start(self, run: str, lay_out: Callable[[h5py.File], list[h5py.Dataset]], **header: Any) -> None:
        self.discard()
        self.header = {"format_version": FORMAT_VERSION, "run": run, **header}
        self._append(self.header)
        with hdf5.created(self.target.path) as root:
            root.attrs["run"] = run
            slots = [(dataset.id.get_offset(), dataset.shape, dataset.dtype.str) for dataset in lay_out(root)]
        self._sign(bytes(len(hdf5.SIGNATURE)))
        self.header["slots"] = slots
        self._append(self.header)

    def record(self, chunk: int, **entry: Any) -> None:
        self.entries[chunk] = {"chunk": chunk, **entry}
        self._append(self.entries[chunk])

    def finish(self) -> None:
        self._sign(hdf5.SIGNATURE)
        self.target.path.replace(self.output)
        self.discard()

    def _sign(self, signature: bytes) -> None:
        with self.target.path.open("r+b") as file:
            os.fsync(file.fileno())  # All that the signature vouches for is on disk before it.
            file.write(signature)

    def _append(self, entry: dict[str, Any]) -> None:
        self._journal.write(b"\n" + json.dumps(entry).encode())


def finished_run(output: Path) -> str | None:
    """The digest of the run that made a finished file."""
    with contextlib.suppress(ValueError, FileNotFoundError), hdf5.opened(output) as root:
        return hdf5.text(root.attrs.get("run"))
    return None


@contextlib.contextmanager
def claim(output: Path) -> Iterator[Partial]:
    """Lock `output` against other runs. What holds no finished chunk is cleared away afterwards."""
    path = output.with_name(output.name + ".progress")
    with path.open("a+b", buffering=0) as journal:
        # The holder before us may have removed the file between our opening and our locking it.
        if not _lock(journal) or not path.exists() or not os.path.samestat(path.stat(), os.fstat(journal.fileno())):
            raise FileExistsError(f"another run is writing {output}")
        partial = Partial(output.absolute(), journal)
        try:
            yield partial
        finally:
            if not partial.entries:
                partial.discard()
                with contextlib.suppress(PermissionError):  # Windows keeps a file that is open.
                    path.unlink()


def _lock(file: IO[bytes]) -> bool:
    """The system releases this lock however its holder ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        raise OSError(f"{file.name} cannot be locked ({error}): write to a file system that has locks") from None
    return True
