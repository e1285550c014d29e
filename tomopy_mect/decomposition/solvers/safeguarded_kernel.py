"""The safeguarded solver: Ding, Clarkson and Ashok's Newton iteration with Armijo backtracking, in float64.

It minimises the Poisson deviance plus an optional penalty, over coefficients that have lower bounds.
Arrays have a column for each ray, in whole groups of `DOUBLES`. A bin with no air counts has no say.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats
from ...simd.arithmetic import (
    LN2,
    at_least,
    at_most,
    deviance_and_weight,
    dot,
    exp2_double,
    fill,
    quadratic,
    solve_symmetric,
    sum_moments,
    symmetrize,
)
from ...simd.compiling import contiguous, inlined, kernel
from ...simd.groups import aligned
from ...simd.lanes import DOUBLES, Vector, full, load, matrix, rows, some, sqrt, store, vector, where
from .anchor import BELOW
from .turns import Turns, relieve

# Armijo's rule: a step must gain this share of what its slope promises, or it is cut to this share of its length.
SUFFICIENT_DECREASE = 0.1
BACKTRACK = 0.3
# Newton's step is taken within half a σ of the optimum, and anywhere after this many steps or a refused one:
# scoring may crawl, or overshoot.
NEWTON_DECREMENT = 0.25
SCORING_STEPS = 8.0
# Where the Hessian is not definite, or so many times less than expected, the last gain must be less by the second.
_FLATTEST, _ON_SHOULDER = 2.0, 1e-4
# Scoring crawls off a saddle, where it gains less than the first, and zigzags along a fold, with more refused steps
# than the second. The Hessian is then moved towards scoring's matrix by these shares in turn, until it is definite.
LEVEL, MOST_REFUSALS, _BLENDS = 0.01, 4.0, (0.003, 0.03, 0.25, 0.7)
# In the penalty's σ. A longer step could leap to another, far optimum.
LONGEST_STRIDE = 2.0
# A step stops this far past a bound, so that the trial point lands on it exactly.
_OVERSHOOT = 1.0 + 1e-12
# The room of a coefficient that must stay at its bound.
_STAYS = -1.0
# These keep a matrix that is singular to rounding, or zero, from giving a wild step.
_RIDGE, _FLOOR = 1.0 + 1e-14, 1e-200


@contiguous
class Grid(NamedTuple):
    """A system on all of its energies."""

    weights: Floats  # (M, K), each row summing to 1
    spans: NDArray[np.uint32]  # (M, 2): where each row is not zero
    values: Floats  # a row for each energy: filter, f (N), then f fᵀ (N²)

    def scratch(self) -> Floats:
        """Room for what `attenuate` passes: a group for each energy."""
        return aligned((len(self.values),), DOUBLES, np.float64)


class Signals(NamedTuple):
    counts: Floats  # (M, R)
    air: Floats  # (M, R), before the per-pixel filter
    filter: Floats  # (1, R)


class Penalty(NamedTuple):
    """Σ 2 q / (1 + √(1 + knee · q)) with q = precision · (A − mean)², each (N, R). `anchor` has why."""

    mean: Floats
    precision: Floats
    knee: float


class Patience(NamedTuple):
    """When a search ends, and what it takes for progress."""

    tolerance: float  # in σ, the last step
    evaluations: int = 200  # An ordinary ray takes under 15. One that takes this many is running away.
    # What rounding may add to the objective, relative and absolute. Without it, the last steps would be refused.
    slack: tuple[float, float] = 1e-10, 1e-9


class Minimum(NamedTuple):
    sino: Floats  # (N, R)
    information: Floats  # (N², R): the Fisher matrix at the result, without the penalty
    first_deviance: Floats  # (1, R): at the start, without the penalty
    deviance: Floats  # (1, R): the same at the result
    iterations: Floats  # (1, R)
    converged: Floats  # (1, R): 1 or 0


@inlined
def attenuate(n: int, grid: Grid, sino: Vector, thickness: Vector, passed: Floats) -> None:
    """In two loops, since a processor overlaps more turns of a short one."""
    for k in range(len(grid.values)):
        depth = thickness * grid.values[k, 0]
        for i in range(n):
            depth += sino[i] * grid.values[k, 1 + i]
        rows(passed, 0)[k] = depth * (-1.0 / LN2)
    for k in range(len(grid.values)):
        rows(passed, 0)[k] = exp2_double(rows(passed, 0)[k])


@inlined
def bin_moments(n: int, grid: Grid, m: int, passed: Floats, slope: Vector, spread: Vector) -> Vector:
    """Bin m's transmission, with the mean and covariance (lower triangle) of f over what is transmitted."""
    span = grid.spans[m, 0], grid.spans[m, 1]
    total = sum_moments(n, True, passed, grid.weights[m], span, grid.values, 1, slope, spread)
    inverse = 1.0 / total
    for i in range(n):
        slope[i] *= inverse
        for j in range(n):
            if j <= i:
                spread[i * n + j] = spread[i * n + j] * inverse - slope[i] * slope[j]
    return total


@inlined
def _derivatives(
    bases: tuple, grid: Grid, signals: Signals, passed: Floats, score: Vector, fisher: Vector, hessian: Vector
) -> Vector:
    """The deviance, with the log-likelihood's gradient, a positive scoring matrix and minus its Hessian.

    The gradient and the Hessian are equations 29 and 30 of Ding, Clarkson and Ashok.
    """
    n = len(bases)
    deviance = full(load(passed, 0, 0), 0.0)
    slope, spread = vector(bases, deviance), matrix(bases, deviance)
    fill(n, score, deviance)
    fill(n * n, fisher, deviance)
    fill(n * n, hessian, deviance)
    for m in range(len(grid.weights)):
        counts = load(signals.counts, m, 0)
        mean = bin_moments(n, grid, m, passed, slope, spread) * load(signals.air, m, 0)
        excess = mean - counts
        misfit, weight = deviance_and_weight(counts, mean)
        deviance += misfit
        for i in range(n):
            score[i] += excess * slope[i]
            for j in range(n):
                if j <= i:
                    fisher[i * n + j] += weight * slope[i] * slope[j]
                    hessian[i * n + j] += mean * slope[i] * slope[j] + excess * spread[i * n + j]
    symmetrize(n, fisher)
    symmetrize(n, hessian)
    return deviance


@inlined
def penalize(n: int, penalty: Penalty, r: int, sino: Vector, score: Vector, precision: Vector) -> Vector:
    """Add the penalty's part to the `score`, and fill in its curvature. Returns its cost in deviance."""
    cost = full(sino[0], 0.0)
    for i in range(n):
        offset = sino[i] - load(penalty.mean, i, r)
        pull = load(penalty.precision, i, r) * offset
        root = sqrt(1.0 + penalty.knee * pull * at_least(offset, BELOW * offset))
        give = 1.0 / root
        cost += 2.0 * pull * offset / (1.0 + root)
        score[i] -= pull * give
        precision[i] = load(penalty.precision, i, r) * give * give * give
    return cost


@inlined
def _direction(bases: tuple, curvature: Vector, precision: Vector, score: Vector, room: Vector, step: Vector) -> Vector:
    """Solve for a step, holding each coefficient that has no `room` to fall and wants to, or is marked `_STAYS`."""
    n = len(bases)
    work = matrix(bases, score[0])
    held, free = vector(bases, score[0]), vector(bases, score[0])
    for i in range(n):
        held[i] = where((room[i] <= _STAYS) | ((room[i] <= 0.0) & (score[i] <= 0.0)), full(score[0], 1.0), 0.0)
    first = True
    while True:
        for i in range(n):
            free[i] = where(held[i] > 0.0, 0.0, score[i])
            for j in range(n):
                work[i * n + j] = where(held[i] + held[j] > 0.0, 0.0, curvature[i * n + j])
            work[i * n + i] = curvature[i * n + i] * _RIDGE + precision[i] + held[i] + _FLOOR
        definite = solve_symmetric(bases, work, free, step) >= 0.0
        again = False
        for i in range(n):
            # What is left of the others' scores can hide that it wants to rise, until their step is taken out.
            force = score[i]
            for j in range(n):
                force -= curvature[i * n + j] * step[j]
            released = (held[i] > 0.0) & (room[i] > _STAYS) & (force > (0.0 if first else np.inf))
            # Where the valley arches, the step points uphill, and is no reason to stay.
            blocked = definite & (room[i] <= 0.0) & (step[i] < 0.0)
            held[i] = where(blocked, 1.0, where(released, 0.0, held[i]))
            again |= some(blocked | released) != 0
        first = False
        if not again:
            return definite


@inlined
def _newton(
    bases: tuple,
    fisher: Vector,
    hessian: Vector,
    precision: Vector,
    score: Vector,
    room: Vector,
    stuck: Vector,
    step: Vector,
) -> tuple[Vector, Vector]:
    """Newton's step. Returns whether the Hessian is definite, and whether it is or was made so, for the `stuck`."""
    definite = found = stuck
    for attempt in range(1 + len(_BLENDS)):
        found = _direction(bases, hessian, precision, score, room, step)
        if attempt == 0:
            definite = found
        if attempt == len(_BLENDS) or not some(stuck & ~found):
            break
        for i in range(len(bases) ** 2):
            hessian[i] += where(found | ~stuck, 0.0, _BLENDS[attempt] * (fisher[i] - hessian[i]))
    return definite, found


@kernel
def minimize(
    bases: tuple,
    grid: Grid,
    turns: Turns,
    signals: Signals,
    penalty: Penalty,
    lowest: Floats,
    start: Floats,
    patience: Patience,
    fit: Minimum,
    passed: Floats,
) -> None:
    """Iterate until a step is short enough (the paper's equation 36).

    The arrays after `turns` are the parts that it has at hand. `lowest` bounds the coefficients, and `passed` is the
    grid's scratch.
    """
    n = len(bases)
    tolerance, limit, (relative, absolute) = patience
    best = promised = length = evaluations = iterations = refusals = zero = full(load(passed, 0, 0), 0.0)
    sino = vector(bases, zero)
    trial = vector(bases, zero)
    room = vector(bases, zero)
    step = vector(bases, zero)
    scoring = vector(bases, zero)
    newton = vector(bases, zero)
    score = vector(bases, zero)
    precision = vector(bases, zero)
    fisher, hessian = matrix(bases, zero), matrix(bases, zero)
    live, following = zero > 0.0, np.intp(0)
    while True:
        new, following = relieve(turns, ~live, following)
        live |= new
        if not some(live):
            break
        best, length, promised = where(new, np.inf, best), where(new, zero, length), where(new, zero, promised)
        iterations, refusals = where(new, zero, iterations), where(new, zero, refusals)
        evaluations = where(new, 1.0, evaluations + 1.0)
        for i in range(n):
            sino[i], step[i] = where(new, load(start, i, 0), sino[i]), where(new, zero, step[i])
            trial[i] = at_least(sino[i] + length * step[i], load(lowest, i, 0))
            room[i] = trial[i] - load(lowest, i, 0)
        attenuate(n, grid, trial, load(signals.filter, 0, 0), passed)
        deviance = _derivatives(bases, grid, signals, passed, score, fisher, hessian)
        objective = deviance + penalize(n, penalty, 0, trial, score, precision)
        store(fit.first_deviance, 0, 0, where(new, deviance, load(fit.first_deviance, 0, 0)))
        enough = best * (1.0 + relative) + absolute - 2.0 * SUFFICIENT_DECREASE * length * promised
        moved = live & (objective <= enough)
        refusals = where(moved, refusals, refusals + 1.0)

        # A coefficient that has just met its bound stays for one step, or a flat valley tosses it to and fro.
        restless = zero > 0.0
        for i in range(n):
            landed = (room[i] <= 0.0) & (trial[i] < sino[i]) & (score[i] > 0.0)
            room[i] = where(landed, _STAYS, room[i])
            restless |= landed

        # Newton's step near the optimum where the Hessian is definite, and otherwise the scoring step.
        _direction(bases, fisher, precision, score, room, scoring)
        decrement = dot(n, score, scoring)
        stuck = moved & ((decrement < LEVEL) | (refusals > MOST_REFUSALS))
        definite, trusted = _newton(bases, fisher, hessian, precision, score, room, stuck, newton)
        trusted &= (decrement < NEWTON_DECREMENT) | (iterations >= SCORING_STEPS) | (refusals > 0.0)
        reach = zero + 1.0
        stride = zero
        for i in range(n):
            sino[i] = where(moved, trial[i], sino[i])
            step[i] = where(moved, where(trusted, newton[i], scoring[i]), step[i])
            reach = where(step[i] < 0.0, at_most(room[i] / step[i] * -_OVERSHOOT, reach), reach)
            stride += precision[i] * step[i] * step[i]
        reach = at_most(LONGEST_STRIDE / sqrt(stride), reach)
        for i in range(n * n):
            store(fit.information, i, 0, where(moved, fisher[i], where(new, zero, load(fit.information, i, 0))))
        store(fit.deviance, 0, 0, where(moved, deviance, where(new, zero, load(fit.deviance, 0, 0))))
        best = where(moved, objective, best)
        promised = where(moved, dot(n, score, step), promised)
        length = where(moved, reach, length * BACKTRACK)
        iterations = where(moved, iterations + 1.0, iterations)
        # On a shoulder a step gains little too, and yet the optimum may be far.
        curved = definite & (quadratic(n, fisher, step) < _FLATTEST * tolerance**2)
        converged = moved & ~restless & (abs(promised) < where(curved, zero + 1.0, _ON_SHOULDER) * tolerance**2)
        live &= ~converged & (evaluations < limit)
        for i in range(n):
            last = at_least(sino[i] + length * step[i], load(lowest, i, 0))
            store(fit.sino, i, 0, where(converged, last, sino[i]))
        store(fit.iterations, 0, 0, iterations)
        store(fit.converged, 0, 0, where(converged, zero + 1.0, 0.0))


@kernel
def linearize(bases: tuple, grid: Grid, signals: Signals, sino: Floats, out: Floats, passed: Floats) -> None:
    """For each bin, `out[m]` is its mean and its N slopes: shape (M, 1 + N, R)."""
    n = len(bases)
    zero = full(load(passed, 0, 0), 0.0)
    point = vector(bases, zero)
    slope = vector(bases, zero)
    spread = matrix(bases, zero)
    for r in range(0, sino.shape[1], DOUBLES):
        for i in range(n):
            point[i] = load(sino, i, r)
        attenuate(n, grid, point, load(signals.filter, 0, r), passed)
        for m in range(len(grid.weights)):
            store(out[m], 0, r, bin_moments(n, grid, m, passed, slope, spread) * load(signals.air, m, r))
            for i in range(n):
                store(out[m], 1 + i, r, slope[i])
