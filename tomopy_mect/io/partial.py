"""An output that is filled chunk by chunk, by any process, and survives a kill.

Its structure is written first, with every array at a fixed place. Chunks are then plain writes at known offsets,
which need no library and cannot corrupt the structure. Until the last is in, the output has another name. A journal
beside it lists the finished chunks with their checksums.
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import sys
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .files import FORMAT_VERSION

_JOURNAL_START = b'\n{"format_version"'


class Slot(NamedTuple):
    """A contiguous 3-D array."""

    offset: int
    shape: tuple[int, int, int]
    dtype: str
    file: str = ""
    """Its name, if the output is a folder."""


class Form(Protocol):
    """A format of outputs. `staged` is the unfinished file or folder."""

    def check(self, output: Path, inputs: list[Path], *, overwrite: bool, started: bool) -> None:
        """Raise if publishing would lose something. `started`: a run has finished chunks for this output."""

    def lay_out(self, staged: Path, run: str) -> list[Slot]:
        """Write all but the large arrays, and return those."""

    def publish(self, staged: Path, output: Path) -> None:
        """It is called again if a kill has cut it short."""

    def finished_run(self, output: Path) -> str | None:
        """The digest of the run that made a finished output."""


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

    def _runs(
        self, block: Block, arrays: Sequence[NDArray[Any]], mode: str
    ) -> Generator[tuple[Any, NDArray[Any]], None, None]:
        """Each contiguous piece, with its file open at its place."""
        for slot, array in zip(self.slots[slice(*block.slots)], arrays, strict=True):
            _, height, width = slot.shape
            row_bytes = width * array.itemsize
            with (self.path / slot.file).open(mode) as file:
                for i, run in enumerate([array] if array.shape[1] == height else array):
                    file.seek(slot.offset + ((block.planes[0] + i) * height + block.rows[0]) * row_bytes)
                    yield file, run

    def _empty(self, block: Block) -> Iterator[tuple[tuple[int, int, int], str]]:
        for slot in self.slots[slice(*block.slots)]:
            yield (len(range(*block.planes)), len(range(*block.rows)), slot.shape[2]), slot.dtype

    def write(self, block: Block, arrays: Sequence[NDArray[Any]]) -> int:
        """Returns the block's checksum."""
        arrays = [
            np.ascontiguousarray(a, dtype).reshape(shape)
            for a, (shape, dtype) in zip(arrays, self._empty(block), strict=True)
        ]
        with contextlib.closing(self._runs(block, arrays, "r+b")) as runs:
            for file, run in runs:
                file.write(run.data)
        return _checksum(arrays)

    def checksum(self, block: Block) -> int:
        """Of what the file holds now."""
        arrays = [np.zeros(shape, dtype) for shape, dtype in self._empty(block)]
        for file, run in self._runs(block, arrays, "rb"):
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
    """An unfinished output, held by this process alone."""

    def __init__(self, journal: IO[bytes]) -> None:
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
        path = Path(self._journal.name).with_suffix(f".{self.header['run'][:8]}.partial")
        slots = (Slot(offset, tuple(shape), *rest) for offset, shape, *rest in self.header.get("slots", ()))
        return Target(path, tuple(slots))

    @property
    def is_whole(self) -> bool:
        """Whether nothing is left but to publish it."""
        return bool(self.header.get("whole"))

    def discard(self) -> None:
        if self.header and (staged := self.target.path).exists():
            shutil.rmtree(staged) if staged.is_dir() else staged.unlink()
        self._journal.truncate(0)
        self.header = {}
        self.entries = {}

    def start(self, run: str, form: Form, **header: Any) -> None:
        self.discard()
        self.header = {"format_version": FORMAT_VERSION, "run": run, **header}
        self._append(self.header)
        self.header["slots"] = form.lay_out(self.target.path, run)
        self._append(self.header)

    def record(self, chunk: int, **entry: Any) -> None:
        self.entries[chunk] = {"chunk": chunk, **entry}
        self._append(self.entries[chunk])

    def finish(self, form: Form, output: Path) -> None:
        if not self.is_whole:
            for name in {slot.file for slot in self.target.slots}:
                with (self.target.path / name).open("r+b") as file:
                    os.fsync(file.fileno())
            self.header["whole"] = True
            self._append(self.header)
        form.publish(self.target.path, output)
        self.discard()

    def _append(self, entry: dict[str, Any]) -> None:
        line = b"\n" + json.dumps(entry).encode()
        while line:
            line = line[self._journal.write(line) :]


def journal_of(output: Path) -> Path:
    """Beside the output, or within a folder that is there already and may be a disk of its own."""
    real = output.resolve()
    beside = real.parent / f"{real.name}.progress"
    return real / ".tomopy_mect.progress" if real.is_dir() and not beside.exists() else beside


@contextlib.contextmanager
def claim(output: Path) -> Iterator[Partial]:
    """Lock `output` against other runs. What holds no finished chunk is cleared away afterwards."""
    path = journal_of(output)
    with path.open("a+b", buffering=0) as journal:
        # The holder before us may have removed the file between our opening and our locking it.
        if not _lock(journal) or not path.exists() or not os.path.samestat(path.stat(), os.fstat(journal.fileno())):
            raise FileExistsError(f"another run is writing {output}")
        journal.seek(0)
        if not _JOURNAL_START.startswith(journal.read(len(_JOURNAL_START)).partition(b"\0")[0]):
            raise FileExistsError(f"{path} is not ours, and is in the way of the output's journal: move it")
        partial = Partial(journal)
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
