"""Bring projections and fields into one arrangement: (channels, views, rows, columns)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import Bools, Floats, as_finite, as_real
from .readout import Readout

ALL = slice(None)

# Enough work to hide Python's overhead. What has to be converted first should also stay in the cache.
_BLOCK_VALUES = 3 << 21
_CONVERTED_VALUES = 1 << 21
_SMALLEST_BLOCK = 4096
# Several blocks for each thread even out those that hold slow rays.
_BLOCKS_PER_THREAD = 3


@runtime_checkable
class Frames(Protocol):
    """`(channels, frames, rows, columns)`, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def read(self, frames: slice, rows: slice) -> NDArray[Any]: ...


@dataclass(frozen=True, eq=False)
class HeldFrames:
    """`Frames` in memory: all of them, or the part from the frame and row `origin` on."""

    array: NDArray[Any]
    shape: tuple[int, ...]
    origin: tuple[int, int] = (0, 0)

    def read(self, frames: slice, rows: slice) -> NDArray[Any]:
        cuts = (range(length)[cut] for length, cut in zip(self.shape[1:3], (frames, rows), strict=True))
        own = (
            slice(cut.start - first, cut.stop - first, cut.step) for cut, first in zip(cuts, self.origin, strict=True)
        )
        return self.array[:, *own]


def held(array: NDArray[Any]) -> HeldFrames:
    return HeldFrames(array, array.shape)


class Block(NamedTuple):
    """A run of consecutive rays: whole frames, or part of one."""

    frames: slice
    pixels: slice
    first: int  # the number of its first ray


def find_bin_axis(shape: tuple[int, ...], bin_axis: int, readout: Readout) -> int:
    """`bin_axis`, checked and counted from the front."""
    if not -len(shape) <= bin_axis < len(shape):
        raise ValueError(f"expected proj with an axis {bin_axis} of {readout.bins} bins, got shape {shape}")
    if not readout.accepts(shape[bin_axis]):
        fits = [axis for axis, length in enumerate(shape) if readout.accepts(length)]
        hint = f" Its axis {fits[0]} has {shape[fits[0]]}: pass bin_axis={fits[0]}." if fits else ""
        raise ValueError(
            f"proj has {shape[bin_axis]} entries along bin_axis={bin_axis}, "
            f"but the system has {readout.bins} bins.{hint}"
        )
    return bin_axis % len(shape)


def as_field(values: ArrayLike, name: str, shape: tuple[int, ...], bin_axis: int) -> NDArray[Any]:
    """A flat, dark or air field as `(channels, frames, ...)`, whose other axes fit the pixels of `shape`.

    `shape` is that of proj with its bins first. A field may have its bins first, or where proj has them.
    """
    field = as_real(values, name)
    channels = shape[0]
    if name == "air_counts" and field.shape in ((), (1,)):
        field = np.full(channels, field.item())
    expected = ValueError(
        f"expected {name} of shape (M, frames, y, x), (M, y, x) or (M,), to go with {channels} channels "
        f"and rays of shape {shape[1:]}, got {field.shape}"
    )
    own_axis = bin_axis - (len(shape) - field.ndim)
    axes = [a for a in {0, own_axis} if 0 <= a < field.ndim and field.shape[a] == channels]
    if not axes or field.ndim > 4 or not field.size:
        raise expected
    if len(axes) > 1:
        # As many frames as bins. Frames are alike, and bins are not.
        axes.sort(key=lambda a: -np.ptp(np.median(np.moveaxis(field, a, 0).reshape(channels, -1), axis=1)))
    field = np.moveaxis(field, axes[0], 0)
    frames = field if field.ndim == 4 else field[:, None]
    if not fits(frames.shape[2:], shape[1:]):
        raise expected
    return frames


def fits(pixels: tuple[int, ...], rays: tuple[int, ...]) -> bool:
    """Whether `pixels` broadcasts against the last axes of `rays`."""
    return len(pixels) <= len(rays) and all(a in (1, b) for a, b in zip(pixels[::-1], rays[::-1], strict=False))


def as_detector(pixels: tuple[int, ...]) -> tuple[int, ...]:
    """No, one or two pixel axes as (rows, columns)."""
    return (1, 1, *pixels)[-2:]


def as_mask(mask: ArrayLike, given: tuple[int, ...], axis: int, pixel_axes: int) -> Bools:
    """A mask for proj of the shape `given`, in the one arrangement. Any of its axes may be 1."""
    shape = (given[axis], *given[:axis], *given[axis + 1 :])
    bad = np.asarray(mask).astype(bool, copy=False)
    if bad.shape == given:
        bad = np.moveaxis(bad, axis, 0)
    elif bad.ndim == 3 and len(shape) == 4:
        bad = bad[:, None]
    if not fits(bad.shape, shape):
        raise ValueError(f"expected mask of shape (y, x), (M, y, x) or {given}, got {np.shape(mask)}")
    bad = bad.reshape((1,) * (len(shape) - bad.ndim) + bad.shape)
    split = len(shape) - pixel_axes
    if math.prod(bad.shape[1:split]) != 1:
        bad = np.broadcast_to(bad, (len(bad), *shape[1:split], *bad.shape[split:]))
    return bad.reshape(len(bad), math.prod(bad.shape[1:split]), *as_detector(bad.shape[split:]))


def rows_of(field: NDArray[Any], rows: slice) -> NDArray[Any]:
    """These rows of `(..., y, x)`, unless it is the same for all."""
    return field if field.shape[-2] == 1 else field[..., rows, :]


def per_pixel(field: NDArray[Any], pixels: tuple[int, ...]) -> NDArray[Any]:
    """`(rows, ...)` as `(rows, P)` over these pixels, or as `(rows, 1)` if it is the same for all."""
    if field[0].size == 1:
        return field.reshape(len(field), 1)
    aligned = field.reshape(len(field), *(1,) * (len(pixels) + 1 - field.ndim), *field.shape[1:])
    return np.broadcast_to(aligned, (len(field), *pixels)).reshape(len(field), -1)


def blocks(data: NDArray[Any], ncore: int, *, plain: bool, whole_frames: bool) -> Iterator[Block]:
    """Of `(channels, frames, pixels)`. `plain` says that float32 data goes to the kernels as it is."""
    channels, frames, pixels = data.shape
    if not data.size:
        return
    values = _BLOCK_VALUES if plain and data.dtype == np.float32 else _CONVERTED_VALUES
    rays = max(_SMALLEST_BLOCK, min(values // channels, frames * pixels // (_BLOCKS_PER_THREAD * ncore)))
    frame_step = max(1, rays // pixels)
    pixel_step = pixels if whole_frames else math.ceil(pixels / math.ceil(pixels / rays))
    for frame in range(0, frames, frame_step):
        for pixel in range(0, pixels, pixel_step):
            yield Block(slice(frame, frame + frame_step), slice(pixel, pixel + pixel_step), frame * pixels + pixel)


def as_table(given: ArrayLike, name: str, channels: int, count: int, what: str) -> Floats:
    """Positive numbers such as exposures: `(channels, count)`, or `(channels, 1)` if they are steady."""
    values = as_finite(given, name)
    if values.ndim == 1 and len(values) == channels == count > 1 and np.ptp(values):
        raise ValueError(
            f"{name} may be of the {count} bins or of the {count} {what}: pass shape (M, 1) or (1, {count})"
        )
    table = values[:, None] if values.shape == (channels,) else np.atleast_2d(values)
    if table.ndim > 2 or not fits(table.shape, (channels, count)):
        raise ValueError(
            f"expected one {name}, one for each of the {channels} bins or the {count} {what}, "
            f"or shape {(channels, count)}, got shape {values.shape}"
        )
    if (table <= 0).any():
        raise ValueError(f"expected a positive number for {name}, got {table.min():g}")
    table = table if (table != table[:, :1]).any() else table[:, :1]
    return np.broadcast_to(table, (channels, table.shape[1]))
