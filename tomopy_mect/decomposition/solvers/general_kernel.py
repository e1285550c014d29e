"""The default estimate or exact ML, for any number of bins, in float32.

Each ray converges on a rough set of energy nodes, and takes one more step on a finer set. It is vouched for if both
sets give nearly the same estimate, which tests the nodes, the convergence and the rounding on that very ray.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Singles
from ...simd.arithmetic import LN2, at_least, at_most, fill, invert, quadratic, rough_log2, solve_symmetric
from ...simd.compiling import contiguous, inlined, kernel
from ...simd.lanes import (
    SINGLES,
    Vector,
    full,
    load,
    matrix,
    rough_inverse_root,
    rough_reciprocal,
    some,
    store,
    vector,
    where,
)
from ..counts.beam import LEAST_FLUX
from ..status import Status
from .anchor import FAR, HALF_COUNT, REACH
from .anchor_lanes import Prior, beyond_anchor, debiasing_step, place, plain_step, pull
from .lanewise import (
    Run,
    Tuning,
    advance,
    cubic,
    filter_at,
    finish,
    first_guess,
    next_group,
    squared_length,
    within_limits,
)
from .likelihood_lanes import (
    FINE,
    ROUGH,
    Equations,
    Scratch,
    add_counts,
    clear_of_folds,
    deviance,
    empty_bins,
    evaluate,
    least_count,
    newton_step,
    read,
)
from .safeguarded import WELL_LIT

# In σ: how far the two rules may disagree. The fine rule's own error is many times less.
AGREEMENT = 0.1
# As shares of that, how far the estimate may move with the last rough step, and with what remains after the fine one.
_LAST_STEP, _SETTLED = 0.7, 0.25
# Exact ML is held to this share of it.
_FOR_EXACT = 0.3
# Nodes know an empty bin's mean only roughly, so its rays are held to this share of all three.
_WITH_EMPTY_BIN = 0.3
# The bias depends on where the anchor lies under the prior: by the root of this, in σ, for each σ of the prior.
_PRIOR_EFFECT = 0.03
# From the fitted guess, and from light matter. A ray that goes far from its guess may be in another valley.
_MOST_STEPS = 5, 24
# From light matter, a ray that is all but converged may take a second step on the fine nodes.
_FINE_STEPS = 2
# After so many steps, their pace adapts, within these bounds.
_PLAIN_STEPS = 2
_SLOWEST, _FASTEST = 0.1, 2.0
# No step is longer than this in attenuation, nor, from light matter, in the prior's σ.
_LONGEST = 2.0
# The Hessian may differ from the Fisher matrix by so many times the prior's curvature. More would be no safe step.
_LEAST_BEND, _MOST_BEND = -0.6, 3.0
# In σ, what rounding may cost; and the relative error of a transmission, with what each unit of |A·f| adds to it.
_ROUNDING_ERROR = 0.005
_ROUNDING = 1.5e-7, 0.6e-7
# An optimum may be a runaway if its σ is over this share of the ray's attenuation, and a bin is faint or, with more
# bins than bases, a part is below the second. The float64 solver judges it.
_VAGUE, _RUNAWAY_PART = 0.2, -2.0
# It also judges what may be a twin or a wrong valley: a part below zero by this share of the attenuation, and so much.
_NEGATIVE = 0.1, 0.1
# A second anchor may exist where this one is so many of the prior's σ² out, and the counts are weak: their precision is
# under the second times the prior's. A search from light matter finds the right one above the prior, and not below.
_TAIL, _WEAK = 5.0, 10.0

_RUNAWAY, _REGULARIZED = float(Status.RUNAWAY), float(Status.REGULARIZED)
# The mark of a ray that lacks a bin. The caller finds out why.
LACKING = int(Status.NOT_FINITE)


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


class Details(NamedTuple):
    lit_air: Singles  # as `Run.air`, behind the per-pixel filter
    deviance: Singles  # (1, R), out
    status: NDArray[np.uint16]  # (1, R), out


@inlined
def _shrink(n: int, search: Search, total: Vector, precision: Vector, u: Vector) -> Vector:
    """Draw the guess's variables towards light matter, as the prior draws the anchor. Returns `_effect`'s lever."""
    lever = full(total, 1.0)
    for i in range(1, n):
        share = total * rough_reciprocal(total + precision * search.faint[i])
        expected = cubic(i, search.paths[i], u)
        u[i] = expected + share * (u[i] - expected)
        lever += search.levers[i] * (1.0 - share)
    return lever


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
    return solve_symmetric(bases, hessian, total, step)


@inlined
def _effect(length: Vector, strides: Vector, total: Vector, lever: Vector) -> Vector:
    """About how far the estimate moves, in σ², with a step of the anchor.

    The step has this squared `length` in attenuation, and so many squared `strides` of the prior's σ. The model's
    curvature multiplies it by itself, and by the way that is left from the anchor to the counts: the `lever`.
    """
    return length * (total * length + lever) + _PRIOR_EFFECT * strides


@inlined
def _pace(n: int, tuning: Tuning, step: Vector, before: Vector, pace: Vector) -> Vector:
    """By how much to stretch a step, after the one `before` was stretched by `pace` (Aitken). It spoils `before`."""
    old = squared_length(n, tuning, before)
    new = squared_length(n, tuning, step)
    for i in range(n):
        before[i] -= step[i]
    wanted = 2.0 * pace * old / (old - new + squared_length(n, tuning, before))
    return where(wanted > 0.0, at_most(at_least(wanted, _SLOWEST), _FASTEST), 1.0)


@inlined
def _within_rounding(n: int, prior: Prior, sino: Vector, total: Vector) -> Vector:
    size = full(total, 0.0)
    for i in range(n):
        size += abs(sino[i]) * prior.sizes[i]
    rounding = _ROUNDING[0] + _ROUNDING[1] * size
    return rounding * rounding * total < _ROUNDING_ERROR**2


@inlined
def _variance(bases: tuple, prior: Prior, fisher: Vector) -> Vector:
    """Of the coefficients in attenuation, summed."""
    n = len(bases)
    covariance = matrix(bases, fisher[0])
    definite = invert(n, fisher, covariance)
    total = full(fisher[0], 0.0)
    for i in range(n * n):
        total += covariance[i] * prior.bounds[i]
    return where(definite, total, np.inf)


@inlined
def _least_part(n: int, prior: Prior, sino: Vector) -> Vector:
    least = sino[0] * prior.sizes[0]
    for i in range(1, n):
        least = at_most(sino[i] * prior.sizes[i], least)
    return least


@inlined
def _in_the_tail(n: int, above_too: bool, sino: Vector, centre: Vector, tightness: Vector) -> Vector:
    distance = full(sino[0], 0.0)
    for i in range(n):
        offset = sino[i] - centre[i]
        distance += tightness[i] * offset * (offset if above_too else at_most(offset, 0.0))
    return distance > _TAIL


@kernel
def solve_general(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    search: Search,
    debiased: bool,
    run: Run,
    filter_cm: Singles | None,
    details: Details,
    scratch: Scratch,
) -> None:
    """Unless `debiased`, the prior weighs nothing, and the anchor is the optimum itself."""
    n = len(bases)
    work = scratch.bins
    attempts = _MOST_STEPS[0] if search.guessed else _MOST_STEPS[1]
    r = 0
    pixel = run.first % (run.air.shape[1] - SINGLES)
    zero = full(load(run.counts, 0, 0), 0.0)
    every = zero <= 0.0
    sino, centre, tightness = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    score, step, last = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    rough, fine = vector(bases, zero), vector(bases, zero)
    curvature, fisher = matrix(bases, zero), matrix(bases, zero)
    to_anchor, to_estimate = (score, fisher, step), (score, fisher, last)
    for _ in range(-(-run.counts.shape[1] // SINGLES)):
        thickness = filter_at(filter_cm, pixel)
        total, flux, lit_flux, lit, bins = read(n, search.linear, run, details.lit_air, r, pixel, work, step)
        sound = (flux >= LEAST_FLUX) | (flux <= 0.0)
        lacking = bins < len(work)
        starved = at_most(at_least(n - lit, 0.0), 1.0)
        if some(starved > 0.0):
            add_counts(work, starved * (HALF_COUNT * n / len(work)))
        depth = LN2 * rough_log2((lit_flux + HALF_COUNT) * rough_reciprocal(total + HALF_COUNT))
        narrow, wide = place(n, tuning, prior, depth, thickness, centre, tightness)
        bound = wide * REACH**-2
        if not debiased:
            sound &= starved <= 0.0
            fill(n, tightness, zero)
            bound = zero

        lever = _shrink(n, search, total, narrow, step) * (1.0 - starved)
        lever = lever if debiased else at_most(lever, 1.0)
        first_guess(n, tuning, step, sino)
        blind = lacking | (starved > 0.0) | ~within_limits(n, tuning, sino) if search.guessed else every
        for i in range(n):
            sino[i] = where(blind, centre[i], sino[i])
        stretch = rough_reciprocal(1.0 + abs(depth))
        stretch = 1.0 + search.thin * stretch * stretch
        allowed = where(lit < bins, zero + _WITH_EMPTY_BIN**2, 1.0) * search.agreement**2

        live = sound
        pace = zero + 1.0
        steps = zero + 2.0
        for attempt in range(attempts):
            bend, misfit = evaluate(bases, tuning, ROUGH, sino, thickness, scratch, to_anchor)
            pull(n, tuning, prior, centre, tightness, sino, step, curvature)
            misfit = at_least(misfit - _rough_step(bases, bend, curvature, to_anchor), 0.0)
            length, strides = squared_length(n, tuning, step), quadratic(n, curvature, step)
            live &= _effect(length * stretch, strides, total, lever + misfit) > _LAST_STEP**2 * allowed
            if not some(live) or attempt == attempts - 1:
                break
            pace = zero + 1.0 if attempt < _PLAIN_STEPS else _pace(n, tuning, step, last, pace)
            pace = at_most(pace, _LONGEST * rough_inverse_root(length if search.guessed else length + strides))
            for i in range(n):
                last[i] = step[i]
                step[i] *= pace
            advance(n, tuning, live, step, sino)
            steps = where(live, steps + 1.0, steps)
        plain_step(bases, prior, bound, to_estimate)
        beyond_anchor(n, fisher, step, last, starved, rough)
        advance(n, tuning, every, step, sino)
        sound &= ~live

        for attempt in range(_FINE_STEPS):
            evaluate(bases, tuning, FINE, sino, thickness, scratch, to_anchor)
            pull(n, tuning, prior, centre, tightness, sino, step, curvature)
            rest = newton_step(bases, work, curvature, to_anchor)
            gain = plain_step(bases, prior, bound, to_estimate)
            trust = beyond_anchor(n, fisher, step, last, starved, fine)
            longest = at_least(lever, total * squared_length(n, tuning, fine) * stretch)
            effect = _effect(squared_length(n, tuning, step) * stretch, quadratic(n, curvature, step), total, longest)
            live = sound & (rest >= 0.0) & (rest < allowed) & (effect >= _SETTLED**2 * allowed)
            if search.guessed or attempt == _FINE_STEPS - 1 or not some(live):
                break
            advance(n, tuning, live, step, sino)
            for i in range(n):
                rough[i] -= where(live, step[i], 0.0)
        for i in range(n):
            rough[i] -= step[i] + fine[i]
        disagreement = quadratic(n, fisher, rough) + (1.0 - trust) * quadratic(n, curvature, rough)
        sound &= (rest >= 0.0) & (effect < _SETTLED**2 * allowed) & (abs(disagreement) < allowed)
        sound &= _within_rounding(n, prior, sino, total) & within_limits(n, tuning, sino)
        if debiased:
            debiasing_step(bases, work, curvature, step, to_estimate)
            for i in range(n):
                step[i] += trust * (last[i] - step[i])
            sound &= abs(step[0]) < np.inf
        else:
            sound &= (rest < allowed) & (abs(disagreement) < _FOR_EXACT**2 * allowed)
            ordinary = least_count(work) >= WELL_LIT
            if len(work) > n:
                ordinary &= _least_part(n, prior, sino) > _RUNAWAY_PART
            sound &= ordinary | (_variance(bases, prior, fisher) * wide < _VAGUE**2)

        misfit = at_least(deviance(work) - trust * gain, 0.0) if len(work) > n else zero
        store(details.deviance, 0, r, misfit)
        if search.can_fold or not (debiased and search.guessed):
            doubtful = every if search.can_fold else misfit > FAR * search.guessed + 2.0 * len(work)
            sound &= ~doubtful | (_least_part(n, prior, sino) > -_NEGATIVE[0] * abs(depth) - _NEGATIVE[1])
        if debiased:
            weak = total < _WEAK * narrow * search.faint[n - 1]
            sound &= ~(weak & _in_the_tail(n, search.guessed, sino, centre, tightness))
        held = trust < 1.0
        sound &= ~held | (starved > 0.0)
        status = where(held, where(bins < n, zero + _REGULARIZED, _REGULARIZED + _RUNAWAY), 0.0)
        if some(lit < bins):
            status += empty_bins(n, run, r, work, held)
        store(details.status, 0, r, where(lacking, status + LACKING, status))
        if search.can_fold:
            sound &= clear_of_folds(bases, tuning, search.unfold, sino, thickness, scratch.shares)
        advance(n, tuning, every, step, sino)
        finish(n, tuning, run, r, sino, thickness, steps, sound)
        r, pixel = next_group(run, r, pixel)
