"""Whether an anchor from the guess is the one that a search from light matter finds, for the general kernel.

Few rays need that search, but most groups have one of them. So they wait in a queue until they fill a group of their
own, and are taken for sound meanwhile.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Indices, Singles
from ...simd.arithmetic import at_most, quadratic
from ...simd.compiling import contiguous, inlined
from ...simd.groups import aligned
from ...simd.lanes import Vector, full, lowest_bit, matrix, rough_inverse_root, rows, some, vector, width
from .anchor import ANCHORED
from .anchor_lanes import Prior, apart, place, pull
from .fine_lanes import Fine
from .lanewise import Run, Thickness, Tuning, advance, transmit
from .likelihood_lanes import AIR, COUNTS, ROUGH, SLOPES, Scratch, least_count, scoring_step
from .safeguarded_kernel import LONGEST_STRIDE
from .search_lanes import Group, Mode
from .valleys import Valleys

# In the prior's σ², an anchor is close to light matter within the first. Within the second it may hardly bend the
# model: that distance times its bias correction, in σ², is under the third. Either will do, unless there is a fold.
_CLOSE, TAIL, _BENT = 0.75, 5.0, 0.04
# It counts as so many times further out for each σ² that it has strayed from the guess, which it may by the second.
_STRAYED, _MOST_STRAYED = 5.0, 0.25
# After each of its first steps, a search has found an anchor if it misses it by under this share of the squared way.
_MISSES = 0.05, 0.02, 0.01, 0.003
# In the prior's σ², a longer way counts as this: valleys lie no further apart out there.
_LONG_WAY = 2.0

# The rows of a ray's place: its −ln transmission, its filter, and from the third on its anchor.
_DEPTH, _FILTER, _ANCHOR = range(3)


@contiguous
class Queue(NamedTuple):
    """Up to a group of rays."""

    length: Indices  # (1,)
    numbers: Indices  # (width,): of the rays in their run
    listed: NDArray[np.bool_]  # (width,): whether each is among those left over, or will be, for another reason
    bins: Singles  # (M, rows, width): `COUNTS` and `AIR`, with room for `scoring_step`
    places: Singles  # (2 + N, width)
    offered: Singles  # as `places`, of the group at hand


def make_queue(bins: int, bases: int, rays: int) -> Queue:
    return Queue(
        length=np.zeros(1, np.intp),
        numbers=np.empty(rays, np.intp),
        listed=np.empty(rays, np.bool_),
        bins=aligned((bins, SLOPES + bases), rays),
        places=aligned((_ANCHOR + bases,), rays),
        offered=aligned((_ANCHOR + bases,), rays),
    )


@inlined
def offer(n: int, group: Group, anchor: Vector, queue: Queue) -> None:
    """Keep a group's anchors, of which `confirm` takes the doubted."""
    rows(queue.offered, 0)[_DEPTH] = group.depth
    rows(queue.offered, 0)[_FILTER] = group.thickness.cm
    for i in range(n):
        rows(queue.offered, _ANCHOR)[i] = anchor[i]


@inlined
def has_one_valley(valleys: Valleys, total: Vector, work: Singles) -> Vector:
    """Whether a ray that lacks no bin has the counts for that."""
    return (total >= valleys.total) & (least_count(work) >= valleys.each_bin)


@inlined
def surely_alone(n: int, mode: Mode, valleys: Valleys, group: Group, anchor: Vector, fine: Fine) -> Vector:
    """Whether the anchor needs no search."""
    out, strayed = apart(n, group.tightness, anchor, group.centre), apart(n, group.tightness, anchor, group.start)
    near = out * (1.0 + _STRAYED * strayed) <= TAIL
    close, straight = out < _CLOSE, out * fine.correction < _BENT
    usual = near & (strayed < _MOST_STRAYED) & (close & straight if mode.can_fold else close | straight)
    # Next to an empty bin there is often a faint one. If the others are only just enough, they can fold.
    usual &= (group.leeway >= 1.0) | (group.spare > 1.0) | (group.starved > 0.0)
    return fine.steep & (group.single if valleys.unflagged_twins else usual | group.single)


@inlined
def confirm(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    run: Run,
    status: NDArray[np.uint16],
    r: int,
    filtered: np.bool_,
    doubted: Vector,
    done: Vector,
    queue: Queue,
    scratch: Scratch,
) -> None:
    """After a group is stored: queue its `doubted` rays, and take back any whose search ends elsewhere."""
    rays = width(run.counts)
    last = r + rays == run.counts.shape[1]
    # The last group overlaps the one before, and stores those rays anew.
    waiting, unlisted = some(doubted), some(done) & (-1 << (-r % rays))
    while waiting or (last and queue.length[0]):
        if waiting:
            lane = lowest_bit(waiting)
            waiting &= waiting - 1
            _join(queue, scratch.bins, r, lane, not (unlisted >> lane) & 1)
        if queue.length[0] == rays or (last and not waiting):
            found = some(_leads_to(bases, tuning, prior, queue, filtered, scratch.shares))
            for lane in range(queue.length[0]):
                if not (found >> lane) & 1:
                    _take_back(run, status, queue.numbers[lane], queue.listed[lane])
            queue.length[0] = 0


@inlined
def _join(queue: Queue, work: Singles, r: int, lane: int, listed: bool) -> None:
    end = queue.length[0]
    queue.length[0] += 1
    queue.numbers[end], queue.listed[end] = r + lane, listed
    for m in range(len(work)):
        queue.bins[m, COUNTS, end], queue.bins[m, AIR, end] = work[m, COUNTS, lane], work[m, AIR, lane]
    for i in range(len(queue.places)):
        queue.places[i, end] = queue.offered[i, lane]


@inlined
def _take_back(run: Run, status: NDArray[np.uint16], ray: int, listed: bool) -> None:
    run.sino[0, ray] = np.nan
    status[0, ray] &= ~ANCHORED
    if not listed:
        run.left_over[0] += 1
        run.left_over[run.left_over[0]] = ray


@inlined
def _leads_to(bases: tuple, tuning: Tuning, prior: Prior, queue: Queue, filtered: np.bool_, shares: Singles) -> Vector:
    """Whether the first steps of `from_light_matter` close in on the anchor."""
    n = len(bases)
    depth, anchor = rows(queue.places, 0)[_DEPTH], rows(queue.places, _ANCHOR)
    thickness = Thickness(filtered, rows(queue.places, 0)[_FILTER])
    zero = full(depth, 0.0)
    centre, tightness, sino = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    step, curvature = vector(bases, zero), matrix(bases, zero)
    place(n, tuning, prior, depth, thickness, centre, tightness)
    for i in range(n):
        sino[i] = centre[i]
    way, live = at_most(apart(n, tightness, sino, anchor), _LONG_WAY), zero <= 0.0
    for share in _MISSES:
        pull(bases, tuning, prior, centre, tightness, sino, step, curvature)
        transmit(n, tuning, ROUGH, True, sino, thickness, shares)
        scoring_step(bases, tuning, queue.bins, shares, curvature, step)
        length = at_most(LONGEST_STRIDE * rough_inverse_root(quadratic(n, curvature, step)), 1.0)
        for i in range(n):
            step[i] *= length
        advance(n, tuning, live, step, sino)
        live &= ~(apart(n, tightness, sino, anchor) < share * way)
        if not some(live):
            break
    return ~live
