"""Arrays as the kernels want them: a column for each ray, in whole groups."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Indices, Singles
from .lanes import DOUBLES, PAIRED, SINGLES


def wrapped(field: NDArray[Any]) -> Singles:
    """`(rows, P)` in float32 with its start repeated, so that a group of rays can begin at any pixel."""
    whole = np.empty((len(field), field.shape[1] + PAIRED), np.float32)
    whole[:, :-PAIRED] = field
    whole[:, -PAIRED:] = field[:, np.arange(PAIRED) % field.shape[1]]
    return whole


def wrapping(index: Indices) -> Indices:
    """`index` with its start repeated, to take a `wrapped` field with."""
    return np.concatenate([index, np.resize(index[:PAIRED], PAIRED)])


def one_group(values: NDArray[Any]) -> NDArray[Any]:
    """`(rows, R)` with contiguous rows, and padded if there are fewer rays than a float32 kernel takes at once."""
    if values.shape[1] < PAIRED:
        return values.take(np.arange(PAIRED), axis=1, mode="clip")
    return values if values.strides[1] == values.itemsize else np.ascontiguousarray(values)


def whole_groups(index: Indices) -> Indices:
    """`index` with its last entry repeated to fill the last group of a float64 kernel."""
    return np.concatenate([index, np.repeat(index[-1:], -len(index) % DOUBLES)])


def columns(values: NDArray[Any], index: Indices) -> NDArray[Any]:
    """`values[:, index]` in C order. NumPy's `take` would first copy a strided array whole."""
    if values.strides[1] != values.itemsize:
        return np.array([row[index] for row in values])
    chosen = np.empty((len(values), len(index)), values.dtype)
    for row, own in zip(values, chosen, strict=True):
        # Without its test of each index, `take` waits for many lines of the cache at once.
        row.take(index, out=own, mode="wrap")
    return chosen


def aligned(shape: tuple[int, ...], width: int = SINGLES, dtype: type = np.float32) -> NDArray[Any]:
    """Room for so many groups, none of which straddles a line of the cache."""
    size = math.prod(shape) * width
    room: NDArray[Any] = np.empty(size + width, dtype)
    start = -room.ctypes.data // room.itemsize % width
    return room[start : start + size].reshape(*shape, width)
