"""Bring projections and fields into one arrangement: (channels, frames, pixels)."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import Bools, Floats, as_real
from .readout import Readout

# Enough work to hide Python's overhead. What has to be converted first should also stay in the cache.
_BLOCK_VALUES = 3 << 21
_CONVERTED_VALUES = 1 << 21
_SMALLEST_BLOCK = 4096
# Several blocks for each thread even out those that hold slow rays.
_BLOCKS_PER_THREAD = 3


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


def as_field(values: ArrayLike, name: str, shape: tuple[int, ...], bin_axis: int, readout: Readout) -> Floats:
    """A flat, dark or air field as `(channels, ...)`, which broadcasts against the pixels of `shape`.

    `shape` is that of proj with its bins first. A field may have its bins first, or where proj has them.
    """
    field = as_real(values, name)
    channels = shape[0]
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
    mean = readout.mean_frame(field.swapaxes(0, 1) if field.ndim == 4 else [field])
    if not fits(mean.shape[1:], shape[1:]):
        raise expected
    return mean


def fits(pixels: tuple[int, ...], rays: tuple[int, ...]) -> bool:
    """Whether `pixels` broadcasts against the last axes of `rays`."""
    return len(pixels) <= len(rays) and all(a in (1, b) for a, b in zip(pixels[::-1], rays[::-1], strict=False))


def per_pixel(field: NDArray[Any], pixels: tuple[int, ...]) -> NDArray[Any]:
    """`(rows, ...)` as `(rows, P)` over these pixels, or as `(rows, 1)` if it is the same for all."""
    if field[0].size == 1:
        return field.reshape(len(field), 1)
    aligned = field.reshape(len(field), *(1,) * (len(pixels) + 1 - field.ndim), *field.shape[1:])
    return np.broadcast_to(aligned, (len(field), *pixels)).reshape(len(field), -1)


def arrange_mask(mask: Bools, shape: tuple[int, ...], pixels: tuple[int, ...]) -> Bools:
    """A mask that fits data of `shape`, as `(channels, frames, pixels)`."""
    # Spread over the pixels first, so that the frames need no copy.
    leading = (1,) * (len(shape) - mask.ndim) + mask.shape
    spread = np.broadcast_to(mask, leading[: len(shape) - len(pixels)] + pixels).copy()
    frames = math.prod(shape[1 : len(shape) - len(pixels)])
    return np.broadcast_to(spread, shape).reshape(shape[0], frames, math.prod(pixels))


def rows_of(field: Any, rows: slice, name: str) -> Any:
    """These detector rows of a field `(M, y, x)`, or of a mask, which may be `(y, x)`, if it has rows."""
    has_rows = np.ndim(field) > (1 if name == "mask" else 2) and np.shape(field)[-2] > 1
    return np.asarray(field)[..., rows, :] if has_rows else field


def blocks(data: NDArray[Any], ncore: int) -> Iterator[Block]:
    channels, frames, pixels = data.shape
    if not data.size:
        return
    values = _BLOCK_VALUES if data.dtype == np.float32 else _CONVERTED_VALUES
    rays = max(_SMALLEST_BLOCK, min(values // channels, frames * pixels // (_BLOCKS_PER_THREAD * ncore)))
    frame_step = max(1, rays // pixels)
    pixel_step = math.ceil(pixels / math.ceil(pixels / rays))
    for frame in range(0, frames, frame_step):
        for pixel in range(0, pixels, pixel_step):
            yield Block(slice(frame, frame + frame_step), slice(pixel, pixel + pixel_step), frame * pixels + pixel)
