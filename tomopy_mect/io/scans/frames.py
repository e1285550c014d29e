"""Files that hold frames and little else: TIFF, raw, EDF, CBF, Merlin's and Zeiss's."""

import contextlib
import importlib
import math
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..files import TIFF_SUFFIXES, existing
from ..volumes import Bins, InMemory, Permuted, Picked
from .contents import StoredScan
from .planes import Planes, failing_as
from .tiff import Stack

_RAW = (".raw", ".bin", ".img", ".dat")
_ZEISS_TYPES = {5: "<u2", 10: "<f4"}
# Zeiss keeps so many frames in one storage.
_ZEISS_FRAMES = 100
# In a Merlin frame's header: its shutter time, its counter, and the first of its thresholds.
_SHUTTER, _COUNTER, _THRESHOLDS = 10, 11, 14


class Hints(NamedTuple):
    """What the user says of such files. `read_scan` describes each field."""

    axes: str | None = None
    shape: Sequence[int] | None = None
    dtype: Any = None
    header: int = 0

    @property
    def suffixes(self) -> list[tuple[str, ...]]:
        """Those of each format that a folder may hold, the likeliest first."""
        known = [TIFF_SUFFIXES, (".edf",), (".cbf",), (".mib",), (".xrm",)]
        return [*known, _RAW] if self.shape is None else [*((suffix,) for suffix in _RAW), *known]

    def open(self, path: Path, *, alone: bool = True) -> StoredScan:
        """`alone`: it is no part of a series."""
        suffix = existing(path).suffix.lower()
        if suffix in TIFF_SUFFIXES:
            return StoredScan("TIFF", Stack(path, self.axes if alone else None, alone=alone))
        if suffix in (".edf", ".cbf"):
            return StoredScan(suffix[1:].upper(), _Fabio(path, self.axes if alone else None))
        if suffix == ".mib":
            return _merlin(path)
        if suffix in (".txrm", ".xrm"):
            with _compound_file(path) as file:
                return _zeiss(path, file)
        if self.shape is None or self.dtype is None:
            raise ValueError(
                f"{path} is not HDF5, TIFF, .npy or another known format, or it is unfinished. For raw frames, pass "
                "shape and dtype; for one of dxchange's formats, reader."
            )
        return StoredScan("raw frames", _Raw(path, self))


def _library(name: str, package: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(f"this format needs {package}, from the 'formats' extra: pip install {package}") from None


class _Raw(Permuted):
    def __init__(self, path: Path, hints: Hints) -> None:
        self.files = (path.absolute(),)
        self.header = hints.header
        try:
            self.stored = np.dtype(hints.dtype)
            shape = [operator.index(n) for n in hints.shape or ()]
        except TypeError:
            shape = []
        if len(shape) not in (2, 3, 4) or min(shape) < 1 or hints.header < 0 or not self.stored.itemsize:
            raise ValueError(f"expected shape like (y, x), dtype like '<u2' and header in bytes, got {hints[1:]}")
        size, piece = path.stat().st_size - hints.header, math.prod(shape) * self.stored.itemsize
        if size < piece or size % piece or (len(shape) > 2 and size > piece):
            raise ValueError(
                f"{path} has {size} bytes after a header of {hints.header}, and {tuple(shape)} of {self.stored} takes "
                f"{piece}: it is truncated, or shape, dtype or header is wrong"
            )
        self.whole = tuple([size // piece, *shape] if len(shape) == 2 else shape)
        super().__init__(self.whole, self.stored, hints.axes, str(path))
        self.overhead = 2.0

    def select(self, index: tuple[slice, ...]) -> NDArray[Any]:
        return np.array(np.memmap(self.files[0], self.stored, "r", self.header, self.whole)[index])


class _Fabio(Planes):
    def __init__(self, path: Path, axes: str | None) -> None:
        self.files = (path.absolute(),)
        with self._opened() as image:
            shape, dtype = (image.nframes, *image.data.shape), image.data.dtype
            if getattr(image, "incomplete_file", False):
                raise ValueError("its frames end beyond the file")
        super().__init__(shape, dtype, axes, str(path))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        """FabIO only logs a short frame or a wrong checksum, and goes on."""
        fabio = _library("fabio", "fabio")
        logs = [f"fabio.{name}" for name in ("edfimage", "cbfimage", "compression.compression")]
        with (
            failing_as(self.files[0], logs, "missing|incomplete|checksum|expected"),
            fabio.open(str(self.files[0])) as image,
        ):
            yield image

    def planes(self, numbers: Sequence[int]) -> Iterator[NDArray[Any]]:
        with self._opened() as image:
            yield from ((image.get_frame(int(n)) if n else image).data for n in numbers)


class _Merlin(Planes):
    def __init__(self, path: Path) -> None:
        self.files = (path.absolute(),)
        frames, headers = self._mapped()
        if frames.nbytes + headers.nbytes != path.stat().st_size:
            raise ValueError(f"{path} is truncated: it ends within a frame")
        super().__init__(frames.shape, frames.dtype, None, str(path))

    def _mapped(self) -> tuple[NDArray[Any], NDArray[Any]]:
        load = _library("rsciio.quantumdetector", "rosettasciio").load_mib_data
        with failing_as(self.files[0]):
            return load(str(self.files[0]), mmap_mode="r", return_headers=True)

    def headers(self) -> list[list[str]]:
        return [header.decode("ascii", "replace").split(",") for header in self._mapped()[1]]

    def planes(self, numbers: Sequence[int]) -> Iterator[NDArray[Any]]:
        frames, _ = self._mapped()
        return (frames[n] for n in numbers)


def _merlin(path: Path) -> StoredScan:
    """Each counter's frame follows that of the one before."""
    frames = _Merlin(path)
    with failing_as(path):
        headers = frames.headers()
        counters = np.array([int(header[_COUNTER]) for header in headers])
        own = [np.flatnonzero(counters == counter) for counter in np.unique(counters)]
        keV = np.array([float(headers[at[0]][_THRESHOLDS + counters[at[0]]]) for at in own])
        order = np.argsort(keV, kind="stable")
        proj = Bins([Picked(frames, own[i]) for i in order], "counters")
        seconds = np.array([[float(headers[n][_SHUTTER]) for n in own[i]] for i in order])
        bits = int(headers[0][-2])
    return StoredScan(
        "Merlin",
        proj,
        cumulative=True,
        thresholds=keV[order] if keV.all() else None,
        exposure=seconds if seconds.all() else None,
        saturation=np.full(len(own), 2.0**bits - 2) if bits > 1 else None,
    )


@contextlib.contextmanager
def _compound_file(path: Path) -> Iterator[Any]:
    olefile = _library("olefile", "olefile")
    with failing_as(path), olefile.OleFileIO(str(path), olefile.DEFECT_INCORRECT) as file:
        yield file


def _stream(file: Any, name: str, dtype: str, *, required: bool = False) -> NDArray[Any]:
    """Empty if the file lacks it."""
    return np.frombuffer(file.openstream(name).read() if required or file.exists(name) else b"", dtype)


class _Zeiss(Planes):
    def __init__(self, path: Path, file: Any) -> None:
        self.files = (path.absolute(),)
        count, height, width, kind = (
            int(_stream(file, f"ImageInfo/{name}", "<u4", required=True)[0])
            for name in ("NoOfImages", "ImageHeight", "ImageWidth", "DataType")
        )
        if kind not in _ZEISS_TYPES:
            raise ValueError(f"its frames are of Zeiss's type {kind}, and only 5 and 10 are known")
        self.stored = _ZEISS_TYPES[kind]
        super().__init__((count, height, width), np.dtype(self.stored), None, str(path))
        for n in (n for n in range(count) if not file.exists(self._name(n))):
            raise ValueError(f"frame {n} of {count} is missing")

    @staticmethod
    def _name(number: int) -> str:
        return f"ImageData{number // _ZEISS_FRAMES + 1}/Image{number + 1}"

    def planes(self, numbers: Sequence[int]) -> Iterator[NDArray[Any]]:
        with _compound_file(self.files[0]) as file:
            for n in numbers:
                yield _stream(file, self._name(n), self.stored, required=True).reshape(self.shape[2:])


def _zeiss(path: Path, file: Any) -> StoredScan:
    """Its pixel size is that at the axis, in µm, and its distances are in mm from the axis."""
    frames = _Zeiss(path, file)
    count = frames.shape[1]
    angles, seconds, size, source, detector = (
        _stream(file, f"ImageInfo/{name}", "<f4")[:count].astype(np.float64)
        for name in ("Angles", "ExpTimes", "PixelSize", "StoRADistance", "DtoRADistance")
    )
    stated: dict[str, Any] = {"exposure": seconds[None] if len(seconds) == count and seconds.all() else None}
    stated["pixel_size"] = 1e-4 * size[0] if size.any() else None
    if size.any() and source.any() and detector.any():
        near, far = abs(source[0]) / 10, (abs(source[0]) + abs(detector[0])) / 10
        stated |= {"pixel_size": 1e-4 * size[0] * far / near, "source_to_axis": near, "source_to_detector": far}
    flat = None
    if kinds := [_ZEISS_TYPES[kind] for kind in _stream(file, "ReferenceData/DataType", "<u4") if kind in _ZEISS_TYPES]:
        reference = _stream(file, "ReferenceData/Image", kinds[0])
        flat = InMemory(reference.reshape(1, 1, *frames.shape[2:])) if reference.size else None
    if flat and (time := _stream(file, "ReferenceData/ExpTime", "<f4")).any():
        stated["flat_exposure"] = float(time[0])
    return StoredScan("Zeiss", frames, flat, None, np.radians(angles) if len(angles) == count else None, **stated)
