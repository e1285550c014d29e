"""Bring projections and fields into one arrangement: (channels, frames, pixels)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import Floats, as_real
from .readout import Readout

# Enough work to hide Python's overhead. What has to be converted first should also stay in the cache.
_BLOCK_VALUES, _CONVERTED_VALUES = 3 << 21, 1 << 21
_SMALLEST_BLOCK = 4096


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
    field, channels = as_real(values, name), shape[0]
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


def blocks(data: NDArray[Any], ncore: int) -> Iterator[tuple[slice, slice]]:
    """Runs of consecutive rays, as slices of frames and pixels: whole frames, or parts of one."""
    channels, frames, pixels = data.shape
    values = _BLOCK_VALUES if data.dtype == np.float32 else _CONVERTED_VALUES
    rays = max(_SMALLEST_BLOCK, min(values // channels, frames * pixels // (3 * ncore)))
    frame_step, pixel_step = max(1, rays // pixels), math.ceil(pixels / math.ceil(pixels / rays))
    for frame in range(0, frames, frame_step):
        for pixel in range(0, pixels, pixel_step):
            yield slice(frame, frame + frame_step), slice(pixel, pixel + pixel_step)
