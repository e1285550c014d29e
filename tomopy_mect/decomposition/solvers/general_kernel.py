"""The default estimate or exact ML, for any number of bins, in float32.

Each ray converges on a rough set of energy nodes, and takes one more step on a finer set. It is vouched for if both
sets give nearly the same estimate, which tests the nodes, the convergence and the rounding on that very ray.

One that is left over hands on its anchor, if that is `known`, and otherwise NaN. `doubt_lanes` has the other terms.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Singles
from ...simd.arithmetic import at_least, at_most
from ...simd.compiling import inlined, kernel
from ...simd.lanes import Vector, full, load, matrix, rough_reciprocal, some, store, vector, where
from ..status import Status
from .anchor import ANCHORED, HALF_COUNT, REACH
from .anchor_lanes import Prior, below, place
from .doubt_lanes import amplifies, has_dropout, is_clear, is_settled, is_sturdy, ordinary_optimum
from .fine_lanes import refine
from .fold_lanes import FOLD, screen
from .lanewise import (
    Run,
    Thickness,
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
from .likelihood_lanes import Equations, Scratch, add_counts, empty_bins, read
from .search_lanes import Group, Mode, Search, from_guess, from_light_matter, is_light, shrink
from .valley_lanes import Queue, confirm, has_one_valley, offer, surely_alone

# A search from the guess that falls short by less than this factor is taken up where it ended.
_NEARLY = 16.0
# Nodes know an empty bin's mean only roughly, so its rays are held to this share of what others may do.
_WITH_EMPTY_BIN = 0.3
# In σ²: both rules have the same anchor, and so has the full grid.
_SAME_ANCHOR = 0.1
# Nor one that float32 cannot finish, with a longer squared way on to the estimate: two bases so weak may have twins.
_LONGEST_IF_SINGLE = 1.0
# In the prior's σ², polyethylene lies this far below light matter. Beyond it the soft energies grow, and can make a
# second valley in any system, next to a flat one even sooner. There the heavy stage trusts no search from its guess.
_LEANEST, _LEANEST_IF_FLAT = 4.0, 0.25

_RUNAWAY, _REGULARIZED = float(Status.RUNAWAY), float(Status.REGULARIZED)
# The mark of a ray that lacks a bin. The caller finds out why.
LACKING = int(Status.NOT_FINITE)


class Details(NamedTuple):
    lit_air: Singles  # as `Run.air`, behind the per-pixel filter
    anchors: Singles  # (N, R): those that a stage before has found, and NaN for the others
    deviance: Singles  # (1, R), out
    status: NDArray[np.uint16]  # (1, R), out


class Outcome(NamedTuple):
    done: Vector  # whether the ray is vouched for
    known: Vector  # or else its anchor
    doubted: Vector  # whether either awaits `confirm`
    held: Vector  # whether the prior has a say in its value
    status: Vector  # as far as folds and `ANCHORED` go
    misfit: Vector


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
    thickness: Thickness,
    room: tuple[Vector, Vector, Vector],
    work: Singles,
) -> tuple[Group, Vector, Vector, Vector]:
    """Read a group, with its start and prior in `room`. Returns also who is sound, and the bins lit and in use."""
    n = len(bases)
    start, centre, tightness = room
    u = vector(bases, start[0])
    total, depth, lit, bins = read(n, search.linear, run, details.lit_air, r, pixel, work, u)
    starved = at_most(at_least(n - lit, 0.0), 1.0)
    if some(starved > 0.0):
        add_counts(work, starved * (HALF_COUNT * n / len(work)))
    narrow, wide = place(n, tuning, prior, depth, thickness, centre, tightness)
    bound = wide * REACH**-2
    lever = shrink(n, search, total, narrow, u) * (1.0 - starved)
    sound = starved >= 0.0  # all
    if not mode.debiased:
        sound = starved <= 0.0
        if mode.guessed and search.valleys.unflagged_twins:
            sound = starved < 0.0  # none: only the way through the anchor tells twins apart
        bound, lever = full(bound, 0.0), at_most(lever, 1.0)

    complete = (bins >= len(work)) & (starved <= 0.0)
    single = complete & has_one_valley(search.valleys, total, work)
    first_guess(n, tuning, u, start)
    if mode.guessed and mode.debiased:
        useful = complete & is_light(n, tuning, tightness, start, centre)
    elif mode.guessed:
        useful = complete & within_limits(n, tuning, start)
    else:
        single &= within_limits(n, tuning, start) & (below(n, prior, tightness, start, centre) < _LEANEST)
        useful = single
    for i in range(n):
        start[i] = where(useful, start[i], centre[i])
    if not mode.guessed:
        resume(n, tuning, details.anchors, r, thickness, u)
        for i in range(n):
            start[i] = where(abs(u[0]) < np.inf, u[i], start[i])
    stretch = rough_reciprocal(1.0 + abs(depth))
    stretch = 1.0 + search.thin * stretch * stretch
    leeway = where(lit < bins, full(lit, _WITH_EMPTY_BIN), 1.0)
    allowed = leeway * leeway * search.agreement**2
    placed, counted = (start, centre, tightness, wide, bound), (total, starved, lit - n, single)
    group = Group(thickness, depth, *placed, *counted, lever, stretch, leeway, allowed)
    return group, sound, lit, bins


@inlined
def _descend(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    mode: Mode,
    group: Group,
    sound: Vector,
    sino: Vector,
    curvature: Vector,
    equations: Equations,
    scratch: Scratch,
) -> tuple[Vector, Vector, Vector]:
    """The search on the rough nodes. Returns who is still sound, the steps of its last leg, and those of all."""
    n = len(bases)
    for i in range(n):
        sino[i] = group.start[i]
    steps, taken, live = full(group.total, 0.0), full(group.total, 0.0), sound
    # Where there may be two valleys, an optimum is looked for from the anchor, since the prior knows which is real.
    for leg in range(1 if mode.debiased or mode.guessed else 2):
        if not mode.debiased:
            free = sound if mode.guessed or leg else group.single
            for i in range(n):
                group.tightness[i] = where(free, 0.0, group.tightness[i])
        if mode.guessed:
            taken, live = from_guess(bases, tuning, prior, group, sound, sino, curvature, equations, scratch)
        else:
            taken, live = from_light_matter(bases, tuning, prior, group, sound, sino, curvature, equations, scratch)
        steps += taken
    return sound & ~live, taken, steps


@inlined
def _conclude(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    search: Search,
    mode: Mode,
    group: Group,
    sound: Vector,
    taken: Vector,
    sino: Vector,
    curvature: Vector,
    equations: Equations,
    queue: Queue,
    scratch: Scratch,
) -> Outcome:
    """Refine and judge what the search has found. `sino` becomes the estimate, or the anchor that is handed on."""
    n = len(bases)
    _, fisher, step = equations
    zero = fold = full(group.total, 0.0)
    last = vector(bases, zero)
    fine = refine(bases, tuning, prior, search, mode, group, sound, sino, curvature, equations, last, scratch)
    sound &= (fine.rest >= 0.0) & within_limits(n, tuning, sino)
    if mode.debiased and some(group.leeway < 1.0):
        sound &= ~has_dropout(search.softness, scratch.bins)
    if mode.debiased and not mode.guessed:
        sound &= ~amplifies(n, tuning, group, sino)
        lack = below(n, prior, group.tightness, sino, group.centre)
        sound &= ~group.single | (lack < where(fine.steep, full(lack, _LEANEST), _LEANEST_IF_FLAT))

    unfolded = zero <= 0.0
    if mode.can_fold:
        fold, unfolded, across = screen(bases, tuning, prior, search, group, sino, fine.gain, scratch.shares)
        if mode.guessed:
            sound &= ~across  # only the whole search from light matter tells on which side it ends
    status = where(fine.unmatched, FOLD, fold)
    settled = is_settled(mode, group, fine, fold, taken)
    clear = is_clear(bases, prior, mode, group, sino, fisher, fine, fold)
    alone, known = zero <= 0.0, zero > 0.0
    if mode.debiased:
        if len(scratch.bins) > n and some(sound & ~(clear & settled)):
            sturdy = is_sturdy(bases, prior, group, sino, fisher, fine)
            clear |= sturdy
            if not mode.guessed:
                settled |= sturdy
        clear &= abs(last[0]) < np.inf
        if mode.guessed:
            alone = unfolded & surely_alone(n, mode, search.valleys, group, sino, fine)
            offer(n, group, sino, queue)
        known = sound & ~(clear & settled) & (fine.rest < _SAME_ANCHOR)
        if mode.guessed:
            known &= ~clear | (fine.effect < _NEARLY)
            if mode.can_fold:  # Such a ray is near a fold, where a twin may be too close for `confirm` to tell.
                known &= clear | alone
        elif n == 2:
            known &= ~group.single | (fine.way < _LONGEST_IF_SINGLE)
        status = where(known & ~clear if mode.guessed else known, fold + ANCHORED, status)
        for i in range(n):
            step[i] += where(known, 0.0, fine.trust * (last[i] - step[i]))
    else:
        sound &= ordinary_optimum(bases, prior, mode, group, sino, fisher, fine.misfit, scratch.bins) & (fold <= 0.0)
    advance(n, tuning, zero <= 0.0, step, sino)
    done = sound & clear & settled
    return Outcome(done, known, (done | known) & ~alone, fine.trust < 1.0, status, fine.misfit)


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
    sino, curvature = vector(bases, zero), matrix(bases, zero)
    room = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    equations = vector(bases, zero), matrix(bases, zero), vector(bases, zero)
    for _ in range(groups):
        thickness = filter_at(filter_cm, pixel, zero)
        group, sound, lit, bins = _take_in(
            bases, tuning, prior, search, mode, run, details, r, pixel, thickness, room, work
        )
        sound, taken, steps = _descend(bases, tuning, prior, mode, group, sound, sino, curvature, equations, scratch)
        if some(sound):
            done, known, doubted, held, status, misfit = _conclude(
                bases, tuning, prior, search, mode, group, sound, taken, sino, curvature, equations, queue, scratch
            )
            status += where(held, _REGULARIZED + where(bins < n, zero, _RUNAWAY), 0.0)
            if some(lit < bins):
                status += empty_bins(n, run, r, work, held)
        else:
            done = known = doubted = sound
            status = misfit = zero
        store(details.status, 0, r, where(bins < len(work), status + LACKING, status))
        store(details.deviance, 0, r, misfit)
        sino[0] = where(done | known, sino[0], np.nan)
        finish(n, tuning, run, r, sino, thickness, steps + 2.0, done)
        confirm(bases, tuning, prior, run, details.status, r, thickness.filtered, doubted, done, queue, scratch)
        r, pixel = next_group(run, r, pixel)
