"""TIFF: stacks and folders."""

import contextlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..files import existing
from ..volumes import ALL, Series, Volume
from .contents import StoredScan

SUFFIXES = (".tif", ".tiff")
_FIELDS = {"flat": r"flat|white|(?<![a-z])(ff|ref|ob)(?![a-z])", "dark": r"dark|(?<![a-z])df(?![a-z])"}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile only logs a broken chain of pages, and goes on with those before the break."""
    import tifffile

    complaints: list[str] = []

    def listen(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(listen)
    try:
        with tifffile.TiffFile(existing(path)) as file:
            yield file
        for complaint in complaints:
            if re.search(r"page|corrupt|failed to re|missing|truncated", complaint, re.IGNORECASE):
                raise ValueError(complaint)
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # Each codec has its own.
        raise ValueError(f"{path} is truncated, damaged or no stack of grey frames: {error}") from None
    finally:
        logger.removeFilter(listen)


class Stack(Volume):
    """The frames of one file."""

    def __init__(self, path: Path) -> None:
        self.files = (path.absolute(),)
        with _opened(path) as file:
            series = file.series[0]
            page = file.pages.first
            height, width = (
                series.shape[series.axes.index(axis)] if axis in series.axes else n
                for axis, n in zip("YX", page.shaped[2:4], strict=True)
            )
            stacked = [n for n, axis in zip(series.shape, series.axes, strict=True) if n > 1 and axis not in "YX"]
            if len(stacked) > 1 or page.shaped[-1] > 1 or series.dtype.kind not in "iuf":
                raise ValueError(f"it has axes {series.axes} and shape {series.shape}")
            # A file that was written a frame at a time has a series for each.
            count = len(file.pages) if len(file.series) > 1 else series.size // (height * width)
            self.shape = (1, count, height, width)
            self.dtype = np.dtype(series.dtype)
            self.offset = series.dataoffset if len(file.series) == 1 else None
            self.stored = self.dtype.newbyteorder(file.byteorder)
            # dxchange writes three frames as the planes of one RGB page.
            self.paged = len(file.pages) == count
            if self.offset and self.offset + series.nbytes > path.stat().st_size:
                raise ValueError("its frames end beyond the file")
        self.grain = (1, 1 if self.offset else self.shape[2])

    def read(self, frames: slice = ALL, rows: slice = ALL) -> NDArray[Any]:
        out = self.allocate(frames, rows)
        wanted = zip(out[0], range(self.shape[1])[frames], strict=True)
        if self.offset:
            for frame, index in wanted:
                start = self.offset + index * self.shape[2] * self.shape[3] * self.dtype.itemsize
                frame[:] = np.memmap(self.files[0], self.stored, "r", start, self.shape[2:])[rows]
            return out
        with _opened(self.files[0]) as file:
            for frame, index in wanted:
                frame[:] = (file.pages[index].asarray() if self.paged else file.asarray()[index])[rows]
        return out


def natural_key(path: Path) -> list[Any]:
    return [int(part) if i % 2 else part.lower() for i, part in enumerate(re.split(r"(\d+)", path.name))]


def _listed(folder: Path) -> list[Path]:
    return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=natural_key)


def read(path: Path) -> list[StoredScan]:
    """A stack, a folder of frames with any flats and darks among them, or a folder of such folders."""
    if path.is_file():
        return [StoredScan("TIFF", Stack(path))]
    files = [file for file in _listed(path) if file.suffix.lower() in SUFFIXES]
    if files:
        return [_read_folder(files)]
    folders = [folder for folder in _listed(path) if folder.is_dir()]
    contents = [[file for file in _listed(folder) if file.suffix.lower() in SUFFIXES] for folder in folders]
    if not any(contents):
        raise ValueError(f"{path} holds no TIFF files, and no folders of them")
    if any(re.search("|".join(_FIELDS.values()), folder.name.lower()) for folder in folders):
        raise ValueError(f"{path} has folders of flats or darks: name the projections' folders, and pass flat and dark")
    return [_read_folder(files) for files in contents if files]


def _read_folder(files: list[Path]) -> StoredScan:
    fields = {name: [f for f in files if re.search(pattern, f.stem.lower())] for name, pattern in _FIELDS.items()}
    fields = {name: own if len(own) < len(files) else [] for name, own in fields.items()}
    frames = [file for file in files if not any(file in own for own in fields.values())]
    if not frames:
        raise ValueError(f"{files[0].parent} holds flats and darks, but no projections")
    _check_series(frames)
    flat, dark = (Series([Stack(file) for file in own]) if own else None for own in fields.values())
    return StoredScan("TIFF", Series([Stack(file) for file in frames]), flat, dark)


def _check_series(files: list[Path]) -> None:
    keys = [natural_key(file) for file in files]
    folder = files[0].parent
    for file, key in zip(files, keys, strict=True):
        if key[:-1:2] != keys[0][:-1:2]:
            raise ValueError(f"{folder} mixes series, such as {files[0].name} and {file.name}: keep one in a folder")
    counters = np.array([key[1::2] for key in keys], dtype=object).T
    varying = [counter for counter in counters if len(set(counter)) > 1]
    if not varying:
        return
    if len(set(varying[0])) < len(files):
        raise ValueError(f"{folder} mixes series: two numbers vary in its names. Keep one bin in a folder.")
    steps = np.diff(varying[0])
    for i in np.flatnonzero(steps != steps.min()):
        missing = varying[0][i] + steps.min()
        raise FileNotFoundError(f"{folder} has a gap: number {missing} is missing after {files[i].name}")
