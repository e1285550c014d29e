"""FDK's back-projection. The lanes run along z, where a line of voxels meets one column of each view."""

from typing import NamedTuple

import numpy as np

from .._checks import Floats, Singles
from ..simd.arithmetic import at_least, at_most
from ..simd.compiling import contiguous, inlined, kernel
from ..simd.lanes import SINGLES, Vector, fraction, load, pick, store

# Views have this many rows more than they need, which the last group may read.
SPARE_ROWS = 2 * SINGLES + 1
# Up to so many rows for each slice, a group's rows lie in two groups.
_STEEPEST = (2 * SINGLES - 4) / (SINGLES - 1)
# The lines of a square this wide meet few enough columns to keep them in the cache.
_TILE = 8


@contiguous
class Cone(NamedTuple):
    """Lengths are in voxels."""

    source_to_axis: float
    radius: float  # of the field of view
    center_row: float
    # At even steps of tan γ, from minus the second: the column, and the rows for each slice at the axis.
    table: Floats
    widest: float
    variances: bool  # whether the views hold those, so that the weights count squared


@contiguous
class Views(NamedTuple):
    filtered: Singles  # (views · columns, rows + SPARE_ROWS)
    directions: Floats  # (views, 2): cos β and sin β
    first_row: int


@contiguous
class Slab(NamedTuple):
    voxels: Singles  # (height · width, slices), in whole groups
    heights: Singles  # (1, slices): z
    width: int


@inlined
def _between(lower: Vector, upper: Vector, share: Vector, variances: bool) -> Vector:
    value = lower + share * (upper - lower)
    return value - share * (1.0 - share) * (lower + upper) if variances else value


@inlined
def _add_line(views: Views, slab: Slab, line: int, column: int, shares: tuple, cone: Cone, step: float) -> None:
    """From `column` and the next, by their `shares`. Slice z meets the row `center_row + step · z`."""
    filtered, first, center = views.filtered, views.first_row, cone.center_row
    last = first + filtered.shape[1] - SPARE_ROWS - 1
    left, right = np.float32(shares[0]), np.float32(shares[1])
    if step > _STEEPEST:
        for z in range(slab.heights.shape[1]):
            row = min(max(center + step * slab.heights[0, z], first), last)
            i = int(row) - first
            below = left * filtered[column, i] + right * filtered[column + 1, i]
            above = left * filtered[column, i + 1] + right * filtered[column + 1, i + 1]
            slab.voxels[line, z] += _between(below, above, row - int(row), cone.variances)
        return
    for k in range(0, slab.heights.shape[1], SINGLES):
        base = min(max(int(center + step * slab.heights[0, k]) - 1, first), last)
        rows = at_most(at_least(load(slab.heights, 0, k) * step + center, first), last) - base
        i = base - first
        low = load(filtered, column, i) * left + load(filtered, column + 1, i) * right
        high = load(filtered, column, i + SINGLES) * left + load(filtered, column + 1, i + SINGLES) * right
        lower, upper = pick(low, high, rows), pick(low, high, rows - fraction(rows) + 1.0)
        store(slab.voxels, line, k, load(slab.voxels, line, k) + _between(lower, upper, fraction(rows), cone.variances))


@inlined
def _add_view(cone: Cone, views: Views, slab: Slab, view: int, line: int, x: float, y: float) -> None:
    cos, sin = views.directions[view, 0], views.directions[view, 1]
    inverse = 1 / (cone.source_to_axis - x * sin + y * cos)
    place = ((x * cos + y * sin) * inverse + cone.widest) * ((len(cone.table) - 2) / (2 * cone.widest))
    entry = int(place)
    column = cone.table[entry, 0] + (place - entry) * (cone.table[entry + 1, 0] - cone.table[entry, 0])
    step = cone.table[entry, 1] + (place - entry) * (cone.table[entry + 1, 1] - cone.table[entry, 1])
    nearer = cone.source_to_axis * inverse
    weight = nearer**4 if cone.variances else nearer * nearer
    right = (column - int(column)) * weight
    start = view * (len(views.filtered) // len(views.directions))
    _add_line(views, slab, line, start + int(column), (weight - right, right), cone, step * nearer)


@kernel
def back_project(cone: Cone, views: Views, slab: Slab, start: int, stride: int) -> None:
    """Add the views to every `stride`-th band of tiles, from `start` on."""
    height = len(slab.voxels) // slab.width
    for top in range(start * _TILE, height, stride * _TILE):
        for side in range(0, slab.width, _TILE):
            for view in range(len(views.directions)):
                for i in range(top, min(top + _TILE, height)):
                    for j in range(side, min(side + _TILE, slab.width)):
                        x, y = j - (slab.width - 1) / 2, (height - 1) / 2 - i
                        if x * x + y * y <= cone.radius**2:
                            _add_view(cone, views, slab, view, i * slab.width + j, x, y)
