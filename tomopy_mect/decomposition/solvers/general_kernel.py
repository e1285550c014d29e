"""The default estimate or exact ML, for any number of bins, in float32.

Each ray converges on a rough set of energy nodes, and takes one more step on a finer set. It is vouched for if both
sets give nearly the same estimate, which tests the nodes, the convergence and the rounding on that very ray.

A ray is `sound` while its search may be believed, `settled` if nodes and steps were enough, and `clear` if the step
from its anchor needs no float64. One that is left over hands on its anchor, if that is `known`, and otherwise NaN.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Singles
from ...simd.arithmetic import LN2, at_least, at_most, fill, quadratic, reciprocal, rough_log2
from ...simd.compiling import kernel
from ...simd.lanes import (
    SINGLES,
    full,
    load,
    matrix,
    rough_reciprocal,
    some,
    store,
    vector,
    where,
)
from ..counts.beam import LEAST_FLUX
from ..status import Status
from .anchor import ANCHORED, FAR, HALF_COUNT, REACH
from .anchor_lanes import Prior, beyond_anchor, debiasing_step, place, plain_step, pull
from .doubt_lanes import only_anchor, ordinary_optimum, risk_of_nodes, risk_of_rest, well_conditioned, within_rounding
from .fold_lanes import FOLD, MARGIN, screen, shortfall
from .folds import ASTRAY, DEVIANCE_SHARE
from .lanewise import (
    Run,
    Tuning,
    advance,
    filter_at,
    finish,
    first_guess,
    next_group,
    resume,
    squared_length,
    within_limits,
)
from .likelihood_lanes import (
    FINE,
    Scratch,
    add_counts,
    deviance,
    empty_bins,
    evaluate,
    newton_step,
    read,
)
from .safeguarded_kernel import SCORING_STEPS
from .search_lanes import Group, Search, effect_of, from_guess, from_light_matter, shrink

# In σ: how far the two rules may disagree. The fine rule's own error is many times less.
AGREEMENT = 0.1
# As a share of that, how far the estimate may move with what remains after the fine step.
_SETTLED = 0.25
# Exact ML is held to this share of the agreement.
_FOR_EXACT = 0.3
# A search from the guess that falls short by less than this factor is taken up where it ended.
_NEARLY = 16.0
# Beyond this deviance the slopes matter more than the means, and few nodes know them hardly better than fewer. From
# light matter there are many, and no deviance counts as more than the second.
_MISFIT, _MOST_MISFIT = 100.0, 400.0
# Nodes know an empty bin's mean only roughly, so its rays are held to this share of all three.
_WITH_EMPTY_BIN = 0.3
# From light matter, a ray that is all but converged may take a second step on the fine nodes.
_FINE_STEPS = 2
# From a heavy object's anchor, float32's slopes are too rough if the squared way times the counts is over this.
_LONGEST_WAY = 3e3
# Beyond the inverse of this, in σ², the bias correction magnifies every error.
_MAGNIFIED = 3.0
# Near a fold, the σ of the objects around is smaller than the anchor's own, so only this share of an effect is allowed.
_AT_FOLD = 0.3
# In σ²: both rules have the same anchor, and so has the full grid.
_SAME_ANCHOR = 0.1

_RUNAWAY, _REGULARIZED = float(Status.RUNAWAY), float(Status.REGULARIZED)
# The mark of a ray that lacks a bin. The caller finds out why.
LACKING = int(Status.NOT_FINITE)


class Details(NamedTuple):
    lit_air: Singles  # as `Run.air`, behind the per-pixel filter
    anchors: Singles  # (N, R): those that a stage before has found, and NaN for the others
    deviance: Singles  # (1, R), out
    status: NDArray[np.uint16]  # (1, R), out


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
    r = 0
    pixel = run.first % (run.air.shape[1] - SINGLES)
    zero = full(load(run.counts, 0, 0), 0.0)
    every = zero <= 0.0
    sino, centre, tightness = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    score, step, last = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    start, rough, fine = vector(bases, zero), vector(bases, zero), vector(bases, zero)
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
        depth = LN2 * rough_log2((lit_flux + HALF_COUNT) * reciprocal(total + HALF_COUNT))
        narrow, wide = place(n, tuning, prior, depth, thickness, centre, tightness)
        bound = wide * REACH**-2
        if not debiased:
            sound &= starved <= 0.0
            bound = zero

        lever = shrink(n, search, total, narrow, step) * (1.0 - starved)
        lever = lever if debiased else at_most(lever, 1.0)
        if search.guessed:
            first_guess(n, tuning, step, sino)
            blind = lacking | (starved > 0.0) | ~within_limits(n, tuning, sino)
        else:
            resume(n, tuning, details.anchors, r, thickness, sino)
            blind = ~(abs(sino[0]) < np.inf)
        for i in range(n):
            sino[i] = start[i] = where(blind, centre[i], sino[i])
        stretch = rough_reciprocal(1.0 + abs(depth))
        stretch = 1.0 + search.thin * stretch * stretch
        allowed = where(lit < bins, zero + _WITH_EMPTY_BIN**2, 1.0) * search.agreement**2

        group = Group(thickness, depth, start, centre, tightness, wide, total, lever, stretch, allowed)
        steps, taken, live = zero + 2.0, zero, sound
        # An optimum is looked for from the anchor, since the prior knows which valley is real.
        for leg in range(1 if debiased or search.guessed else 2):
            if not debiased and (search.guessed or leg):
                fill(n, tightness, zero)
            if search.guessed:
                taken, live = from_guess(bases, tuning, prior, group, sound, sino, curvature, to_anchor, scratch)
            else:
                taken, live = from_light_matter(bases, tuning, prior, group, sound, sino, curvature, to_anchor, scratch)
            steps += taken
        plain_step(bases, prior, bound, to_estimate)
        beyond_anchor(n, fisher, step, last, starved, rough)
        advance(n, tuning, every, step, sino)
        sound &= ~live
        clear, correction = every, zero

        for attempt in range(_FINE_STEPS):
            _, residual = evaluate(bases, tuning, FINE, True, sino, thickness, scratch, to_anchor)
            pull(n, tuning, prior, centre, tightness, sino, step, curvature)
            rest = newton_step(bases, work, curvature, to_anchor)
            gain = plain_step(bases, prior, bound, to_estimate)
            stays = starved
            # The residual only estimates the deviance, so twice as much is allowed for.
            far = (at_least(gain, 2.0 * DEVIANCE_SHARE * residual) * MARGIN > ASTRAY) & (starved <= 0.0)
            if debiased and search.can_fold and some(far):
                short = where(far, shortfall(bases, work, last, gain), 0.0)
                clear &= (short > MARGIN) | (short * MARGIN < 1.0)
                stays = where(short > 1.0, 1.0, starved)
                for i in range(n):
                    rough[i] = where(stays > starved, 0.0, rough[i])
            trust = beyond_anchor(n, fisher, step, last, stays, fine)
            way = squared_length(n, tuning, fine) * stretch
            length, strides = squared_length(n, tuning, step), quadratic(n, curvature, step)
            effect = effect_of(group, length, strides, at_least(lever, total * way)) / (_SETTLED**2 * allowed)
            if debiased:
                correction = trust * abs(debiasing_step(bases, work, curvature, step, to_estimate))
                risk = risk_of_rest(group, length, strides, way, correction, residual - trust * gain)
                effect += (AGREEMENT / search.agreement) ** 2 * risk
            live = sound & clear & (rest >= 0.0) & (rest < allowed) & (effect >= 1.0)
            if search.guessed or attempt == _FINE_STEPS - 1 or not some(live):
                break
            advance(n, tuning, live, step, sino)
            for i in range(n):
                rough[i] -= where(live, step[i], 0.0)
        for i in range(n):
            rough[i] -= step[i] + fine[i]
        disagreement = quadratic(n, fisher, rough) + (1.0 - trust) * quadratic(n, curvature, rough)
        sound &= (rest >= 0.0) & within_limits(n, tuning, sino)
        if debiased:
            effect += risk_of_nodes(group, squared_length(n, tuning, rough), disagreement, way, correction)
            effect *= at_least(_MAGNIFIED * correction, 1.0)
        settled = (effect < 1.0) & (abs(disagreement) < allowed)

        held = trust < 1.0
        clear &= within_rounding(n, prior, sino, total) & (~held | (stays > 0.0))
        misfit = at_least(deviance(work) - trust * gain, 0.0) if len(work) > n or some(held) else zero
        misfit = misfit if len(work) > n else where(held, misfit, 0.0)
        store(details.deviance, 0, r, misfit)
        fold = zero
        if search.can_fold:
            fold = screen(bases, tuning, prior, search, group, sino, gain, scratch.shares)
        unmatched = stays > starved
        status = where(unmatched, FOLD, fold) + where(held, _REGULARIZED + where(bins < n, zero, _RUNAWAY), 0.0)
        if debiased:
            precise = well_conditioned(bases, prior, group, sino, fisher, gain, misfit, correction, fold, unmatched)
            clear &= (precise | (starved >= 1.0)) & (abs(last[0]) < np.inf)
            if search.guessed:
                settled &= disagreement * misfit < _MISFIT * allowed
                settled &= (fold <= 0.0) | (effect < _AT_FOLD)
                sound = only_anchor(bases, tuning, prior, search, group, sino, correction, sound, scratch)
            else:
                settled &= disagreement * at_most(misfit, _MOST_MISFIT) < _MISFIT * allowed
                clear &= way * total < _LONGEST_WAY
                clear &= starved * misfit < FAR
                if search.can_fold:
                    # Along a fold, rounding may choose the valley of a search that crawls.
                    sound &= taken <= SCORING_STEPS
            known = sound & ~(clear & settled) & (rest < _SAME_ANCHOR)
            if search.guessed:
                known &= ~clear | (effect < _NEARLY)
            status = where(known & ~clear if search.guessed else known, fold + ANCHORED, status)
            for i in range(n):
                step[i] += where(known, 0.0, trust * (last[i] - step[i]))
        else:
            sound &= (rest < allowed) & (abs(disagreement) < _FOR_EXACT**2 * allowed)
            sound &= ordinary_optimum(bases, prior, search, group, sino, fisher, misfit, work) & (fold <= 0.0)
            known = ~every
        if some(lit < bins):
            status += empty_bins(n, run, r, work, held)
        store(details.status, 0, r, where(lacking, status + LACKING, status))
        advance(n, tuning, every, step, sino)
        done = sound & clear & settled
        sino[0] = where(done | known, sino[0], np.nan)
        finish(n, tuning, run, r, sino, thickness, steps, done)
        r, pixel = next_group(run, r, pixel)
