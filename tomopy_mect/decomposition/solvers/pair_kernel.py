"""The default estimate for two bins and two bases, in float32: the shortest way for a dual-energy scan.

The slopes can be inverted outright, and only the harder basis has a narrow prior, so the anchor is the root of an
equation in one unknown. One step on the rough nodes all but finds it, and one on the fine nodes gives the estimate.
A ray is vouched for if the second finds what the first expected. Steps are in −ln signal until they are taken.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Singles
from ...simd.arithmetic import LN2, dot, multiply, quadratic, reciprocal, rough_log2
from ...simd.compiling import inlined, kernel
from ...simd.lanes import Vector, full, load, matrix, rough_reciprocal, some, vector, where
from ..counts.beam import ABSURD_TRANSMISSION
from .anchor import FAR, HALF_COUNT, SPREAD_WEIGHT
from .anchor_lanes import Prior, force_at, place
from .doubt_lanes import is_real_enough, within_rounding
from .lanewise import (
    Run,
    Thickness,
    Tuning,
    advance,
    fetch_ahead,
    filter_at,
    finish,
    first_group,
    first_guess,
    next_group,
    transmit,
    within_limits,
)
from .likelihood_lanes import FINE, ROUGH, moments
from .search_lanes import AGREEMENT, Search, shrink

# In σ², the longest way from the anchor to the estimate: well short of where the counts overrule the prior.
_LONGEST = 0.6 * FAR
# Of the softer basis's prior only the force is used. So that basis's variance may be this share of the prior's.
_LOOSEST = 0.08
# The second-order terms, in σ², times these for each σ² of the anchor's last step, of the nodes' disagreement, and
# for that share squared, are under 1. The weights are fitted to leave about 0.01 σ at worst in random jobs.
_BY_REST, _BY_NODES, _BY_LOOSENESS = 5e4, 5e3, 3e3


class _Pair(NamedTuple):
    """A group of rays."""

    counts: Vector  # (M,)
    air: Vector  # (M,)
    thickness: Thickness
    centre: Vector  # (N,): of the prior
    tightness: Vector  # (N,): its precision


class _Point(NamedTuple):
    """The model at some coefficients."""

    means: Vector  # (M,)
    inverse: Vector  # (N, M): of the slopes in z
    soft: Vector  # (M,): how the softer basis follows each −ln signal
    hard: Vector  # (M,): and the other
    second: tuple[Vector, Vector]  # each bin's second moments, on the fine nodes


@inlined
def _evaluate(
    bases: tuple, tuning: Tuning, prior: Prior, rule: int, sino: Vector, rays: _Pair, point: _Point, shares: Singles
) -> None:
    means, inverse, soft, hard, second = point
    low, high = vector(bases, sino[0]), vector(bases, sino[0])
    transmit(2, tuning, rule, False, sino, rays.thickness, shares)
    means[0] = moments(2, tuning, rule, rule == FINE, 0, shares, low, second[0]) * rays.air[0]
    means[1] = moments(2, tuning, rule, rule == FINE, 1, shares, high, second[1]) * rays.air[1]
    scale = reciprocal(low[0] * high[1] - low[1] * high[0])
    inverse[0], inverse[1], inverse[2], inverse[3] = high[1] * scale, -low[1] * scale, -high[0] * scale, low[0] * scale
    softer, harder = tuning.to_basis[prior.softest], tuning.to_basis[1 - prior.softest]
    for m in range(2):
        soft[m] = inverse[m] * softer[0] + inverse[2 + m] * softer[1]
        hard[m] = inverse[m] * harder[0] + inverse[2 + m] * harder[1]


@inlined
def _take(bases: tuple, tuning: Tuning, point: _Point, loss: Vector, sino: Vector) -> None:
    """The step by which each bin's −ln signal grows by `loss`."""
    step = vector(bases, loss[0])
    multiply(2, point.inverse, loss, step)
    advance(2, tuning, full(loss[0], 0.0) <= 0.0, step, sino)


@inlined
def _to_anchor(
    bases: tuple, tuning: Tuning, prior: Prior, rays: _Pair, point: _Point, sino: Vector, expected: Vector
) -> None:
    """From the guess. Each bin's ln(mean / count) is `expected` there."""
    loss = vector(bases, sino[0])
    for m in range(2):
        # 2 (a − b) / (a + b) is ln(a / b) to third order.
        scarce = 2.0 * rough_reciprocal(point.means[m] + rays.counts[m])
        loss[m], expected[m] = (point.means[m] - rays.counts[m]) * scarce, point.hard[m] * scarce
    hard = 1 - prior.softest
    variance, tightness = dot(2, point.hard, expected), rays.tightness[hard]
    # The optimum is `variance` times the force beyond the anchor. A Gaussian prior gives the start of Newton's step.
    optimum = sino[hard] + dot(2, point.hard, loss) - rays.centre[hard]
    offset = optimum * rough_reciprocal(1.0 + tightness * variance)
    force, curvature = force_at(offset, tightness)
    force += curvature * (optimum - offset - force * variance) * rough_reciprocal(1.0 + curvature * variance)
    for m in range(2):
        expected[m] *= force
        loss[m] -= expected[m]
    _take(bases, tuning, point, loss, sino)


@inlined
def _balance(
    prior: Prior, rays: _Pair, point: _Point, sino: Vector, scarce: Vector, excess: Vector, way: Vector
) -> tuple[Vector, Vector]:
    """By one more Newton step, the `way` from the true anchor to the counts, `(M,)`.

    Returns the share of the harder basis's squared covariances that the prior takes out of the spread, and the
    softer one's variance.
    """
    soft, hard = prior.softest, 1 - prior.softest
    drawn, _ = force_at(sino[soft] - rays.centre[soft], rays.tightness[soft])
    variance = softer = along = full(drawn, 0.0)
    for m in range(2):
        way[m] = drawn * point.soft[m] * scarce[m]
        variance += point.hard[m] * point.hard[m] * scarce[m]
        softer += point.soft[m] * point.soft[m] * scarce[m]
        along += point.hard[m] * (excess[m] - way[m])
    offset = sino[hard] - rays.centre[hard]
    force, curvature = force_at(offset, rays.tightness[hard])
    force = (force + curvature * along) * rough_reciprocal(1.0 + curvature * variance)
    for m in range(2):
        way[m] += force * point.hard[m] * scarce[m]
    _, curvature = force_at(offset + along - force * variance, rays.tightness[hard])
    kept = rough_reciprocal(1.0 + curvature * variance)
    return curvature * kept * (0.5 - SPREAD_WEIGHT * kept), softer


@inlined
def _to_estimate(
    bases: tuple, tuning: Tuning, prior: Prior, rays: _Pair, point: _Point, sino: Vector, expected: Vector
) -> Vector:
    """From near the anchor. Returns who is vouched for."""
    zero, inverse = full(sino[0], 0.0), point.inverse
    scarce, excess, way, lever = vector(bases, zero), vector(bases, zero), vector(bases, zero), vector(bases, zero)
    for m in range(2):
        scarce[m] = reciprocal(point.means[m])
        excess[m], lever[m] = (point.means[m] - rays.counts[m]) * scarce[m], point.hard[m] * scarce[m]
    held, variance = _balance(prior, rays, point, sino, scarce, excess, way)
    loose, size = variance * rays.tightness[prior.softest], prior.sizes[prior.softest]

    # As in `debiasing_step`: the anchor's spread, and what the model bends between here and the true anchor.
    plain, beyond, weak, spread = vector(bases, zero), vector(bases, zero), vector(bases, zero), matrix(bases, zero)
    multiply(2, inverse, excess, plain)
    multiply(2, inverse, way, beyond)
    multiply(2, inverse, lever, weak)
    for i, j in ((0, 0), (1, 0), (1, 1)):
        covariance = inverse[2 * i] * inverse[2 * j] * scarce[0] + inverse[2 * i + 1] * inverse[2 * j + 1] * scarce[1]
        spread[2 * i + j] = 0.5 * (covariance + beyond[i] * beyond[j] - plain[i] * plain[j]) - held * weak[i] * weak[j]

    gain = rest = disagreement = bent = zero
    for m in range(2):
        second, mean = point.second[m], point.means[m]
        more = second[0] * spread[0] + 2.0 * second[2] * spread[2] + second[3] * spread[3]
        bend, short = quadratic(2, second, beyond), excess[m] - way[m]
        gap = excess[m] * (1.0 + 0.5 * excess[m]) - expected[m]
        gain += mean * way[m] * way[m]
        rest += mean * short * short
        disagreement += mean * gap * gap
        bent += mean * (more * more + bend * bend)
        excess[m] = (excess[m] - more) * rough_reciprocal(1.0 + 0.5 * more)
    total = rays.counts[0] + rays.counts[1]
    sound = within_limits(2, tuning, sino) & within_rounding(2, prior, sino, total)
    sound &= is_real_enough(2, prior, sino, total, variance * (size * size))
    _take(bases, tuning, point, excess, sino)
    sound &= (gain < _LONGEST) & (disagreement < AGREEMENT**2) & (loose < _LOOSEST)
    return sound & (bent * (_BY_REST * rest + _BY_NODES * disagreement + _BY_LOOSENESS * loose * loose) < 1.0)


@kernel
def solve_pair(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    search: Search,
    run: Run,
    filter_cm: Singles | None,
    lit_air: Singles,
    shares: Singles,
) -> None:
    """A ray that is left over gets NaN. `lit_air` is as `Run.air`, behind the per-pixel filter."""
    r, pixel, groups = first_group(run)
    zero = full(load(run.counts, 0, 0), 0.0)
    counts, air, u, sino = vector(bases, zero), vector(bases, zero), vector(bases, zero), vector(bases, zero)
    centre, tightness, expected = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    second = matrix(bases, zero), matrix(bases, zero)
    point = _Point(vector(bases, zero), matrix(bases, zero), vector(bases, zero), vector(bases, zero), second)
    for _ in range(groups):
        rays = _Pair(counts, air, filter_at(filter_cm, pixel, zero), centre, tightness)
        sound = zero <= 0.0
        u[0] = u[1] = flux = zero
        for m in range(2):
            fetch_ahead(run, m, r, pixel)
            counts[m], air[m] = load(run.counts, m, r), load(run.air, m, pixel)
            sound &= (counts[m] >= 1.0) & (counts[m] <= ABSURD_TRANSMISSION * air[m])
            logarithm = rough_log2((counts[m] + HALF_COUNT) * rough_reciprocal(air[m]))
            for i in range(2):
                u[i] += logarithm * search.linear[m, i]
            flux += load(lit_air, m, pixel)
        total = counts[0] + counts[1]
        depth = LN2 * rough_log2((flux + HALF_COUNT) * reciprocal(total + HALF_COUNT))
        narrow, _ = place(2, tuning, prior, depth, rays.thickness, centre, tightness)
        shrink(2, search, total, narrow, u)
        first_guess(2, tuning, u, sino)
        sound &= within_limits(2, tuning, sino)
        if some(sound):
            _evaluate(bases, tuning, prior, ROUGH, sino, rays, point, shares)
            _to_anchor(bases, tuning, prior, rays, point, sino, expected)
            _evaluate(bases, tuning, prior, FINE, sino, rays, point, shares)
            sound &= _to_estimate(bases, tuning, prior, rays, point, sino, expected)
        sino[0] = where(sound, sino[0], np.nan)
        finish(2, tuning, run, r, sino, rays.thickness, zero + 2.0, sound)
        r, pixel = next_group(run, r, pixel)
