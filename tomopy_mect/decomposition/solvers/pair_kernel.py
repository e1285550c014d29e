"""The default estimate for two bins and two bases, in float32: the shortest way for a dual-energy scan.

One step on the rough nodes all but finds the anchor, and one on the fine nodes gives the estimate. A ray is vouched for
if the second finds what the first expected. Otherwise it takes both steps again, on the nodes for heavy objects.
"""

import numpy as np

from ..._checks import Singles
from ...simd.arithmetic import (
    LN2,
    at_least,
    at_most,
    deviance_and_weight,
    reciprocal,
    rough_log2,
)
from ...simd.compiling import inlined, kernel
from ...simd.lanes import Vector, full, load, matrix, rough_reciprocal, some, store, vector, where
from ..status import Status
from .anchor import ANCHORED, FAR, HALF_COUNT, REACH
from .anchor_lanes import Prior, apart, place
from .audiences import MOST_TRANSMISSION
from .doubt_lanes import SHORT_STEP, is_exact_enough, within_rounding
from .general_kernel import Details
from .lanewise import (
    Run,
    Thickness,
    Tuning,
    fetch_ahead,
    filter_at,
    finish,
    first_group,
    first_guess,
    next_group,
    within_limits,
)
from .likelihood_lanes import FINE, ROUGH, empty_flags
from .pair_lanes import FIRM, Last, Pair, Point, evaluate, to_anchor, to_estimate
from .search_lanes import AGREEMENT, Search, shrink
from .valley_lanes import TAIL

# The second-order terms, in σ², times these for each σ² of the anchor's last step and of the nodes' disagreement, are
# under 1. The weights are fitted to leave about 0.01 σ at worst in random jobs.
_BY_REST, _BY_NODES = 5e4, 5e3
# Behind heavy matter, or in a system whose slopes turn far, the real objects around may have a much smaller σ. Those
# terms then weigh so much more. Away from light matter in such a system, they weigh the second for each σ² of the way
# to the estimate, or there may be a twin.
_IF_TURNED, _BY_WAY = 4.0, 3.0
# A ray that stays at its anchor has no such terms, but a curved valley. That counts as this, and so much a count.
_BENT_IF_STARVED = 0.3, 1e-3
# In σ², the longest way from the anchor to the estimate: well short of where the counts overrule the prior.
_LONGEST = 0.6 * FAR
# In σ², the most bias correction, and all second-order terms: well short of what makes a ray unmatched at a fold.
_MOST_CORRECTION, _MOST_BENT = 50.0, 1e4
# Beyond this looseness the slopes are all but parallel, and their last digits decide the step.
_LOOSEST = 10.0
# A flatter valley may not be the only one.
_FLATTEST = 0.4
# With a higher deviance, an empty bin is at odds with the prior, and there may be two valleys.
_MISFIT_IF_STARVED = 4.0
# One round is on the nodes for light objects, and the others on those for heavy ones.
_ROUNDS = 3

_HELD = float(Status.RUNAWAY | Status.REGULARIZED)


@inlined
def _take_in(
    tuning: Tuning,
    prior: Prior,
    search: Search,
    run: Run,
    lit_air: Singles,
    r: int,
    pixel: int,
    thickness: Thickness,
    room: tuple[Vector, Vector, Vector, Vector],
    u: Vector,
) -> tuple[Pair, Vector]:
    """Read a group into `room`, and the guess's variables. Returns also who has sound counts."""
    counts, air, centre, tightness = room
    u[0] = u[1] = flux = full(thickness.cm, 0.0)
    sound, starved = flux <= 0.0, flux > 0.0
    for m in range(2):
        fetch_ahead(run, m, r, pixel)
        counts[m], air[m] = load(run.counts, m, r), load(run.air, m, pixel)
        empty = counts[m] <= 0.0
        sound &= ((counts[m] >= 1.0) | empty) & (abs(counts[m]) < MOST_TRANSMISSION * air[m])
        starved |= empty
        counts[m] = at_least(counts[m], 0.0)
        logarithm = rough_log2((counts[m] + HALF_COUNT) * rough_reciprocal(air[m]))
        for i in range(2):
            u[i] += logarithm * search.linear[m, i]
        flux += load(lit_air, m, pixel)
    total = counts[0] + counts[1]
    depth = LN2 * rough_log2((flux + HALF_COUNT) * reciprocal(total + HALF_COUNT))
    narrow, wide = place(2, tuning, prior, depth, thickness, centre, tightness)
    shrink(2, search, total, narrow, u)
    for m in range(2):
        counts[m] = where(starved, counts[m] + HALF_COUNT, counts[m])
    return Pair(counts, air, thickness, centre, tightness, wide * REACH**-2, starved), sound


@inlined
def _deviance(counts: Vector, means: Vector) -> Vector:
    return deviance_and_weight(counts[0], means[0])[0] + deviance_and_weight(counts[1], means[1])[0]


@inlined
def _starved_status(run: Run, r: int) -> Vector:
    low, high = load(run.counts, 0, r), load(run.counts, 1, r)
    nothing, negative = (abs(low) <= 0.0) | (abs(high) <= 0.0), at_most(low, high) < 0.0
    return empty_flags(nothing, negative, full(low, 0.0)) + _HELD


@inlined
def _is_settled(rays: Pair, last: Last, close: Vector, turning: np.bool_, attempt: int) -> Vector:
    """Whether it needs no more steps. Its anchor may be `close` to light matter, and its system's slopes `turning`."""
    total = rays.counts[0] + rays.counts[1]
    bent = where(rays.starved, _BENT_IF_STARVED[0] + _BENT_IF_STARVED[1] * total, last.bent)
    most = full(total, 1.0 / _IF_TURNED if turning else 1.0)
    near = at_least(abs(last.rest), last.disagreement) < AGREEMENT**2
    if attempt:
        most = where(close, most, 1.0 / _IF_TURNED)
    else:
        # Slopes that are nearly parallel need more nodes than the means do.
        near &= (last.looseness < FIRM) | rays.starved
    return near & (bent * (_BY_REST * last.rest + _BY_NODES * last.disagreement) < most)


@inlined
def _is_served(rays: Pair, last: Last, close: Vector, turning: np.bool_) -> Vector:
    """Whether float64 would find the same anchor, and take a plain step from there or none."""
    plain = (last.gain < _LONGEST) & (last.looseness < _LOOSEST)
    plain &= (last.correction < _MOST_CORRECTION) & (last.bent < _MOST_BENT)
    if turning:
        plain &= close | (_BY_WAY * last.bent * last.gain < 1.0)
    return (plain | rays.starved) & (last.flatness < _FLATTEST)


@inlined
def _is_exact(prior: Prior, rays: Pair, last: Last, close: Vector, anchor: Vector) -> Vector:
    """Whether float32 can hold the estimate, and not the anchor alone."""
    total, variance = rays.counts[0] + rays.counts[1], last.looseness * rough_reciprocal(rays.bound)
    short = last.looseness * REACH**2 * (1.0 + last.gain + last.bent) < SHORT_STEP
    exact = is_exact_enough(2, prior, anchor, total, variance, False) | (close & short) | rays.starved
    return exact & within_rounding(2, prior, anchor, total)


@kernel
def solve_pair(
    bases: tuple,
    light: Tuning,
    heavy: Tuning,
    prior: Prior,
    search: Search,
    run: Run,
    filter_cm: Singles | None,
    details: Details,
    shares: Singles,
) -> None:
    """A ray that is left over gets NaN, or its anchor and a status. One with an empty bin stays at its anchor."""
    r, pixel, groups = first_group(run)
    zero = full(load(run.counts, 0, 0), 0.0)
    room = vector(bases, zero), vector(bases, zero), vector(bases, zero), vector(bases, zero)
    u, guess, sino = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    expected, estimate, found, means = (
        vector(bases, zero),
        vector(bases, zero),
        vector(bases, zero),
        vector(bases, zero),
    )
    second = matrix(bases, zero), matrix(bases, zero)
    point = Point(vector(bases, zero), matrix(bases, zero), matrix(bases, zero), second)
    turning = search.valleys.total == np.inf
    for _ in range(groups):
        thickness = filter_at(filter_cm, pixel, zero)
        rays, waiting = _take_in(light, prior, search, run, details.lit_air, r, pixel, thickness, room, u)
        means[0] = means[1] = found[0] = found[1] = sino[0] = sino[1] = zero + np.nan
        steps, inside, vouched, anchored = zero, zero > 0.0, zero > 0.0, zero > 0.0
        for attempt in range(_ROUNDS):
            tuning = heavy if attempt else light
            first_guess(2, tuning, u, guess)
            for i in range(2):
                sino[i] = where(inside, sino[i], guess[i])
            near, inside = inside, waiting & within_limits(2, tuning, sino)
            if some(inside):
                evaluate(bases, tuning, ROUGH, sino, rays, point, shares)
                to_anchor(bases, tuning, rays, point, near, sino, expected)
                evaluate(bases, tuning, FINE, sino, rays, point, shares)
                last = to_estimate(bases, tuning, prior, rays, point, sino, expected, estimate)
                steps = where(inside, steps + 2.0, steps)
                # After a wild step the exponential overflows, to either sign, and so would the tests below.
                inside &= within_limits(2, tuning, sino) & (point.means[0] > 0.0) & (point.means[1] > 0.0)
                close = apart(2, rays.tightness, sino, rays.centre) <= TAIL
                settled = _is_settled(rays, last, close, turning, attempt)
                done = inside & settled & _is_served(rays, last, close, turning)
                exact = _is_exact(prior, rays, last, close, sino)
                for i in range(2):
                    found[i] = where(done, where(exact, estimate[i], sino[i]), found[i])
                    means[i] = where(done, point.means[i], means[i])
                vouched |= done & exact
                anchored |= done & ~exact
                waiting &= ~(inside & settled)
            # Only beyond the limits of the light objects is there another guess to try.
            if attempt:
                waiting &= inside
            if not some(waiting):
                break
        if some(anchored | rays.starved):
            misfit = where(rays.starved, _deviance(rays.counts, means), 0.0)
            kept = (vouched | anchored) & (misfit < _MISFIT_IF_STARVED)
            found[0], vouched = where(kept, found[0], np.nan), vouched & kept
            status = where(anchored, float(ANCHORED), where(rays.starved, _starved_status(run, r), 0.0))
            store(details.status, 0, r, where(kept, status, 0.0))
            store(details.deviance, 0, r, misfit)
        finish(2, light, run, r, found, thickness, steps, vouched)
        r, pixel = next_group(run, r, pixel)
