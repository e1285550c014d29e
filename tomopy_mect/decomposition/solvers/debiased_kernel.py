"""The default estimate's step from its anchor, in float64 on the full energy grid. docs/method.md derives it."""

from typing import NamedTuple

from ..._checks import Floats
from ...simd.arithmetic import dot, fill, invert, multiply, quadratic, solve_symmetric
from ...simd.compiling import inlined, kernel
from ...simd.lanes import DOUBLES, Vector, full, load, matrix, store, vector
from .anchor import SPREAD_WEIGHT
from .likelihood_lanes import accumulate, weight_of
from .safeguarded_kernel import Grid, Signals, attenuate, bin_moments

# Keeps a matrix definite whose prior is lost in the rounding of its counts.
_RIDGE = 1.0 + 1e-13


class Anchors(NamedTuple):
    """Each is (N, R)."""

    sino: Floats
    precision: Floats  # the prior's curvature there
    bound: Floats  # the precision that bounds the step


class Steps(NamedTuple):
    step: Floats  # (N, R)
    gain: Floats  # (1, R): the deviance that the plain step would gain, without the correction
    bend: Floats  # (1, R): what the Hessian adds to that along the plain step
    correction: Floats  # (2, R): what the bias adds to the step, in σ², and in those of the bound alone
    means: Floats  # (M, R), at the anchor


@inlined
def _with_diagonal(n: int, fisher: Vector, anchors: Anchors, r: int, prior: bool, total: Vector) -> None:
    for i in range(n * n):
        total[i] = fisher[i]
    for i in range(n):
        total[i * n + i] = _RIDGE * fisher[i * n + i] + load(anchors.bound, i, r)
        if prior:
            total[i * n + i] += load(anchors.precision, i, r)


@inlined
def _spread(bases: tuple, fisher: Vector, anchors: Anchors, r: int, spread: Vector) -> None:
    """The anchor's noise, as far as it bends the model. As counts grow, this gives the bias of ML (Cox and Snell)."""
    n = len(bases)
    posterior, row, column = matrix(bases, fisher[0]), vector(bases, fisher[0]), vector(bases, fisher[0])
    _with_diagonal(n, fisher, anchors, r, True, spread)
    invert(bases, spread, posterior)
    for i in range(n):
        for j in range(n):
            row[j] = posterior[i * n + j] * load(anchors.precision, j, r)
        multiply(n, posterior, row, column)
        for j in range(n):
            spread[i * n + j] = 0.5 * posterior[i * n + j] + SPREAD_WEIGHT * column[j]


@kernel
def step_from_anchors(
    bases: tuple, grid: Grid, signals: Signals, anchors: Anchors, out: Steps, passed: Floats, kept: Floats
) -> None:
    """`passed` is the grid's scratch, and `kept` (M, N + N², DOUBLES): each bin's moments."""
    n = len(bases)
    zero = full(load(passed, 0, 0), 0.0)
    slopes, score = vector(bases, zero), vector(bases, zero)
    step, corrected = vector(bases, zero), vector(bases, zero)
    covariance, fisher = matrix(bases, zero), matrix(bases, zero)
    spread, bounded = matrix(bases, zero), matrix(bases, zero)
    for r in range(0, out.step.shape[1], DOUBLES):
        for i in range(n):
            step[i] = load(anchors.sino, i, r)
        attenuate(n, grid, step, load(signals.filter, 0, r), passed)
        fill(n, score, zero)
        fill(n * n, fisher, zero)
        for m in range(len(kept)):
            counts = load(signals.counts, m, r)
            mean = bin_moments(n, grid, m, passed, slopes, covariance) * load(signals.air, m, r)
            accumulate(n, slopes, mean - counts, weight_of(counts, mean), score, fisher)
            store(out.means, m, r, mean)
            for i in range(n):
                store(kept[m], i, 0, slopes[i])
            for i in range(n * n):
                store(kept[m], n + i, 0, covariance[max(i // n, i % n) * n + min(i // n, i % n)])
        _with_diagonal(n, fisher, anchors, r, False, bounded)
        store(out.gain, 0, r, solve_symmetric(bases, bounded, score, step))
        _spread(bases, fisher, anchors, r, spread)

        bend = zero
        for m in range(len(kept)):
            mean = load(out.means, m, r)
            for i in range(n):
                slopes[i] = load(kept[m], i, 0)
            for i in range(n * n):
                covariance[i] = load(kept[m], n + i, 0)
            bend += (mean - load(signals.counts, m, r)) * quadratic(n, covariance, step)
            more = mean * (dot(n * n, covariance, spread) + quadratic(n, spread, slopes))
            # With half of those counts in the weights, the correction of a faint bin stays that of its logarithm.
            accumulate(n, slopes, -more, 0.5 * more, score, fisher)
        store(out.bend, 0, r, bend)
        _with_diagonal(n, fisher, anchors, r, False, bounded)
        solve_symmetric(bases, bounded, score, corrected)
        reach = zero
        for i in range(n):
            store(out.step, i, r, corrected[i])
            corrected[i] -= step[i]
            reach += load(anchors.bound, i, r) * corrected[i] * corrected[i]
        store(out.correction, 0, r, quadratic(n, bounded, corrected))
        store(out.correction, 1, r, reach)
