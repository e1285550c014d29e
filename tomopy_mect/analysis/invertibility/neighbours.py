"""The signs of det F and det P at all rising energies, from those at neighbouring ones. A fine grid costs little."""

import functools
import itertools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._checks import Floats
from .minors import ROUNDING, UNDERFLOW, column_scales

# A determinant of more rows than this has too many products to write out.
_MOST_EXPANDED = 6
# The most determinants of one size that are looked at, and how many at a time.
_MOST, _CHUNK = 1e8, 1 << 20


def constant_sign(values: Floats, weights: Floats) -> int:
    """The sign that det F has wherever det P is not zero, if neighbouring energies prove it, and otherwise 0.

    The bins are in order. A K-edge spoils the sign for energies at large, but not if the first bins end before it,
    and each gives one energy.
    """
    scaled = values / column_scales(values)
    spans = [np.flatnonzero(row) for row in weights]
    for count in range(len(values)):
        if count and (spans[count - 1][-1] >= spans[count][0] or len(values) > _MOST_EXPANDED):
            break
        rest = scaled[:, spans[count][0] :]
        if math.prod(map(len, spans[:count])) * rest.shape[1] > _MOST or rest.shape[1] < len(values) - count:
            break
        leading = np.array(list(itertools.product(*spans[:count])), np.intp)
        if sign := _by_fekete(scaled[:, leading].swapaxes(0, 1), rest):
            return sign
    return 0


def _by_fekete(leading: Floats, rest: Floats) -> int:
    """The sign of all determinants of some `leading` columns `(T, N, c)` and any rising ones of the `rest`, or 0.

    By Fekete's lemma it is enough that neighbours have one strict sign, for all N rows, for N − 1 of those, and so on.
    """
    _, bases, count = leading.shape

    @functools.cache
    def chain(rows: tuple[int, ...]) -> int:
        sign = _sign_of_neighbours(leading[:, rows], rest[list(rows)]) if rows else 1
        fewer = itertools.combinations(rows, len(rows) - 1) if len(rows) > count else None
        # With many bases, only the given order is tried.
        return sign if not sign or fewer is None or any(map(chain, itertools.islice(fewer, tries))) else 0

    tries = bases if bases <= _MOST_EXPANDED else 1
    return chain(tuple(range(bases)))


def _sign_of_neighbours(leading: Floats, rest: Floats) -> int:
    """By Laplace's expansion along the leading columns."""
    _, size, count = leading.shape
    windows = sliding_window_view(rest, size - count, axis=1).swapaxes(0, 1)
    subsets = list(itertools.combinations(range(size), count))
    signs = np.array([(-1) ** (sum(rows) + count * (count - 1) // 2) for rows in subsets])
    firsts = np.array([leading[:, list(rows)] for rows in subsets])
    others = np.array([np.delete(windows, rows, axis=1) for rows in subsets])
    (first, first_size), (other, other_size) = ((np.linalg.det(b), np.abs(b).sum(3).prod(2)) for b in (firsts, others))
    sign = int(np.sign(first[:, 0] * signs @ other[:, 0]))
    for part in np.array_split(np.arange(first.shape[1]), math.ceil(first.shape[1] * other.shape[1] / _CHUNK)):
        if not (sign * signs * first[:, part].T @ other > ROUNDING * first_size[:, part].T @ other_size).all():
            return 0
    return sign


def never_negative(weights: Floats) -> bool:
    """Whether neighbouring energies prove that det P is positive somewhere and negative nowhere.

    The bins must start and end in order. It is then enough that each minor of neighbouring bins and energies is
    positive, unless it has a zero on its diagonal (Gasca, Micchelli and Peña; Gladwell).
    """
    shapes = weights / column_scales(weights)
    shapes = np.where(shapes > UNDERFLOW, shapes, 0)
    # An energy that the bins weigh as they do the one before adds nothing.
    shapes = shapes[:, np.append(True, (np.abs(np.diff(shapes)) > ROUNDING * shapes[:, 1:]).any(axis=0))]
    seen, (bins, energies) = shapes > 0, shapes.shape
    starts, ends = seen.argmax(axis=1), energies - seen[:, ::-1].argmax(axis=1)
    if energies < bins or (seen.sum(axis=1) != ends - starts).any() or (np.diff([starts, ends]) < 0).any():
        return False
    for n in range(2, bins + 1):
        blocks = np.lib.stride_tricks.sliding_window_view(shapes, (n, n)).reshape(-1, n, n)
        blocks = blocks[np.einsum("kii->ki", blocks).all(axis=1)]
        if not _clearly_positive(blocks / blocks.max(axis=2, keepdims=True)):
            return False
    # Some rising energies must put no zero on the diagonal.
    earliest = np.maximum.accumulate(starts - np.arange(bins)) + np.arange(bins)
    return bool((earliest < ends).all())


def _clearly_positive(blocks: Floats) -> bool:
    """Whether all determinants of `(k, n, n)`, whose entries are not negative, are positive beyond rounding."""
    n = blocks.shape[1]
    if n > _MOST_EXPANDED:
        return not len(blocks)
    total, size = np.zeros((2, len(blocks)))
    for order in itertools.permutations(range(n)):
        product = blocks[:, np.arange(n), order].prod(axis=1)
        total += (-1) ** sum(a > b for a, b in itertools.combinations(order, 2)) * product
        size += product
    return bool((total > ROUNDING * size + UNDERFLOW).all())
