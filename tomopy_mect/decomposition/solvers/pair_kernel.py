"""The default estimate for two bins and two bases, in float32: the shortest way for a dual-energy scan.

The slopes can be inverted outright, so steps are solved for in −ln signal, where the Fisher matrix is diagonal. One
step on the rough nodes all but finds the anchor, and one on the fine nodes gives the estimate. A ray is vouched for if
the second finds what the first expected. Otherwise it takes both steps again, on the nodes for heavy objects.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Singles
from ...simd.arithmetic import LN2, at_least, dot, multiply, quadratic, reciprocal, rough_log2
from ...simd.compiling import inlined, kernel
from ...simd.lanes import Vector, full, load, matrix, rough_reciprocal, some, store, vector, where
from ..counts.beam import ABSURD_TRANSMISSION
from .anchor import ANCHORED, FAR, HALF_COUNT, REACH, SPREAD_WEIGHT
from .anchor_lanes import Prior, apart, force_at, place
from .doubt_lanes import SHORT_STEP, is_exact_enough, within_rounding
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
from .valley_lanes import TAIL

# In σ², the longest way from the anchor to the estimate: well short of where the counts overrule the prior.
_LONGEST = 0.6 * FAR
# The second-order terms, in σ², times these for each σ² of the anchor's last step and of the nodes' disagreement, are
# under 1. The weights are fitted to leave about 0.01 σ at worst in random jobs.
_BY_REST, _BY_NODES = 5e4, 5e3
# So they are for each σ² of the way to the estimate. Otherwise the valley bends, and may not be the only one.
_BY_WAY = 3.0
# The step's bound is left out. It would cut the step by a small share, each σ² of which has this weight.
_BY_LOOSENESS = 2e4
# One round is on the nodes for light objects, and the others on those for heavy ones.
_ROUNDS = 3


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
    follows: Vector  # (N, M): how each coefficient follows each −ln signal
    second: tuple[Vector, Vector]  # each bin's second moments, on the fine nodes


@inlined
def _evaluate(
    bases: tuple, tuning: Tuning, rule: int, sino: Vector, rays: _Pair, point: _Point, shares: Singles
) -> None:
    means, inverse, follows, second = point
    low, high = vector(bases, sino[0]), vector(bases, sino[0])
    transmit(2, tuning, rule, False, sino, rays.thickness, shares)
    means[0] = moments(2, tuning, rule, rule == FINE, 0, shares, low, second[0]) * rays.air[0]
    means[1] = moments(2, tuning, rule, rule == FINE, 1, shares, high, second[1]) * rays.air[1]
    scale = reciprocal(low[0] * high[1] - low[1] * high[0])
    inverse[0], inverse[1], inverse[2], inverse[3] = high[1] * scale, -low[1] * scale, -high[0] * scale, low[0] * scale
    for i in range(2):
        for m in range(2):
            follows[2 * i + m] = inverse[m] * tuning.to_basis[i, 0] + inverse[2 + m] * tuning.to_basis[i, 1]


@inlined
def _take(bases: tuple, tuning: Tuning, point: _Point, loss: Vector, sino: Vector) -> None:
    """The step by which each bin's −ln signal grows by `loss`."""
    step = vector(bases, loss[0])
    multiply(2, point.inverse, loss, step)
    advance(2, tuning, full(loss[0], 0.0) <= 0.0, step, sino)


@inlined
def _weigh(rays: _Pair, point: _Point, sino: Vector, weights: Vector, score: Vector, posterior: Vector) -> None:
    """The `score` `(M,)` with the prior at `sino`, and the covariance under it if the bins have these `weights`."""
    low, cross, high = weights[0], full(weights[0], -0.0), weights[1]
    for m in range(2):
        score[m] = point.means[m] - rays.counts[m]
    for i in range(2):
        force, curvature = force_at(sino[i] - rays.centre[i], rays.tightness[i])
        a, b = point.follows[2 * i], point.follows[2 * i + 1]
        score[0], score[1] = score[0] - force * a, score[1] - force * b
        low, cross, high = low + curvature * a * a, cross + curvature * a * b, high + curvature * b * b
    scale = rough_reciprocal(low * high - cross * cross)
    posterior[0], posterior[1], posterior[2], posterior[3] = high * scale, -cross * scale, -cross * scale, low * scale


@inlined
def _log_ratio(mean: Vector, count: Vector) -> Vector:
    """To third order, and bounded."""
    return 2.0 * (mean - count) * rough_reciprocal(mean + count)


@inlined
def _to_anchor(bases: tuple, tuning: Tuning, rays: _Pair, point: _Point, sino: Vector, expected: Vector) -> None:
    """Each bin's ln(mean / count) is `expected` there."""
    zero = full(sino[0], 0.0)
    weights, score, loss, posterior = vector(bases, zero), vector(bases, zero), vector(bases, zero), matrix(bases, zero)
    for m in range(2):
        weights[m] = 0.5 * (point.means[m] + rays.counts[m])
    _weigh(rays, point, sino, weights, score, posterior)
    multiply(2, posterior, score, loss)
    for m in range(2):
        expected[m] = _log_ratio(point.means[m], rays.counts[m]) - loss[m]
    _take(bases, tuning, point, loss, sino)


@inlined
def _spread(bases: tuple, point: _Point, posterior: Vector, plain: Vector, way: Vector, spread: Vector) -> None:
    """In z, as in `debiasing_step`: the anchor's spread, and what the model bends between here and the true anchor."""
    own, row, column = matrix(bases, way[0]), vector(bases, way[0]), vector(bases, way[0])
    for i, j in ((0, 0), (1, 0), (1, 1)):
        kept = posterior[i] * point.means[0] * posterior[j] + posterior[2 + i] * point.means[1] * posterior[2 + j]
        bend = way[i] * way[j] - plain[i] * plain[j]
        own[2 * i + j] = 0.5 * (posterior[2 * i + j] + bend) + SPREAD_WEIGHT * (posterior[2 * i + j] - kept)
    own[1] = own[2]
    for j in range(2):
        row[0], row[1] = point.inverse[2 * j], point.inverse[2 * j + 1]
        multiply(2, own, row, column)
        multiply(2, point.inverse, column, row)
        spread[j], spread[2 + j] = row[0], row[1]


@inlined
def _variance(prior: Prior, point: _Point, scarce: Vector) -> Vector:
    """Of the coefficients in attenuation, summed."""
    total = full(scarce[0], -0.0)
    for i in range(2):
        a, b = point.follows[2 * i], point.follows[2 * i + 1]
        total += prior.sizes[i] ** 2 * (a * a * scarce[0] + b * b * scarce[1])
    return total


@inlined
def _to_estimate(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    rays: _Pair,
    bound: Vector,
    point: _Point,
    sino: Vector,
    expected: Vector,
    estimate: Vector,
) -> tuple[Vector, Vector, Vector]:
    """From near the anchor, to which `sino` moves on.

    Returns who can be served, who needs no more steps, and whose estimate float32 can hold.
    """
    zero, means = full(sino[0], 0.0), point.means
    scarce, excess, way, short = vector(bases, zero), vector(bases, zero), vector(bases, zero), vector(bases, zero)
    score, beyond = vector(bases, zero), vector(bases, zero)
    posterior, spread = matrix(bases, zero), matrix(bases, zero)
    _weigh(rays, point, sino, means, score, posterior)
    multiply(2, posterior, score, short)
    rest = dot(2, score, short)
    estimate[0], estimate[1] = sino[0], sino[1]
    _take(bases, tuning, point, short, sino)
    for m in range(2):
        scarce[m] = reciprocal(means[m])
        excess[m] = (means[m] - rays.counts[m]) * scarce[m]
        way[m] = excess[m] - short[m]
    _spread(bases, point, posterior, excess, way, spread)
    multiply(2, point.inverse, way, beyond)

    gain = disagreement = bent = zero
    for m in range(2):
        second = point.second[m]
        more = second[0] * spread[0] + 2.0 * second[2] * spread[2] + second[3] * spread[3]
        bend, gap = quadratic(2, second, beyond), _log_ratio(means[m], rays.counts[m]) - expected[m]
        gain += means[m] * way[m] * way[m]
        disagreement += means[m] * gap * gap
        bent += means[m] * (more * more + bend * bend)
        excess[m] = (excess[m] - more) * rough_reciprocal(1.0 + 0.5 * more)
    variance = _variance(prior, point, scarce)
    _take(bases, tuning, point, excess, estimate)

    total, loose = rays.counts[0] + rays.counts[1], variance * bound
    light = apart(2, rays.tightness, sino, rays.centre) <= TAIL
    short_step = loose * REACH**2 * (1.0 + gain + bent) < SHORT_STEP
    exact = is_exact_enough(2, prior, sino, total, variance, False) | (light & short_step)
    exact &= within_rounding(2, prior, sino, total)
    served = (gain < _LONGEST) & (_BY_WAY * bent * gain + _BY_LOOSENESS * loose * loose * (bent + gain) < 1.0)
    near = at_least(rest, disagreement) < AGREEMENT**2
    return served, near & (bent * (_BY_REST * rest + _BY_NODES * disagreement) < 1.0), exact


@inlined
def _take_in(
    tuning: Tuning, prior: Prior, search: Search, run: Run, lit_air: Singles, r: int, pixel: int, rays: _Pair, u: Vector
) -> tuple[Vector, Vector]:
    """Fill in `rays`, and the guess's variables. Returns who has sound counts, and the last step's bound."""
    counts, air, thickness, centre, tightness = rays
    u[0] = u[1] = flux = full(thickness.cm, 0.0)
    sound = flux <= 0.0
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
    narrow, wide = place(2, tuning, prior, depth, thickness, centre, tightness)
    shrink(2, search, total, narrow, u)
    return sound, wide * REACH**-2


@kernel
def solve_pair(
    bases: tuple,
    light: Tuning,
    heavy: Tuning,
    prior: Prior,
    search: Search,
    run: Run,
    filter_cm: Singles | None,
    lit_air: Singles,
    status: NDArray[np.uint16],
    shares: Singles,
) -> None:
    """A ray that is left over gets NaN, or its anchor and a `status`.

    `lit_air` is as `Run.air`, behind the per-pixel filter.
    """
    r, pixel, groups = first_group(run)
    zero = full(load(run.counts, 0, 0), 0.0)
    counts, air, centre, tightness = vector(bases, zero), vector(bases, zero), vector(bases, zero), vector(bases, zero)
    u, guess, sino = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    expected, estimate, found = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    second = matrix(bases, zero), matrix(bases, zero)
    point = _Point(vector(bases, zero), matrix(bases, zero), matrix(bases, zero), second)
    for _ in range(groups):
        thickness = filter_at(filter_cm, pixel, zero)
        rays = _Pair(counts, air, thickness, centre, tightness)
        waiting, bound = _take_in(light, prior, search, run, lit_air, r, pixel, rays, u)
        found[0] = found[1] = sino[0] = sino[1] = zero + np.nan
        steps, inside, vouched, anchored = zero, zero > 0.0, zero > 0.0, zero > 0.0
        for attempt in range(_ROUNDS):
            tuning = heavy if attempt else light
            first_guess(2, tuning, u, guess)
            for i in range(2):
                sino[i] = where(inside, sino[i], guess[i])
            inside = waiting & within_limits(2, tuning, sino)
            if some(inside):
                _evaluate(bases, tuning, ROUGH, sino, rays, point, shares)
                _to_anchor(bases, tuning, rays, point, sino, expected)
                _evaluate(bases, tuning, FINE, sino, rays, point, shares)
                served, settled, exact = _to_estimate(
                    bases, tuning, prior, rays, bound, point, sino, expected, estimate
                )
                steps = where(inside, steps + 2.0, steps)
                inside &= within_limits(2, tuning, sino)
                done = inside & served & settled
                for i in range(2):
                    found[i] = where(done, where(exact, estimate[i], sino[i]), found[i])
                vouched |= done & exact
                anchored |= done & ~exact
                waiting &= ~inside | (served & ~settled)
            # Only beyond the limits of the light objects is there another guess to try.
            if attempt:
                waiting &= inside
            if not some(waiting):
                break
        if some(anchored):
            store(status, 0, r, where(anchored, zero + ANCHORED, 0.0))
        finish(2, light, run, r, found, thickness, steps, vouched)
        r, pixel = next_group(run, r, pixel)
