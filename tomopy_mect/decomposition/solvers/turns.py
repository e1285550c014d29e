"""Rays take turns in the lanes of a float64 kernel, so that none waits for a slow neighbour.

The kernel sees only the group at hand, which `relieve` fills from one table of all rays and empties into another.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..._checks import Floats, Indices
from ...simd.compiling import inlined
from ...simd.groups import aligned
from ...simd.lanes import DOUBLES, Vector, full, load, lowest_bit, prefetch, some, store

_NOBODY = -1


class Table(NamedTuple):
    every: Floats  # (rows, R)
    at_hand: Floats  # (rows, DOUBLES): of the ray in each lane

    @classmethod
    def blank(cls, height: int, rays: int) -> Table:
        # Rows that lay a power of 2 apart would push one another out of the cache.
        return cls(np.empty((height, rays + DOUBLES))[:, :rays], aligned((height,), DOUBLES, np.float64))


class Turns(NamedTuple):
    given: Table
    found: Table
    rays: Indices  # (DOUBLES,): the number of the ray in each lane
    new: Floats  # (1, DOUBLES): 1 if it has just come

    @classmethod
    def of(cls, inputs: Sequence[Floats], outputs: int) -> Turns:
        """For `inputs` `(rows, R)`, of at least a group, and so many rows of `outputs`."""
        given, found = (Table.blank(height, inputs[0].shape[1]) for height in (sum(map(len, inputs)), outputs))
        np.concatenate(inputs, out=given.every)
        return cls(given, found, np.full(DOUBLES, _NOBODY), np.zeros((1, DOUBLES)))


def parts(table: Floats, heights: Sequence[int]) -> list[Floats]:
    return [table[start:stop] for start, stop in pairwise(accumulate(heights, initial=0))]


@inlined
def relieve(turns: Turns, finished: Vector, following: int) -> tuple[Vector, int]:
    """Keep what the `finished` lanes have found, and give them the rays from `following` on.

    Returns the lanes that got one, and the ray that follows now.
    """
    given, found, rays, new = turns
    store(new, 0, 0, full(load(new, 0, 0), 0.0))
    lanes = some(finished)
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        if rays[lane] != _NOBODY:
            _copy(found.at_hand, lane, found.every, rays[lane])
            rays[lane] = _NOBODY
        if following < given.every.shape[1]:
            _copy(given.every, following, given.at_hand, lane)
            rays[lane], new[0, lane] = following, 1.0
            following += 1
            if following % DOUBLES == 0:
                _fetch(given.every, following + DOUBLES)
                _fetch(found.every, following)
    return load(new, 0, 0) > 0.0, following


@inlined
def _copy(source: Floats, column: int, target: Floats, place: int) -> None:
    for row in range(len(source)):
        target[row, place] = source[row, column]


@inlined
def _fetch(table: Floats, column: int) -> None:
    """The processor cannot follow so many rows by itself."""
    for row in range(len(table)):
        prefetch(table, row, column)
