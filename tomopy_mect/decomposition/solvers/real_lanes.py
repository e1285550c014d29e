"""The search for a real object that fits, in float32, as `RayBatch.regularized` has it in float64."""

from typing import NamedTuple

import numpy as np

from ..._checks import Singles
from ...simd.arithmetic import at_least, at_most, dot, fill, reciprocal
from ...simd.compiling import inlined
from ...simd.lanes import Vector, full, matrix, rough_inverse_root, some, vector, where
from .anchor_lanes import Prior, apart
from .bounded_lanes import bounded_step
from .lanewise import Thickness, Tuning, transmit, with_filter
from .likelihood_lanes import ROUGH, Scratch, add_scoring
from .safeguarded import CLEARLY_BETTER, PRIOR_TIGHTNESS
from .safeguarded_kernel import BACKTRACK, LONGEST_STRIDE, SUFFICIENT_DECREASE

# A search ends once a step promises less than this deviance and this share of the cost. A weaker prior needs less.
_ENOUGH = 0.01, 1e-4
# One that takes more evaluations creeps along a level valley.
_EVALUATIONS = 12


class Expected(NamedTuple):
    """What is expected of a group of rays, whose counts and air are in the scratch."""

    thickness: Thickness  # of the per-pixel filter, which is no part of the coefficients here
    depth: Vector  # −ln transmission
    centre: Vector  # (N,): of a weak Gaussian prior
    tightness: Vector  # (N,): its precision


@inlined
def expect(n: int, prior: Prior, depth: Vector, thickness: Thickness, centre: Vector, tightness: Vector) -> Expected:
    firm = PRIOR_TIGHTNESS * reciprocal(abs(depth) + 1.0)
    for i in range(n):
        centre[i] = depth * ((i == prior.softest) / prior.sizes[i])
        tightness[i] = firm * firm * prior.sizes[i] ** 2
    return Expected(thickness, depth, centre, tightness)


@inlined
def score_at(
    bases: tuple, tuning: Tuning, thickness: Thickness, sino: Vector, scratch: Scratch, score: Vector, fisher: Vector
) -> Vector:
    """The score and the safeguarded solver's scoring matrix, by the coefficients themselves. Returns the deviance.

    Each bin's mean is kept.
    """
    n = len(bases)
    zero = full(sino[0], 0.0)
    point = vector(bases, zero)
    for i in range(n):
        point[i] = with_filter(tuning, thickness, i, sino[i])
    transmit(n, tuning, ROUGH, True, point, thickness, scratch.shares)
    fill(n, score, zero)
    fill(n * n, fisher, zero)
    return add_scoring(bases, tuning, False, scratch.bins, scratch.shares, score, fisher)


@inlined
def search(
    bases: tuple,
    tuning: Tuning,
    expected: Expected,
    share: float,
    floor: Vector,
    live: Vector,
    sino: Vector,
    scratch: Scratch,
) -> tuple[Vector, Vector]:
    """Take `sino` to the nearest optimum above the `floor`, under this `share` of the prior.

    Returns its deviance, and that with the prior's cost.
    """
    n = len(bases)
    length = promised = zero = full(sino[0], 0.0)
    best = deviance = zero + np.inf
    trial, direction, step = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    score, room, held, fisher = vector(bases, zero), vector(bases, zero), vector(bases, zero), matrix(bases, zero)
    fill(n, direction, zero)
    for _ in range(_EVALUATIONS):
        for i in range(n):
            trial[i] = at_least(sino[i] + length * direction[i], floor[i])
        misfit = score_at(bases, tuning, expected.thickness, trial, scratch, score, fisher)
        cost = misfit + share * apart(n, expected.tightness, trial, expected.centre)
        moved = live & (cost <= best - 2.0 * SUFFICIENT_DECREASE * length * promised)
        for i in range(n):
            room[i] = trial[i] - floor[i]
            score[i] += share * expected.tightness[i] * (expected.centre[i] - trial[i])
            fisher[i * n + i] += share * expected.tightness[i]
        bounded_step(bases, fisher, score, room, moved, held, step)
        stride = zero
        for i in range(n):
            stride += expected.tightness[i] * step[i] * step[i]
            sino[i], direction[i] = where(moved, trial[i], sino[i]), where(moved, step[i], direction[i])
        best, deviance = where(moved, cost, best), where(moved, misfit, deviance)
        promised = where(moved, dot(n, score, step), promised)
        length = where(moved, at_most(LONGEST_STRIDE * rough_inverse_root(stride), 1.0), length * BACKTRACK)
        live &= length * promised > _ENOUGH[0] * share**0.5 + _ENOUGH[1] * best
        if not some(live):
            break
    return deviance, best


@inlined
def regularized(
    bases: tuple,
    tuning: Tuning,
    starts: Singles,
    expected: Expected,
    suspicious: Vector,
    live: Vector,
    best: Vector,
    scratch: Scratch,
) -> Vector:
    """The `best` object under the prior that has no negative part. Returns its deviance.

    `starts` is `NormalizedSystem.starts`. All but the first are tried only while the cost is `suspicious` or more.
    """
    n = len(bases)
    zero = full(expected.depth, 0.0)
    least = deviance = zero + np.inf
    sino, floor = vector(bases, zero), vector(bases, zero)
    fill(n, floor, zero)
    fill(n, best, zero)
    for start in range(n):
        if not some(live):
            break
        for i in range(n):
            sino[i] = expected.depth * starts[start, i]
        misfit, cost = search(bases, tuning, expected, 1.0, floor, live, sino, scratch)
        better = live & (cost < least - CLEARLY_BETTER)
        for i in range(n):
            best[i] = where(better, sino[i], best[i])
        least, deviance = where(better, cost, least), where(better, misfit, deviance)
        if start == 0:
            live &= cost > suspicious
    return deviance
