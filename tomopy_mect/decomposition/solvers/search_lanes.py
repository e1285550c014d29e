"""The search for the anchor, or for the optimum, on the rough nodes, for the general kernel."""

from typing import NamedTuple

from ..._checks import Singles
from ...simd.arithmetic import at_least, at_most, solve_symmetric
from ...simd.compiling import contiguous, inlined
from ...simd.lanes import Vector, full, matrix, rough_reciprocal, vector, where
from .lanewise import Tuning, cubic, squared_length
from .likelihood_lanes import Equations

# The bias depends on where the anchor lies under the prior: by the root of this, in σ, for each σ of the prior.
_PRIOR_EFFECT = 0.03
# After so many steps, their pace adapts, within these bounds.
PLAIN_STEPS = 2
_SLOWEST, _FASTEST = 0.1, 2.0
# No step is longer than this in attenuation, nor, from light matter, in the prior's σ.
LONGEST = 2.0
# The Hessian may differ from the Fisher matrix by so many times the prior's curvature. More would be no safe step.
_LEAST_BEND, _MOST_BEND = -0.6, 3.0


@contiguous
class Search(NamedTuple):
    """Where the search starts, and when it may end."""

    guessed: bool  # whether it starts at the fitted guess, and not at light matter
    linear: Singles  # (M, N): from log₂ transmission to the guess's variables, the best determined first
    paths: Singles  # (N, terms): what the prior expects of each, as a cubic in those before it
    faint: Singles  # (N,): for each, the counts that weigh as much as a prior of unit precision
    levers: Singles  # (N,): for each, the counts times the squared attenuation of a long step of noise
    thin: float  # a squared length is up to 1 + this times as great in air as in the metric
    agreement: float
    can_fold: bool
    unfold: Singles  # (N, N): see `clear_of_folds`


@inlined
def shrink(n: int, search: Search, total: Vector, precision: Vector, u: Vector) -> Vector:
    """Draw the guess's variables towards light matter, as the prior draws the anchor. Returns `effect_of`'s lever."""
    lever = full(total, 1.0)
    for i in range(1, n):
        share = total * rough_reciprocal(total + precision * search.faint[i])
        expected = cubic(i, search.paths[i], u)
        u[i] = expected + share * (u[i] - expected)
        lever += search.levers[i] * (1.0 - share)
    return lever


@inlined
def rough_step(bases: tuple, bend: Vector, curvature: Vector, equations: Equations) -> Vector:
    """As `newton_step`, with only the weakest direction's part of the Hessian."""
    n = len(bases)
    score, fisher, step = equations
    total, hessian = vector(bases, bend), matrix(bases, bend)
    for i in range(n):
        total[i] = score[i] + step[i]
    for i in range(n * n):
        hessian[i] = fisher[i] + curvature[i]
    weakest = curvature[n * n - 1]
    hessian[n * n - 1] += at_most(at_least(bend, _LEAST_BEND * weakest), _MOST_BEND * weakest)
    return solve_symmetric(bases, hessian, total, step)


@inlined
def effect_of(length: Vector, strides: Vector, total: Vector, lever: Vector) -> Vector:
    """About how far the estimate moves, in σ², with a step of the anchor.

    The step has this squared `length` in attenuation, and so many squared `strides` of the prior's σ. The model's
    curvature multiplies it by itself, and by the way that is left from the anchor to the counts: the `lever`.
    """
    return length * (total * length + lever) + _PRIOR_EFFECT * strides


@inlined
def next_pace(n: int, tuning: Tuning, step: Vector, before: Vector, pace: Vector) -> Vector:
    """By how much to stretch a step, after the one `before` was stretched by `pace` (Aitken). It spoils `before`."""
    old = squared_length(n, tuning, before)
    new = squared_length(n, tuning, step)
    for i in range(n):
        before[i] -= step[i]
    wanted = 2.0 * pace * old / (old - new + squared_length(n, tuning, before))
    return where(wanted > 0.0, at_most(at_least(wanted, _SLOWEST), _FASTEST), 1.0)
