"""What the two float32 kernels share: their tables, the first guess, and the walk through a run of rays.

Steps are solved for in coordinates z in which the equations are well scaled, so that float32 is enough. The
coefficients themselves stay the user's: converting them at the end would cost two digits.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Indices, Singles
from ...simd.arithmetic import at_most, exp2_single
from ...simd.compiling import contiguous, inlined
from ...simd.lanes import PAIRED, WIDE, Vector, full, load, prefetch, rows, some, store, where, width

# How many rays ahead memory is asked for: it arrives while a few groups are solved.
_AHEAD = 2 * PAIRED
# Up to this power of 2, the product of a node's share with any air counts is a float32.
MOST_POWER = 20.0


@contiguous
class Tuning(NamedTuple):
    """What a float32 kernel knows about a system."""

    starts: NDArray[np.uint32]  # (rules, M + 1): where each bin's nodes begin, in each rule
    nodes: Singles  # a row for each: log₂ weight, the filter and f (N) over ln 2, f in z (N), its products (N²)
    guess: Singles  # (N, terms): a cubic in log₂ transmissions, or in mixes of them
    to_basis: Singles  # (N, N): from a step in z to one in the coefficients
    metric: Singles  # (N, N), lower triangular: in which a step's length is measured
    filter_shift: Singles  # (N,): the coefficients of one unit of the per-pixel filter
    limits: Singles  # a row (a, b) for each face of the region that is served: a·A ≤ b


class Run(NamedTuple):
    """R rays, at least a group's worth. Ray r belongs to pixel (first + r) mod P."""

    counts: Singles  # (M, R)
    air: Singles  # (M, P + PAIRED), the end repeating the start
    first: int
    sino: Singles  # (N, R), out
    steps: NDArray[np.uint8]  # (1, R), out
    left_over: Indices  # (2 + R,), out: how many rays are not vouched for, and then their numbers


class Thickness(NamedTuple):
    """Of the per-pixel filter. With or without one its type is the same, so that both kernels share their pieces."""

    filtered: np.bool_  # a constant to the compiler
    cm: Vector


@inlined
def first_guess(n: int, tuning: Tuning, u: Vector, sino: Vector) -> None:
    for a in range(n):
        sino[a] = cubic(n, tuning.guess[a], u)


@inlined
def with_filter(tuning: Tuning, thickness: Thickness, i: int, coefficient: Vector) -> Vector:
    """Coefficient i with the filter's part within the basis, which nodes leave out."""
    return coefficient + thickness.cm * tuning.filter_shift[i] if thickness.filtered else coefficient


@inlined
def resume(n: int, tuning: Tuning, known: Singles, r: int, thickness: Thickness, sino: Vector) -> None:
    """Take up coefficients as `finish` stores them, with the filter's part."""
    for i in range(n):
        sino[i] = with_filter(tuning, thickness, i, load(known, i, r))


@inlined
def cubic(n: int, coefficients: Singles, u: Vector) -> Vector:
    """By Horner's rule: one multiply-add for each term."""
    total = full(u[0], coefficients[0])
    term = 1
    for i in range(n):
        times_i = full(total, coefficients[term])
        term += 1
        for j in range(n):
            if j <= i:
                times_j = full(total, coefficients[term])
                term += 1
                for k in range(n):
                    if k <= j:
                        times_j += u[k] * coefficients[term]
                        term += 1
                times_i += u[j] * times_j
        total += u[i] * times_i
    return total


@inlined
def node_power(n: int, tuning: Tuning, k: int, sino: Vector, thickness: Thickness) -> Vector:
    """log₂ of node k's share of its bin's air signal."""
    power = tuning.nodes[k, 0] - sino[0] * tuning.nodes[k, 2]
    for i in range(1, n):
        power -= sino[i] * tuning.nodes[k, 2 + i]
    if thickness.filtered:
        power -= thickness.cm * tuning.nodes[k, 1]
    return power


@inlined
def transmit(
    n: int, tuning: Tuning, rule: int, guarded: bool, sino: Vector, thickness: Thickness, shares: Singles
) -> None:
    """Each node's share. In a loop of its own, it need not wait for the sums over a bin."""
    for k in range(tuning.starts[rule, 0], tuning.starts[rule, -1]):
        power = node_power(n, tuning, k, sino, thickness)
        power = at_most(power, MOST_POWER) if guarded else power
        rows(shares, 0)[k] = exp2_single(power) if WIDE else power
    if not WIDE:
        # With two registers for each value, too few turns of one long loop would overlap.
        for k in range(tuning.starts[rule, 0], tuning.starts[rule, -1]):
            rows(shares, 0)[k] = exp2_single(rows(shares, 0)[k])


@inlined
def times_row(n: int, table: Singles, row: int, x: Vector) -> Vector:
    total = x[0] * table[row, 0]
    for j in range(1, n):
        total += x[j] * table[row, j]
    return total


@inlined
def advance(n: int, tuning: Tuning, live: Vector, step: Vector, sino: Vector) -> None:
    """Take a step in z."""
    for i in range(n):
        sino[i] = where(live, sino[i] + times_row(n, tuning.to_basis, i, step), sino[i])


@inlined
def squared_length(n: int, tuning: Tuning, step: Vector) -> Vector:
    total = full(step[0], 0.0)
    for i in range(n):
        part = step[0] * tuning.metric[i, 0]
        for j in range(1, n):
            if j <= i:
                part += step[j] * tuning.metric[i, j]
        total += part * part
    return total


@inlined
def within_limits(n: int, tuning: Tuning, sino: Vector) -> Vector:
    inside = sino[0] <= sino[0]
    for face in range(len(tuning.limits)):
        inside &= times_row(n, tuning.limits, face, sino) <= tuning.limits[face, n]
    return inside


@inlined
def finish(
    n: int, tuning: Tuning, run: Run, r: int, sino: Vector, thickness: Thickness, steps: Vector, sound: Vector
) -> None:
    """Store a group's results."""
    store(run.steps, 0, r, steps)
    failed = some(~sound)
    if failed:
        count = run.left_over[0]
        # The last group overlaps the one before, whose rays are listed already.
        for lane in range(-r % width(run.counts), width(run.counts)):
            run.left_over[1 + count] = r + lane
            count += (failed >> lane) & 1
        run.left_over[0] = count
    for i in range(n):
        coefficient = sino[i]
        if thickness.filtered:
            coefficient -= thickness.cm * tuning.filter_shift[i]
        store(run.sino, i, r, coefficient)
        prefetch(run.sino, i, r + _AHEAD)


@inlined
def fetch_ahead(run: Run, m: int, r: int, pixel: int) -> None:
    """The processor cannot follow so many rows by itself."""
    prefetch(run.counts, m, r + _AHEAD)
    prefetch(run.air, m, pixel + _AHEAD)


@inlined
def filter_at(filter_cm: Singles | None, pixel: int, zero: Vector) -> Thickness:
    if filter_cm is None:
        return Thickness(np.bool_(False), zero)
    return Thickness(np.bool_(True), load(filter_cm, 0, pixel))


@inlined
def first_group(run: Run) -> tuple[np.intp, int, int]:
    """Its first ray and pixel, and the number of all groups."""
    # A plain 0 has a type of its own, for which Numba would compile each piece once more.
    return np.intp(0), run.first % (run.air.shape[1] - PAIRED), -(-run.counts.shape[1] // width(run.counts))


@inlined
def next_group(run: Run, r: int, pixel: int) -> tuple[int, int]:
    """The next group's first ray and pixel. The last group overlaps the one before, so all are whole."""
    pixels = run.air.shape[1] - PAIRED
    ahead = min(width(run.counts), run.counts.shape[1] - width(run.counts) - r)
    pixel += ahead
    return r + ahead, pixel if pixel < pixels else pixel % pixels
