"""One TIFF file: a frame, a stack, or a hyperstack from ImageJ or OME."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..files import existing
from .planes import Planes, failing_as

# ImageJ stores signed 16-bit data as unsigned, with this offset.
_SIGNED = -32768


@contextlib.contextmanager
def _opened(path: Path, **options: Any) -> Iterator[Any]:
    """tifffile only logs a broken chain of pages, and goes on with those before the break."""
    import tifffile

    damage = "page|corrupt|failed to re|missing|truncated"
    with failing_as(path, ["tifffile"], damage), tifffile.TiffFile(existing(path), **options) as file:
        yield file


class Stack(Planes):
    """`alone`: it is no part of a series, so the files that its OME description names belong to it."""

    def __init__(self, path: Path, axes: str | None = None, *, alone: bool = True) -> None:
        path = path.absolute()
        with _opened(path, **({} if alone else {"is_ome": False})) as file:
            series, page = file.series[0], file.pages.first
            if page.shaped[-1] > 1 or series.dtype.kind not in "iuf":
                raise ValueError(f"it has axes {series.axes} and shape {series.shape}")
            stacked = {i: axis for i, axis in enumerate(series.axes) if series.shape[i] > 1 and axis not in "YX"}
            sizes = [series.shape[i] for i in stacked]
            pages = list(series.pages) if file.is_ome else []
            if len(file.series) > 1:  # A file that was written a frame at a time has a series for each.
                stacked, sizes, pages = {}, [len(file.pages)], []
            if None in pages:
                raise ValueError("some of its planes are missing")
            self.pages = [(existing(own.parent.filehandle.path), own.index) for own in pages]
            # dxchange writes three frames as the planes of one RGB page.
            self.paged = bool(pages) or len(file.pages) == math.prod(sizes)
            self.offset = series.dataoffset if len(file.series) == 1 and len(dict(self.pages)) < 2 else None
            self.stored = np.dtype(series.dtype).newbyteorder(file.byteorder)
            if self.offset and self.offset + series.nbytes > path.stat().st_size:
                raise ValueError("its frames end beyond the file")
            scale = file.imagej_metadata or {}
            self.signed = series.dtype == np.uint16 and (scale.get("c0"), scale.get("c1")) == (_SIGNED, 1)
            plane = zip("YX", page.shaped[2:4], strict=True)
            shape = (
                *(sizes or [1]),
                *(series.shape[series.axes.index(a)] if a in series.axes else n for a, n in plane),
            )
        if axes is None and len(stacked) == 2 and "C" in stacked.values():
            axes = ":".join([*("bin" if axis == "C" else "theta" for axis in stacked.values()), "y", "x"])
        if axes is not None and shape[0] == 1 and axes.replace(",", ":").count(":") == 1:
            shape = shape[1:]
        self.files = tuple(dict.fromkeys([path, *dict(self.pages)]))
        super().__init__(shape, np.dtype(np.int16) if self.signed else self.stored, axes, str(path))
        if self.offset:
            self.grain = (1, 1)

    def planes(self, numbers: Sequence[int]) -> Iterator[NDArray[Any]]:
        stored = self._stored(numbers)
        return (plane.astype(np.int32) + _SIGNED for plane in stored) if self.signed else stored

    def _stored(self, numbers: Sequence[int]) -> Iterator[NDArray[Any]]:
        shape = self.whole[-2:]
        if self.offset:
            size = math.prod(shape) * self.stored.itemsize
            yield from (np.memmap(self.files[0], self.stored, "r", self.offset + n * size, shape) for n in numbers)
            return
        places = [self.pages[n] if self.pages else (self.files[0], n) for n in numbers]
        for path, own in itertools.groupby(places, key=lambda place: place[0]):
            with _opened(path, is_ome=False) as file:
                yield from (file.pages[n].asarray() if self.paged else file.asarray()[n] for _, n in own)
