"""The search for the anchor, or for the optimum, on the rough nodes, for the general kernel.

Both searches leave the equations at their last point, with the step that is still to take.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Singles
from ...simd.arithmetic import at_least, at_most, quadratic, solve_symmetric
from ...simd.compiling import contiguous, inlined
from ...simd.lanes import Vector, full, matrix, rough_inverse_root, rough_reciprocal, some, vector, where
from .anchor_lanes import Prior, apart, pull
from .lanewise import Thickness, Tuning, advance, cubic, squared_length, transmit, within_limits
from .likelihood_lanes import (
    ROUGH,
    Equations,
    Scratch,
    evaluate,
    evaluate_roughly,
    newton_step,
    scoring_step,
    sum_up,
)
from .safeguarded_kernel import (
    BACKTRACK,
    LEVEL,
    LONGEST_STRIDE,
    MOST_REFUSALS,
    NEWTON_DECREMENT,
    SCORING_STEPS,
    SUFFICIENT_DECREASE,
    Patience,
)
from .valleys import Valleys

# In σ: how far the two rules may disagree. The fine rule's own error is many times less.
AGREEMENT = 0.1
# As a share of what they may disagree by, how far the estimate may move with the last rough step.
_LAST_STEP = 0.7
# The bias depends on where the anchor lies under the prior: by the root of this, in σ, for each σ of the prior.
_PRIOR_EFFECT = 0.03
# A ray that goes further from its guess may be in another valley.
_MOST_STEPS = 5
# In the prior's σ². Further from light matter than this, few rays are served by the nodes for light objects.
_FARTHEST = 25.0
# Most rays arrive within so many steps from the guess. The others need the whole Hessian.
ROUGH_STEPS = 2
# Where no prior bounds it, no step is longer than this in attenuation.
_LONGEST = 2.0
# The Hessian may differ from the Fisher matrix by so many times the prior's curvature. More would be no safe step.
_LEAST_BEND, _MOST_BEND = -0.6, 3.0
# From light matter, in either precision. The slack is for the rounding of float32, whose steps end as `_arrived` says.
SEARCH = Patience(tolerance=0.01, evaluations=32, slack=(2e-4, 0.01))


class Mode(NamedTuple):
    """Constants to the compiler."""

    guessed: bool  # whether the search starts at the fitted guess, and not at light matter
    can_fold: bool
    debiased: bool  # if not, the prior weighs nothing, and the anchor is the optimum itself


@contiguous
class Search(NamedTuple):
    """Where the search starts, and when it may end."""

    linear: Singles  # (M, N): from log₂ transmission to the guess's variables, the best determined first
    paths: Singles  # (N, terms): what the prior expects of each, as a cubic in those before it
    faint: Singles  # (N,): for each, the counts that weigh as much as a prior of unit precision
    levers: Singles  # (N,): for each, the counts times the squared attenuation of a long step of noise
    softness: Singles  # (M,): how much thin light matter attenuates each bin
    thin: float  # a squared length is up to 1 + this times as great in air as in the metric
    agreement: float  # in σ, between the two rules
    negative_twins: bool  # see `folds.Folding`
    valleys: Valleys
    unfold: Singles  # (N, N): see `fold_lanes`


class Group(NamedTuple):
    """What a search knows of its rays."""

    thickness: Thickness
    depth: Vector  # −ln transmission
    start: Vector  # (N,): of the search
    centre: Vector  # (N,): of the prior
    tightness: Vector  # (N,): its precision
    wide: Vector  # that of the softest basis, in attenuation
    bound: Vector  # the precision that bounds the step from the anchor, in attenuation
    total: Vector  # the counts
    starved: Vector  # from 0 to 1: by how much it has fewer lit bins than bases
    spare: Vector  # how many more lit bins it has than bases
    single: Vector  # whether it has the counts for one valley
    lever: Vector  # see `effect_of`
    stretch: Vector  # a squared length in attenuation, over that in the metric
    leeway: Vector  # 1, or less for a ray with an empty bin
    allowed: Vector  # in σ², how far the two rules may disagree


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
def is_light(n: int, tuning: Tuning, tightness: Vector, sino: Vector, centre: Vector) -> Vector:
    """Whether the search from the guess may start there, or go on."""
    return within_limits(n, tuning, sino) & (apart(n, tightness, sino, centre) < _FARTHEST)


@inlined
def effect_of(group: Group, length: Vector, strides: Vector, lever: Vector) -> Vector:
    """About how far the estimate moves, in σ², with a step of the anchor.

    The step has this squared `length` in the metric, and so many squared `strides` of the prior's σ. The model's
    curvature multiplies it by itself, and by the way that is left from the anchor to the counts: the `lever`.
    """
    length *= group.stretch
    return length * (group.total * length + lever) + _PRIOR_EFFECT * strides


@inlined
def _arrived(group: Group, length: Vector, strides: Vector, misfit: Vector) -> Vector:
    return effect_of(group, length, strides, group.lever + at_least(misfit, 0.0)) <= _LAST_STEP**2 * group.allowed


@inlined
def _rough_step(bases: tuple, bend: Vector, curvature: Vector, equations: Equations) -> Vector:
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
    return solve_symmetric(bases, hessian, total, step, True)


@inlined
def _adopt(n: int, live: Vector, new: Equations, equations: Equations) -> None:
    """A ray that has arrived keeps its own, whatever steps the others take."""
    for i in range(n):
        equations[0][i] = where(live, new[0][i], equations[0][i])
        equations[2][i] = where(live, new[2][i], equations[2][i])
    for i in range(n * n):
        equations[1][i] = where(live, new[1][i], equations[1][i])


@inlined
def from_guess(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    group: Group,
    live: Vector,
    sino: Vector,
    curvature: Vector,
    equations: Equations,
    scratch: Scratch,
) -> tuple[Vector, Vector]:
    """A few quick steps, with no safeguard. Returns their number, and the rays that have not arrived."""
    n = len(bases)
    step = equations[2]
    steps = full(group.total, 0.0)
    gone = steps > 0.0
    own = vector(bases, steps), matrix(bases, steps), vector(bases, steps)
    for attempt in range(_MOST_STEPS):
        if attempt < ROUGH_STEPS:
            pull(bases, tuning, prior, group.centre, group.tightness, sino, step, curvature)
            bend, misfit = evaluate_roughly(bases, tuning, sino, group.thickness, scratch, equations)
            misfit -= _rough_step(bases, bend, curvature, equations)
        else:
            pull(bases, tuning, prior, group.centre, group.tightness, sino, own[2], curvature)
            misfit = evaluate(bases, tuning, ROUGH, sino, group.thickness, scratch, own)
            misfit -= newton_step(bases, scratch.bins, curvature, own)[0]
            _adopt(n, live, own, equations)
        length = squared_length(n, tuning, step)
        live &= ~_arrived(group, length, quadratic(n, curvature, step), misfit)
        if not some(live) or attempt == _MOST_STEPS - 1:
            break
        pace = at_most(_LONGEST * rough_inverse_root(length), 1.0)
        for i in range(n):
            own[2][i] = pace * step[i]
        advance(n, tuning, live, own[2], sino)
        steps = where(live, steps + 1.0, steps)
        # Any other ray would hold up its group for nothing.
        gone |= live & ~is_light(n, tuning, group.tightness, sino, group.centre)
        live &= ~gone
        if not some(live):
            break
    return steps, live | gone


@inlined
def from_light_matter(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    group: Group,
    live: Vector,
    sino: Vector,
    curvature: Vector,
    equations: Equations,
    scratch: Scratch,
) -> tuple[Vector, Vector]:
    """As `from_guess`, by the very steps of the safeguarded solver, so that both end in the same valley."""
    n = len(bases)
    step = equations[2]
    steps = refusals = length = promised = full(group.total, 0.0)
    best, torn = steps + np.inf, steps > 0.0
    origin, direction, scoring = vector(bases, best), vector(bases, best), vector(bases, best)
    for attempt in range(SEARCH.evaluations):
        transmit(n, tuning, ROUGH, True, sino, group.thickness, scratch.shares)
        cost = pull(bases, tuning, prior, group.centre, group.tightness, sino, step, curvature)
        for i in range(n):
            scoring[i] = step[i]
        gain, misfit = scoring_step(bases, tuning, scratch.bins, scratch.shares, curvature, scoring)
        objective = misfit + cost
        enough = best * (1.0 + SEARCH.slack[0]) + SEARCH.slack[1] - 2.0 * SUFFICIENT_DECREASE * length * promised
        moved = objective <= enough
        refusals = where(live & ~moved, refusals + 1.0, refusals)
        trusted = (gain < NEWTON_DECREMENT) | (steps >= SCORING_STEPS) | (refusals > 0.0)
        # Far from the anchor, no ray needs the Hessian.
        if some(live & moved & trusted) or attempt == SEARCH.evaluations - 1:
            sum_up(bases, tuning, ROUGH, scratch, equations)
            rest, _ = newton_step(bases, scratch.bins, curvature, equations)
            # Near a saddle, or in a zigzag along a fold, rounding could choose the valley.
            torn |= live & moved & ((gain < LEVEL) | (refusals > MOST_REFUSALS)) & ~(rest >= 0.0)
            trusted &= rest >= 0.0
            gain = where(trusted, rest, gain)
        for i in range(n):
            step[i] = where(trusted, step[i], scoring[i])
        size, strides = squared_length(n, tuning, step), quadratic(n, curvature, step)
        live &= ~torn & ~(moved & trusted & _arrived(group, size, strides, misfit - gain))
        if not some(live) or attempt == SEARCH.evaluations - 1:
            break
        reach = where(strides > 0.0, LONGEST_STRIDE * rough_inverse_root(strides), _LONGEST * rough_inverse_root(size))
        length = where(moved, at_most(reach, 1.0), length * BACKTRACK)
        best, promised = where(moved, objective, best), where(moved, gain, promised)
        steps = where(live & moved, steps + 1.0, steps)
        for i in range(n):
            origin[i] = sino[i] = where(moved | ~live, sino[i], origin[i])
            direction[i] = where(moved, step[i], direction[i])
            step[i] = length * direction[i]
        advance(n, tuning, live, step, sino)
    return steps, live | torn
