"""The optimum over coefficients of zero and more, in float32.

It starts from the regularized estimate, as the safeguarded solver does, and converges on the rough nodes. A ray is
vouched for if one more step on the fine nodes is short, and it is surely on no plateau. Steps are taken in the
coefficients themselves, since the bounds are theirs. Those mostly hold the weakest direction.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Singles
from ...simd.arithmetic import at_least, dot, quadratic
from ...simd.compiling import contiguous, inlined, kernel
from ...simd.lanes import Vector, full, load, matrix, some, store, vector, where
from .anchor import FAR, HALF_COUNT
from .anchor_lanes import Prior
from .bounded_lanes import ROUNDING, bounded_step, held_step
from .doubt_lanes import within_rounding
from .general_kernel import LACKING, Details
from .lanewise import Run, Thickness, Tuning, filter_at, finish, first_group, next_group, with_filter, within_limits
from .likelihood_lanes import FINE, ROUGH, Scratch, add_bends, add_counts, deviance, empty_bins, evaluate, read
from .real_lanes import expect, regularized, score_at
from .safeguarded import NONLINEAR
from .search_lanes import Search
from .valley_lanes import has_one_valley

_MOST_STEPS = 8
# In σ², the last step on the rough nodes, and the one on the fine nodes. A flat valley bends within less than that,
# so the step's squared attenuation is added.
_ARRIVED, _AGREED = 0.02, 1e-3
# Beyond this deviance, the slopes' errors grow with it.
_MISFIT = 25.0
# A valley is steep if the Hessian is at least this share of its expected value.
_STEEP = 0.3
# Within this factor of a plateau, float64 might find one.
_MARGIN = 2.0


@contiguous
class Starts(NamedTuple):
    """For `regularized`."""

    objects: Singles
    suspicious: float


@inlined
def _step(
    bases: tuple,
    tuning: Tuning,
    rule: int,
    sino: Vector,
    thickness: Thickness,
    live: Vector,
    fisher: Vector,
    step: Vector,
    scratch: Scratch,
) -> tuple[Vector, Vector, Vector]:
    """Newton's step on the face that scoring leads to, if it is steep there, and otherwise the scoring step.

    Returns whether it is Newton's, its length in σ², and the deviance that it gains.
    """
    n = len(bases)
    zero = full(sino[0], 0.0)
    point, score, held, newton = vector(bases, zero), vector(bases, zero), vector(bases, zero), vector(bases, zero)
    hessian, spare = matrix(bases, zero), matrix(bases, zero)
    for i in range(n):
        point[i] = with_filter(tuning, thickness, i, sino[i])
    evaluate(bases, tuning, rule, point, thickness, scratch, (score, fisher, step))
    for i in range(n * n):
        hessian[i] = fisher[i]
    add_bends(n, scratch.bins, hessian)
    for i in range(n * n):
        spare[i] = hessian[i] - _STEEP * fisher[i]
    for i in range(n):
        spare[i * n + i] -= 2.0 * ROUNDING * fisher[i * n + i]
    steep = bounded_step(bases, fisher, score, sino, live, held, step)
    steep &= held_step(bases, spare, score, sino, held, newton)
    held_step(bases, hessian, score, sino, held, newton)
    for i in range(n):
        steep &= newton[i] >= -sino[i]
    for i in range(n):
        step[i] = where(steep, newton[i], step[i])
    length = abs(quadratic(n, fisher, step))
    return steep & within_limits(n, tuning, point), length, 2.0 * dot(n, score, step) - length


@inlined
def _converge(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    thickness: Thickness,
    sound: Vector,
    sino: Vector,
    fisher: Vector,
    scratch: Scratch,
) -> tuple[Vector, Vector, Vector]:
    """Take `sino` to its optimum. Returns who is still sound, their steps, and the deviance."""
    n = len(bases)
    steps = length = gain = full(sino[0], 0.0)
    step, live = vector(bases, steps), sound
    for attempt in range(_MOST_STEPS + 1):
        last = attempt == _MOST_STEPS or not some(live)
        if last:
            live = sound & ~live
        rule = FINE if last else ROUGH
        steep, length, gain = _step(bases, tuning, rule, sino, thickness, live, fisher, step, scratch)
        for i in range(n):
            sino[i] = where(live, sino[i] + step[i], sino[i])
            length += step[i] * step[i] * prior.sizes[i] ** 2
        steps = where(live, steps + 1.0, steps)
        if last:
            sound = live & steep
            break
        live &= ~(length < _ARRIVED)
    misfit = at_least(deviance(scratch.bins) - gain, 0.0)
    return sound & (length * at_least(misfit, _MISFIT) < _AGREED * _MISFIT), steps, misfit


@inlined
def _off_plateau(n: int, offset: Vector, at_start: Vector, at_optimum: Vector, gain: Vector) -> Vector:
    """As the safeguarded solver judges it, from the Fisher matrices at both ends of the `offset`."""
    distance, from_there = _MARGIN * quadratic(n, at_start, offset), quadratic(n, at_optimum, offset)
    ordinary = (distance < FAR + NONLINEAR * at_least(gain, 0.0)) & (distance < 1.0 + FAR * from_there)
    return ordinary | (gain > _MARGIN * FAR)


@kernel
def solve_bounded(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    search: Search,
    starts: Starts,
    run: Run,
    filter_cm: Singles | None,
    details: Details,
    scratch: Scratch,
) -> None:
    n = len(bases)
    work = scratch.bins
    r, pixel, groups = first_group(run)
    zero = full(load(run.counts, 0, 0), 0.0)
    sino, offset, unused = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    centre, tightness = vector(bases, zero), vector(bases, zero)
    at_start, at_optimum = matrix(bases, zero), matrix(bases, zero)
    for _ in range(groups):
        thickness = filter_at(filter_cm, pixel, zero)
        total, depth, lit, bins = read(n, search.linear, run, details.lit_air, r, pixel, work, unused)
        single = (bins >= len(work)) & has_one_valley(search.valleys, total, work)
        expected, sound = expect(n, prior, depth, thickness, centre, tightness), lit >= n

        # The regularized estimate has half a count more for each basis, which reading again takes away.
        add_counts(work, zero + HALF_COUNT * n / len(work))
        suspicious = where(single, np.inf, zero + starts.suspicious)
        regularized(bases, tuning, starts.objects, expected, suspicious, sound, sino, scratch)
        score_at(bases, tuning, thickness, sino, scratch, unused, at_start)
        read(n, search.linear, run, details.lit_air, r, pixel, work, unused)
        before = deviance(work)
        for i in range(n):
            offset[i] = sino[i]

        sound, steps, misfit = _converge(bases, tuning, prior, thickness, sound, sino, at_optimum, scratch)
        for i in range(n):
            offset[i] -= sino[i]
        sound &= _off_plateau(n, offset, at_start, at_optimum, before - misfit) & within_rounding(n, prior, sino, total)
        status = empty_bins(n, run, r, work, zero > 0.0) if some(lit < bins) else zero
        store(details.status, 0, r, where(bins < len(work), status + LACKING, status))
        store(details.deviance, 0, r, misfit)
        finish(n, tuning, run, r, sino, filter_at(None, pixel, zero), steps, sound)
        r, pixel = next_group(run, r, pixel)
