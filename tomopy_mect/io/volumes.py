"""Stacks of frames that are read on demand, and ways to rearrange them. All can be sent to other machines."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

ALL = slice(None)


class Volume(abc.ABC):
    """`(channels, frames, y, x)`."""

    shape: tuple[int, int, int, int]
    dtype: np.dtype[Any]
    grain: tuple[int, int] = (1, 1)
    """How many frames and rows the file stores as one piece."""
    overhead: float = 1.0
    """The memory that reading takes, relative to what it returns."""
    files: tuple[Path, ...] = ()

    @abc.abstractmethod
    def read(self, frames: slice = ALL, rows: slice = ALL) -> NDArray[Any]:
        """For slices with positive steps."""

    def read_into(self, out: NDArray[Any], frames: slice, rows: slice) -> None:
        out[:] = self.read(frames, rows)

    def each_frame(self, rows: slice = ALL) -> Iterator[NDArray[Any]]:
        return (self.read(slice(i, i + 1), rows)[:, 0] for i in range(self.shape[1]))

    def allocate(self, frames: slice, rows: slice) -> NDArray[Any]:
        channels, count, height, width = self.shape
        return np.empty((channels, len(range(count)[frames]), len(range(height)[rows]), width), self.dtype)

    def inherit(self, *parts: Volume) -> None:
        self.dtype = np.result_type(*(part.dtype for part in parts))
        self.grain = parts[0].grain
        self.overhead = 1 + max(part.overhead for part in parts)
        self.files = tuple(dict.fromkeys(file for part in parts for file in part.files))


def parse_axes(axes: str | None, ndim: int, where: str) -> list[int]:
    """For each axis of an array, its place in (channel, frame, y, x), from names like "theta:energy:y:x"."""
    if axes is None:
        if ndim not in (2, 3):
            raise ValueError(f"{where} has {ndim} dimensions and does not name them: pass axes, like 'theta:bin:y:x'")
        return [1, 2, 3][-ndim:]
    names = [name.strip().lower() for name in axes.replace(",", ":").split(":")]
    frames = ("theta", "angle", "rotation", "omega", "frame", "image", "proj")
    places = [{"y": 2, "x": 3}.get(name, 1 if name.startswith(frames) else 0) for name in names]
    if len(places) != ndim or len(set(places)) < ndim or 3 not in places:
        raise ValueError(f"{where}: expected axes to name its {ndim} dimensions, like 'theta:bin:y:x', got {axes!r}")
    return places


class Permuted(Volume):
    """An array whose axes come in any order, and may lack some."""

    def __init__(self, shape: Sequence[int], dtype: np.dtype[Any], axes: str | None, where: str) -> None:
        if dtype.kind not in "iuf" or not all(shape):
            raise ValueError(f"{where}: expected frames of numbers, got {dtype} of shape {tuple(shape)}")
        self.places = parse_axes(axes, len(shape), where)
        self.dtype = dtype.newbyteorder("=")
        self.shape = self.arrange(shape)

    def arrange(self, sizes: Sequence[int]) -> Any:
        return tuple(int(sizes[self.places.index(place)]) if place in self.places else 1 for place in range(4))

    @abc.abstractmethod
    def select(self, index: tuple[slice, ...]) -> NDArray[Any]: ...

    def read(self, frames: slice = ALL, rows: slice = ALL) -> NDArray[Any]:
        wanted = ALL, frames, rows, ALL
        block = self.select(tuple(wanted[place] for place in self.places)).transpose(np.argsort(self.places))
        index = tuple(ALL if place in self.places else None for place in range(4))
        rest = tuple(ALL if place in self.places else wanted[place] for place in range(4))
        return block[index][rest].astype(self.dtype, copy=False)


class InMemory(Permuted):
    def __init__(self, array: NDArray[Any], axes: str | None = "bin:theta:y:x", where: str = "the array") -> None:
        super().__init__(array.shape, array.dtype, axes, where)
        self.array = array

    def select(self, index: tuple[slice, ...]) -> NDArray[Any]:
        return self.array[index]


class Npy(Permuted):
    def __init__(self, path: Path, axes: str | None) -> None:
        self.files = (path.absolute(),)
        array = self._mapped()
        super().__init__(array.shape, array.dtype, axes or ("bin:theta:y:x" if array.ndim == 4 else None), str(path))
        self.overhead = 2.0

    def _mapped(self) -> NDArray[Any]:
        try:
            return np.lib.format.open_memmap(self.files[0], mode="r")
        except Exception as error:  # A damaged header fails as Python source does, in many ways.
            raise ValueError(f"{self.files[0]} is truncated, or not a .npy array of numbers: {error}") from None

    def select(self, index: tuple[slice, ...]) -> NDArray[Any]:
        return np.array(self._mapped()[index])


class Bins(Volume):
    """Several volumes as the channels of one."""

    def __init__(self, parts: Sequence[Volume], what: str) -> None:
        for i, part in enumerate(parts):
            if part.shape[1:] != parts[0].shape[1:]:
                raise ValueError(
                    f"the bins' {what} differ in shape: bin 0 has {parts[0].shape[1:]}, and bin {i} "
                    f"({', '.join(map(str, part.files[:1]))}) has {part.shape[1:]}"
                )
        self.parts = parts
        self.shape = (sum(part.shape[0] for part in parts), *parts[0].shape[1:])
        self.inherit(*parts)

    def read(self, frames: slice = ALL, rows: slice = ALL) -> NDArray[Any]:
        out = self.allocate(frames, rows)
        start = 0
        for part in self.parts:
            part.read_into(out[start : (start := start + part.shape[0])], frames, rows)
        return out


class Series(Volume):
    """Several volumes, one after another in time."""

    def __init__(self, parts: Sequence[Volume]) -> None:
        channels, _, *pixels = parts[0].shape
        for part in parts:
            if (part.shape[0], *part.shape[2:]) != (channels, *pixels):
                raise ValueError(f"{part.files[-1]} has frames {part.shape[2:]}, and those before it {tuple(pixels)}")
        self.parts = parts
        self.ends = np.cumsum([part.shape[1] for part in parts])
        self.shape = (channels, int(self.ends[-1]), *parts[0].shape[2:])
        self.inherit(*parts)

    def read(self, frames: slice = ALL, rows: slice = ALL) -> NDArray[Any]:
        out = self.allocate(frames, rows)
        wanted = np.arange(self.shape[1])[frames]
        owners = np.searchsorted(self.ends, wanted, side="right")
        for owner in np.unique(owners):
            part = self.parts[owner]
            own = wanted[owners == owner] - self.ends[owner] + self.parts[owner].shape[1]
            out[:, owners == owner] = part.read(slice(own[0], own[-1] + 1, frames.step), rows)
        return out


class Rearranged(Permuted):
    """A series of images whose axes are others than frames, rows and columns."""

    def __init__(self, images: Volume, axes: str) -> None:
        self.images = images
        shape = images.shape if images.shape[0] > 1 else images.shape[1:]
        super().__init__(shape, images.dtype, axes, str(images.files[0].parent))
        self.inherit(images)
        self.grain = self.arrange((1, *images.grain, images.shape[3])[-len(shape) :])[1:3]

    def select(self, index: tuple[slice, ...]) -> NDArray[Any]:
        block = self.images.read(*index[-3:-1])[..., index[-1]]
        return block[index[0] if len(index) > 3 else 0]


class Picked(Volume):
    """Some frames and channels of a volume, in any order."""

    def __init__(self, whole: Volume, frames: Any = ALL, channels: Any = ALL) -> None:
        self.whole = whole
        self.channels = np.arange(whole.shape[0])[channels]
        self.frames = np.arange(whole.shape[1])[frames]
        self.shape = (len(self.channels), len(self.frames), *whole.shape[2:])
        self.inherit(whole)
        self.overhead *= whole.shape[0] / len(self.channels)

    def read(self, frames: slice = ALL, rows: slice = ALL) -> NDArray[Any]:
        out = self.allocate(frames, rows)
        wanted = self.frames[frames]
        for run in np.split(np.arange(len(wanted)), np.flatnonzero(np.diff(wanted) != 1) + 1) if len(wanted) else ():
            out[:, run[0] : run[-1] + 1] = self.whole.read(slice(wanted[run[0]], wanted[run[-1]] + 1), rows)[
                self.channels
            ]
        return out


class Summed(Volume):
    """Ranges of channels summed into bins. A sum that holds a bad-pixel mark is marked itself."""

    def __init__(self, whole: Volume, ranges: Sequence[tuple[int, int]], saturation: Any = None) -> None:
        if not ranges or not all(len(pair) == 2 and 0 <= pair[0] < pair[1] <= whole.shape[0] for pair in ranges):
            raise ValueError(f"expected channels as (start, stop) ranges within 0 to {whole.shape[0]}, got {ranges}")
        self.whole = whole
        self.ranges = ranges
        self.saturation = saturation
        self.shape = (len(ranges), *whole.shape[1:])
        self.inherit(whole)
        self.overhead *= whole.shape[0] / len(ranges)
        if whole.dtype.kind != "f":
            self.dtype = np.dtype(f"{whole.dtype.kind}{4 if whole.dtype.itemsize <= 2 else 8}")
        self.dtype = np.promote_types(self.dtype, np.float32) if whole.dtype.kind == "f" else self.dtype

    def read(self, frames: slice = ALL, rows: slice = ALL) -> NDArray[Any]:
        out = self.allocate(frames, rows)
        block = self.whole.read(frames, rows)
        bad = is_marked(block, self.saturation)
        for total, (start, stop) in zip(out, self.ranges, strict=True):
            total[:] = 0
            for channel in block[start:stop]:
                total += channel
            total[bad[start:stop].any(axis=0)] = mark_of(self.dtype)
        return out


class Resampled(Volume):
    """Frames interpolated at other angles, as float32. A bad-pixel mark becomes NaN."""

    def __init__(self, whole: Volume, neighbours: NDArray[np.intp], weights: NDArray[Any], saturation: Any) -> None:
        self.saturation = saturation
        self.sides = [Picked(whole, side) for side in neighbours]
        self.weights = weights.astype(np.float32)
        self.shape = self.sides[0].shape
        self.inherit(*self.sides)
        self.dtype = np.dtype(np.float32)

    def read(self, frames: slice = ALL, rows: slice = ALL) -> NDArray[Any]:
        out = np.zeros_like(self.allocate(frames, rows))
        for side, weights in zip(self.sides, self.weights[:, frames, None, None], strict=True):
            block = side.read(frames, rows)
            out += weights * np.where(weights > 0, np.where(is_marked(block, self.saturation), np.nan, block), 0)
        return out


def mark_of(dtype: np.dtype[Any]) -> float:
    """The value of a bad pixel."""
    return np.nan if dtype.kind == "f" else np.iinfo(dtype).max


def is_marked(block: NDArray[Any], saturation: Any = None) -> NDArray[np.bool_]:
    """Whether values are marked as bad, or are above their channel's saturation."""
    bad = np.zeros(block.shape, bool) if saturation is None else (saturation < block.T).T
    if block.dtype.kind == "f":
        return bad
    bad |= block >= np.iinfo(block.dtype).max - 1
    return bad if block.dtype.kind == "u" else bad | (block == -1) | (block == -2)
