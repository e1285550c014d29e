"""Apply a calibration to counts before they are solved, and check the results against its range."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Singles
from ..simd.arithmetic import at_least, at_most, exp2_single, fill, rough_log2
from ..simd.compiling import contiguous, inlined, kernel
from ..simd.lanes import PAIRED, SINGLES, Vector, full, load, sqrt, store, vector, where

# The polynomials' variables are held within this, where the slabs reach to ±1.
LIMIT = 1.5
# So many pixels' coefficients stay in the cache.
_TILE = 1024
# A count of zero stands as this transmission, and a correction is held below this power of 2.
_DARKEST = 1e-12
_LARGEST_CHANGE = 20.0


@contiguous
class Stage(NamedTuple):
    """x ← x + polynomial(x), for x = log₂ transmission."""

    projection: Singles  # (N, 1 + M): the variables, from 1 and x
    recipe: NDArray[np.int64]  # (T, 2): monomial t is an earlier one times a variable
    coefficients: Singles  # (M · T, P + PAIRED), the end repeating the start


@inlined
def _apply(n: int, stage: Stage, pixel: int, u: Vector, logs: Singles, changes: Singles, terms: Singles) -> None:
    count = len(stage.recipe)
    pixels = stage.coefficients.shape[1] - PAIRED
    column = pixel if pixels > 1 else 0
    for i in range(n):
        u[i] = full(u[i], stage.projection[i, 0])
    for m in range(len(logs)):
        x = load(logs, m, 0) + load(changes, m, 0)
        for i in range(n):
            u[i] += x * stage.projection[i, 1 + m]
    for i in range(n):
        u[i] = at_most(at_least(u[i], -LIMIT), LIMIT)
    for t in range(1, count):
        store(terms, t, 0, load(terms, stage.recipe[t, 0], 0) * u[stage.recipe[t, 1]])
    for m in range(len(logs)):
        change = load(changes, m, 0)
        for t in range(count):
            change += load(terms, t, 0) * load(stage.coefficients, m * count + t, column)
        store(changes, m, 0, change)


@kernel
def correct(
    bases: tuple, stages: tuple, counts: Singles, air: Singles, first: int, pixel: int, out: Singles, scratch: Singles
) -> None:
    """`scratch` is (2 M + T, SINGLES) of ones."""
    n = len(bases)
    bins, rays = counts.shape
    entries = air.shape[1] - PAIRED
    pixels = stages[0].coefficients.shape[1] - PAIRED
    logs = scratch[:bins]
    changes = scratch[bins : 2 * bins]
    terms = scratch[2 * bins :]
    zero = full(load(counts, 0, 0), 0.0)
    u = vector(bases, zero)
    fill(n, u, zero)
    # A tile of pixels through all frames, and then the next tile: its coefficients stay in the cache.
    period = pixels * -(-_TILE // pixels)
    for tile in range(0, min(period, rays), _TILE):
        for frame in range(0, rays - tile, period):
            for start in range(frame + tile, min(frame + min(tile + _TILE, period), rays), SINGLES):
                r = min(start, rays - SINGLES)
                entry = (first + r) % entries
                for m in range(bins):
                    store(logs, m, 0, rough_log2(at_least(load(counts, m, r) / load(air, m, entry), _DARKEST)))
                    store(changes, m, 0, zero)
                for stage in stages:
                    _apply(n, stage, (pixel + r) % pixels, u, logs, changes, terms)
                for m in range(bins):
                    change = at_least(at_most(load(changes, m, 0), _LARGEST_CHANGE), -_LARGEST_CHANGE)
                    store(out, m, r, load(counts, m, r) * exp2_single(change))


@kernel
def find_outside(bases: tuple, facets: Singles, sino: Singles, counts: Singles, out: NDArray[np.uint8]) -> None:
    """1 where normal·A > bound + noise / √counts, for any row (normal, bound, noise) of `facets`."""
    n = len(bases)
    bins, rays = counts.shape
    for start in range(0, rays, SINGLES):
        r = min(start, rays - SINGLES)
        total = load(counts, 0, r)
        for m in range(1, bins):
            total += load(counts, m, r)
        root = sqrt(at_least(total, 1.0))
        outside = full(total, 0.0)
        for facet in facets:
            excess = load(sino, 0, r) * facet[0] - facet[n]
            for i in range(1, n):
                excess += load(sino, i, r) * facet[i]
            outside = where(excess * root > facet[n + 1], 1.0, outside)
        store(out, 0, r, outside)
