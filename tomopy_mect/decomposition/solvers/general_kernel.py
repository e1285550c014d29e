"""The default estimate or exact ML, for any number of bins, in float32.

Each ray converges on a rough set of energy nodes, and takes one more step on a finer set. It is vouched for if both
sets give nearly the same estimate, which tests the nodes, the convergence and the rounding on that very ray.

One that is left over hands on its anchor, if that is `known`, and otherwise NaN. `doubt_lanes` has the other terms.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Singles
from ...simd.arithmetic import LN2, at_least, at_most, fill, reciprocal, rough_log2
from ...simd.compiling import inlined, kernel
from ...simd.lanes import Vector, full, load, matrix, rough_reciprocal, some, store, vector, where
from ..counts.beam import LEAST_FLUX
from ..status import Status
from .anchor import ANCHORED, HALF_COUNT, REACH
from .anchor_lanes import Prior, place
from .doubt_lanes import is_clear, is_settled, ordinary_optimum
from .fine_lanes import refine
from .fold_lanes import FOLD, screen
from .lanewise import (
    Run,
    Tuning,
    advance,
    filter_at,
    finish,
    first_group,
    first_guess,
    next_group,
    resume,
    within_limits,
)
from .likelihood_lanes import Scratch, add_counts, empty_bins, read
from .safeguarded_kernel import SCORING_STEPS
from .search_lanes import Group, Mode, Search, from_guess, from_light_matter, shrink
from .valley_lanes import Queue, confirm, offer, surely_alone

# A search from the guess that falls short by less than this factor is taken up where it ended.
_NEARLY = 16.0
# Nodes know an empty bin's mean only roughly, so its rays are held to this share of what others may do.
_WITH_EMPTY_BIN = 0.3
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


@inlined
def _take_in(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    search: Search,
    mode: Mode,
    run: Run,
    details: Details,
    r: int,
    pixel: int,
    thickness: Any,
    room: tuple[Vector, Vector, Vector],
    work: Singles,
) -> tuple[Group, Vector, Vector, Vector]:
    """Read a group, with its start and prior in `room`. Returns also who is sound, and the bins lit and in use."""
    n = len(bases)
    start, centre, tightness = room
    u = vector(bases, start[0])
    total, flux, lit_flux, lit, bins = read(n, search.linear, run, details.lit_air, r, pixel, work, u)
    sound = (flux >= LEAST_FLUX) | (flux <= 0.0)
    starved = at_most(at_least(n - lit, 0.0), 1.0)
    if some(starved > 0.0):
        add_counts(work, starved * (HALF_COUNT * n / len(work)))
    depth = LN2 * rough_log2((lit_flux + HALF_COUNT) * reciprocal(total + HALF_COUNT))
    narrow, wide = place(n, tuning, prior, depth, thickness, centre, tightness)
    bound = wide * REACH**-2
    lever = shrink(n, search, total, narrow, u) * (1.0 - starved)
    if not mode.debiased:
        sound &= starved <= 0.0
        bound, lever = full(bound, 0.0), at_most(lever, 1.0)

    if mode.guessed:
        first_guess(n, tuning, u, start)
        blind = (bins < len(work)) | (starved > 0.0) | ~within_limits(n, tuning, start)
    else:
        resume(n, tuning, details.anchors, r, thickness, start)
        blind = ~(abs(start[0]) < np.inf)
    for i in range(n):
        start[i] = where(blind, centre[i], start[i])
    stretch = rough_reciprocal(1.0 + abs(depth))
    stretch = 1.0 + search.thin * stretch * stretch
    leeway = where(lit < bins, full(lit, _WITH_EMPTY_BIN), 1.0)
    allowed = leeway * leeway * search.agreement**2
    group = Group(
        thickness, depth, start, centre, tightness, wide, bound, total, starved, lever, stretch, leeway, allowed
    )
    return group, sound, lit, bins


@kernel
def solve_general(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    search: Search,
    guessed: bool,
    can_fold: bool,
    debiased: bool,
    run: Run,
    filter_cm: Singles | None,
    details: Details,
    scratch: Scratch,
    queue: Queue,
) -> None:
    n = len(bases)
    mode = Mode(guessed, can_fold, debiased)
    work = scratch.bins
    r, pixel, groups = first_group(run)
    zero = full(load(run.counts, 0, 0), 0.0)
    sino, score, step, last = vector(bases, zero), vector(bases, zero), vector(bases, zero), vector(bases, zero)
    curvature, fisher = matrix(bases, zero), matrix(bases, zero)
    room = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    equations = score, fisher, step
    for _ in range(groups):
        thickness = filter_at(filter_cm, pixel)
        group, sound, lit, bins = _take_in(
            bases, tuning, prior, search, mode, run, details, r, pixel, thickness, room, work
        )
        for i in range(n):
            sino[i] = group.start[i]
        steps, taken, live = zero + 2.0, zero, sound
        # An optimum is looked for from the anchor, since the prior knows which valley is real.
        for leg in range(1 if debiased or guessed else 2):
            if not debiased and (guessed or leg):
                fill(n, group.tightness, zero)
            if guessed:
                taken, live = from_guess(bases, tuning, prior, group, sound, sino, curvature, equations, scratch)
            else:
                taken, live = from_light_matter(bases, tuning, prior, group, sound, sino, curvature, equations, scratch)
            steps += taken
        sound &= ~live
        fine = refine(bases, tuning, prior, search, mode, group, sound, sino, curvature, equations, last, scratch)
        sound &= (fine.rest >= 0.0) & within_limits(n, tuning, sino)

        fold = zero
        if can_fold:
            fold = screen(bases, tuning, prior, search, group, sino, fine.gain, scratch.shares)
        held = fine.trust < 1.0
        status = where(fine.unmatched, FOLD, fold) + where(held, _REGULARIZED + where(bins < n, zero, _RUNAWAY), 0.0)
        settled = is_settled(mode, group, fine, fold, taken)
        clear = is_clear(bases, prior, mode, group, sino, fisher, fine, fold)
        alone = zero <= 0.0
        if debiased:
            clear &= abs(last[0]) < np.inf
            if guessed:
                alone = surely_alone(n, mode, group, sino, fine)
                offer(n, group, sino, queue)
            elif can_fold:
                # Along a fold, rounding may choose the valley of a search that crawls.
                sound &= taken <= SCORING_STEPS
            known = sound & ~(clear & settled) & (fine.rest < _SAME_ANCHOR)
            if guessed:
                known &= ~clear | (fine.effect < _NEARLY)
            status = where(known & ~clear if guessed else known, fold + ANCHORED, status)
            for i in range(n):
                step[i] += where(known, 0.0, fine.trust * (last[i] - step[i]))
        else:
            sound &= ordinary_optimum(bases, prior, mode, group, sino, fisher, fine.misfit, work) & (fold <= 0.0)
            known = zero > 0.0

        if some(lit < bins):
            status += empty_bins(n, run, r, work, held)
        store(details.status, 0, r, where(bins < len(work), status + LACKING, status))
        store(details.deviance, 0, r, fine.misfit)
        advance(n, tuning, zero <= 0.0, step, sino)
        done = sound & clear & settled
        sino[0] = where(done | known, sino[0], np.nan)
        finish(n, tuning, run, r, sino, thickness, steps, done)
        doubted = (done | known) & ~alone
        confirm(bases, tuning, prior, run, details.status, filter_cm, r, pixel, doubted, done, queue, scratch)
        r, pixel = next_group(run, r, pixel)
