"""The terms of det J: for every N rising energies, the det F and det P of Ding, Clarkson and Ashok.

By Cauchy-Binet, det J is the sum over them of det F · det P · Π exp(−A·f), up to its sign: their equation 24.
The secant matrix between two objects is the same sum with other positive factors.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._checks import Floats, Indices

_CHUNK = 1 << 18
# A determinant within this share of the sum of its products' sizes has no certain sign, and counts as zero.
ROUNDING = 64 * np.finfo(float).eps
UNDERFLOW = 1e-280


class Terms(NamedTuple):
    """A block of terms: each row of `first` holds N − 1 energies, and each column of the rest is the last."""

    first: Indices  # (n, N − 1)
    last: Indices  # (k,)
    det_f: Floats  # (n, k), zero where rounding would decide the sign
    det_p: Floats


def column_scales(matrix: Floats) -> Floats:
    """`terms` divides each energy's column by this, which keeps determinants in range and changes no sign."""
    return np.maximum(np.abs(matrix).max(axis=0), UNDERFLOW)


def terms(values: Floats, weights: Floats) -> Iterator[Terms]:
    """All terms whose det P can differ from zero, for `(N, K)` values and weights, in bounded memory."""
    energies = values.shape[1]
    tables = np.stack([values / column_scales(values), weights / column_scales(weights)])
    # Beside each table its sizes, whose "determinant" without signs bounds the rounding error.
    tables = np.concatenate([tables, np.abs(tables)])
    final = energies - 1 - (weights[:, ::-1] > 0).argmax(axis=1)
    yield from _extend(tables, final, np.empty((1, 0), np.intp), np.ones((4, 1, 1)))


def _extend(tables: Floats, final: Indices, first: Indices, minors: Floats) -> Iterator[Terms]:
    """`minors[:, r, s]` is the minor on the energies `first[r]` and the s-th subset of the rows."""
    n = tables.shape[1]
    energies = tables.shape[2]
    size = first.shape[1]
    subsets = {rows: s for s, rows in enumerate(itertools.combinations(range(n), size))}
    larger = list(itertools.combinations(range(n), size + 1))
    previous = first[:, -1] if size else np.array([-1])
    order = np.argsort(previous, kind="stable")
    for part in np.array_split(order, math.ceil(len(order) * energies * len(larger) / _CHUNK)):
        if not part.size:
            continue
        last = np.arange(previous[part[0]] + 1, energies)
        # Laplace's expansion along the new column.
        cofactors = np.zeros((4, len(larger), len(part), n))
        for s, rows in enumerate(larger):
            for place, row in enumerate(rows):
                cofactors[:, s, :, row] = minors[:, part, subsets[rows[:place] + rows[place + 1 :]]]
                cofactors[:2, s, :, row] *= (-1) ** (size + place)
        grown = cofactors @ tables[:, None, :, last[0] :] if last.size else np.zeros((4, len(larger), len(part), 0))
        rising = last > previous[part, None]
        if size == n - 1:
            det_f, det_p = (
                np.where(rising & (np.abs(det) > ROUNDING * bound + UNDERFLOW), det, 0.0)
                for det, bound in zip(grown[:2, 0], grown[2:, 0], strict=True)
            )
            yield Terms(first[part], last, det_f, det_p)
            continue
        # Go on only where the bins that a minor leaves out still have weight at higher energies.
        room = np.array([np.delete(final, rows).min() for rows in larger])
        row, column = np.nonzero(rising & ((grown[3] > 0) & (last < room[:, None, None])).any(axis=0))
        if row.size:
            longer = np.column_stack([first[part][row], last[column]])
            yield from _extend(tables, final, longer, grown[:, :, row, column].swapaxes(1, 2))
