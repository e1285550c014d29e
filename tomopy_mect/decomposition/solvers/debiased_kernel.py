"""The default estimate's anchor and step, in float64. docs/method.md derives them.

A start is all but the anchor, so the model is seldom summed twice: each bin's moments follow the last short moves.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from ...simd.arithmetic import (
    LN2,
    at_least,
    deviance_and_weight,
    dot,
    exp2_double,
    fill,
    invert,
    multiply,
    quadratic,
    solve_symmetric,
    symmetrize,
)
from ...simd.compiling import inlined, kernel
from ...simd.groups import aligned
from ...simd.lanes import DOUBLES, Vector, full, load, matrix, rows, some, store, vector, where
from .anchor import SPREAD_WEIGHT
from .likelihood_lanes import accumulate, weight_of
from .safeguarded_kernel import NEWTON_DECREMENT, Grid, Penalty, Signals, attenuate, bin_moments, penalize

# In σ, the anchor's last move. Near a fold the step from there magnifies what is left a thousandfold.
POLISHED = 1e-4
# A ray that needs more moves to its anchor gets the safeguarded search.
QUICK_MOVES = 5
# With no safeguard, each move must be under this share of the one before, in σ².
_CONTRACTION = 0.1
# Moments are summed anew once the moves' attenuation varies by the root of the first within a bin: a second moment errs
# by that share. With more counts than the second, σ is smaller, and the limit with it.
_STALE, _BRIGHT = 1e-11, 1e5
# Keeps a matrix definite whose prior is lost in the rounding of its counts.
_RIDGE = 1.0 + 1e-13


class Steps(NamedTuple):
    anchor: Floats  # (N, R): the start, and then the anchor
    moves: Floats  # (1, R): how many led there
    arrived: Floats  # (1, R): 1, or 0 if it takes a safeguarded search
    means: Floats  # (M, R), at the anchor
    deviance: Floats  # (1, R), of those
    step: Floats  # (N, R)
    gain: Floats  # (1, R): the deviance that the plain step would gain, without the correction
    bend: Floats  # (1, R): what the Hessian adds to that along the plain step
    correction: Floats  # (2, R): what the bias adds to the step, in σ², and in those of the bound alone


def blank_steps(start: Floats, bins: int) -> Steps:
    bases, rays = start.shape
    return Steps(np.array(start, order="C"), *(np.empty((rows, rays)) for rows in (1, 1, bins, 1, bases, 1, 1, 2)))


def moments_scratch(bins: int, bases: int) -> Floats:
    return aligned((bins, 1 + bases + bases**2), DOUBLES, np.float64)


@inlined
def _bin(n: int, kept: Floats, m: int) -> tuple[Vector, Vector, Vector]:
    """Its mean `(1,)`, its slopes, and the covariance of f over what is transmitted."""
    return rows(kept[m], 0), rows(kept[m], 1), rows(kept[m], 1 + n)


@inlined
def _measure(
    bases: tuple, grid: Grid, signals: Signals, r: int, stale: Vector, sino: Vector, passed: Floats, kept: Floats
) -> None:
    n = len(bases)
    slopes, covariance = vector(bases, sino[0]), matrix(bases, sino[0])
    attenuate(n, grid, sino, load(signals.filter, 0, r), passed)
    for m in range(len(kept)):
        mean = bin_moments(n, grid, m, passed, slopes, covariance) * load(signals.air, m, r)
        symmetrize(n, covariance)
        old_mean, old_slopes, old_covariance = _bin(n, kept, m)
        old_mean[0] = where(stale, mean, old_mean[0])
        for i in range(n):
            old_slopes[i] = where(stale, slopes[i], old_slopes[i])
        for i in range(n * n):
            old_covariance[i] = where(stale, covariance[i], old_covariance[i])


@inlined
def _follow(bases: tuple, live: Vector, move: Vector, kept: Floats) -> Vector:
    """Take the moments along. Returns the most by which the move's attenuation varies within a bin, squared."""
    n = len(bases)
    most, turn = full(move[0], 0.0), vector(bases, move[0])
    for m in range(len(kept)):
        mean, slopes, covariance = _bin(n, kept, m)
        multiply(n, covariance, move, turn)
        variance = dot(n, turn, move)
        mean[0] = where(live, mean[0] * exp2_double((0.5 * variance - dot(n, slopes, move)) * (1.0 / LN2)), mean[0])
        for i in range(n):
            slopes[i] = where(live, slopes[i] - turn[i], slopes[i])
        most = at_least(variance, most)
    return most


@inlined
def _equations(n: int, counts: Floats, r: int, kept: Floats, score: Vector, fisher: Vector) -> None:
    fill(n, score, full(score[0], 0.0))
    fill(n * n, fisher, score[0])
    for m in range(len(kept)):
        (mean, slopes, _), count = _bin(n, kept, m), load(counts, m, r)
        accumulate(n, slopes, mean[0] - count, weight_of(count, mean[0]), score, fisher)


@inlined
def _newton(bases: tuple, counts: Floats, prior: Penalty, r: int, sino: Vector, kept: Floats, move: Vector) -> Vector:
    """The move towards the anchor. Returns its length in σ², which is NaN if no optimum is near."""
    n = len(bases)
    zero = full(sino[0], 0.0)
    score, precision = vector(bases, zero), vector(bases, zero)
    fisher, hessian = matrix(bases, zero), matrix(bases, zero)
    fill(n, score, zero)
    fill(n * n, fisher, zero)
    fill(n * n, hessian, zero)
    for m in range(len(kept)):
        mean, slopes, covariance = _bin(n, kept, m)
        excess = mean[0] - load(counts, m, r)
        accumulate(n, slopes, excess, mean[0], score, fisher)
        for i in range(n * n):
            hessian[i] += excess * covariance[i]
    penalize(n, prior, r, sino, score, precision)
    for i in range(n):
        fisher[i * n + i] += precision[i]
    for i in range(n * n):
        hessian[i] += fisher[i]
    gain = solve_symmetric(bases, hessian, score, move)
    # On a shoulder a move gains little, and yet is long.
    return at_least(quadratic(n, fisher, move), gain)


@inlined
def _with_diagonal(n: int, fisher: Vector, diagonal: Vector, total: Vector) -> None:
    for i in range(n * n):
        total[i] = fisher[i]
    for i in range(n):
        total[i * n + i] = _RIDGE * fisher[i * n + i] + diagonal[i]


@inlined
def _spread(bases: tuple, bounded: Vector, precision: Vector, spread: Vector) -> None:
    """The anchor's noise, as far as it bends the model. As counts grow, this gives the bias of ML (Cox and Snell)."""
    n = len(bases)
    posterior, row, column = matrix(bases, bounded[0]), vector(bases, bounded[0]), vector(bases, bounded[0])
    _with_diagonal(n, bounded, precision, spread)
    invert(bases, spread, posterior)
    for i in range(n):
        for j in range(n):
            row[j] = posterior[i * n + j] * precision[j]
        multiply(n, posterior, row, column)
        for j in range(n):
            spread[i * n + j] = 0.5 * posterior[i * n + j] + SPREAD_WEIGHT * column[j]


@inlined
def _step(
    bases: tuple, counts: Floats, prior: Penalty, bounds: Floats, r: int, anchor: Vector, kept: Floats, out: Steps
) -> None:
    n = len(bases)
    bend = deviance = reach = zero = full(anchor[0], 0.0)
    score, plain, step = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    precision, bound, unused = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    fisher, bounded, spread = matrix(bases, zero), matrix(bases, zero), matrix(bases, zero)
    for i in range(n):
        bound[i], unused[i] = load(bounds, i, r), zero
    # The prior has a say in the anchor's spread alone.
    penalize(n, prior, r, anchor, unused, precision)
    _equations(n, counts, r, kept, score, fisher)
    _with_diagonal(n, fisher, bound, bounded)
    store(out.gain, 0, r, solve_symmetric(bases, bounded, score, plain))
    _spread(bases, bounded, precision, spread)

    for m in range(len(kept)):
        (mean, slopes, covariance), count = _bin(n, kept, m), load(counts, m, r)
        store(out.means, m, r, mean[0])
        deviance += deviance_and_weight(count, mean[0])[0]
        bend += (mean[0] - count) * quadratic(n, covariance, plain)
        more = mean[0] * (dot(n * n, covariance, spread) + quadratic(n, spread, slopes))
        # With half of those counts in the weights, the correction of a faint bin stays that of its logarithm.
        accumulate(n, slopes, -more, 0.5 * more, score, fisher)
    _with_diagonal(n, fisher, bound, bounded)
    solve_symmetric(bases, bounded, score, step)
    for i in range(n):
        store(out.anchor, i, r, anchor[i])
        store(out.step, i, r, step[i])
        step[i] -= plain[i]
        reach += bound[i] * step[i] * step[i]
    store(out.deviance, 0, r, deviance)
    store(out.bend, 0, r, bend)
    store(out.correction, 0, r, quadratic(n, bounded, step))
    store(out.correction, 1, r, reach)


@inlined
def polish_and_step(
    bases: tuple,
    grid: Grid,
    signals: Signals,
    prior: Penalty,
    bounds: Floats,
    r: int,
    most_moves: int,
    out: Steps,
    passed: Floats,
    kept: Floats,
) -> None:
    """For the group from ray r on."""
    n = len(bases)
    moves = drift = total = zero = full(load(passed, 0, 0), 0.0)
    anchor, move = vector(bases, zero), vector(bases, zero)
    for i in range(n):
        anchor[i] = load(out.anchor, i, r)
    live, stale, arrived, longest = zero <= 0.0, zero <= 0.0, zero > 0.0, zero + NEWTON_DECREMENT
    for m in range(len(kept)):
        total += load(signals.counts, m, r)
    most_drift = _STALE * _BRIGHT / at_least(total, _BRIGHT)
    for turn in range(most_moves + 1):
        if some(stale):
            _measure(bases, grid, signals, r, stale, anchor, passed, kept)
        if turn == most_moves or not some(live):
            break
        length = _newton(bases, signals.counts, prior, r, anchor, kept, move)
        live &= length < at_least(longest, POLISHED**2)
        for i in range(n):
            anchor[i] = where(live, anchor[i] + move[i], anchor[i])
        drift = where(stale, zero, drift) + _follow(bases, live, move, kept)
        moves, longest, stale = where(live, moves + 1.0, moves), _CONTRACTION * length, live & (drift > most_drift)
        arrived |= live & (length < POLISHED**2)
        live &= ~arrived
    store(out.moves, 0, r, moves)
    store(out.arrived, 0, r, where(arrived, zero + 1.0, 0.0))
    _step(bases, signals.counts, prior, bounds, r, anchor, kept, out)


@kernel
def step_from_anchors(
    bases: tuple,
    grid: Grid,
    signals: Signals,
    prior: Penalty,
    bounds: Floats,
    most_moves: int,
    out: Steps,
    passed: Floats,
    kept: Floats,
) -> None:
    """`bounds` (N, R) is the precision that bounds the step. The last two are the grid's and the moments' scratch."""
    for r in range(0, out.step.shape[1], DOUBLES):
        polish_and_step(bases, grid, signals, prior, bounds, r, most_moves, out, passed, kept)
