"""The two steps of the kernel for two bins.

The slopes can be inverted outright, so steps are solved for in −ln signal, where the Fisher matrix is diagonal.
"""

from typing import NamedTuple

from ..._checks import Singles
from ...simd.arithmetic import (
    dot,
    fill,
    multiply,
    quadratic,
    reciprocal,
)
from ...simd.compiling import inlined
from ...simd.lanes import Vector, full, matrix, rough_reciprocal, some, vector, where
from .anchor import SPREAD_WEIGHT
from .anchor_lanes import Prior, force_at
from .lanewise import (
    Thickness,
    Tuning,
    advance,
    transmit,
)
from .likelihood_lanes import FINE, moments

# Below this looseness, the bound hardly cuts the step short.
FIRM = 0.01


class Pair(NamedTuple):
    """A group of rays."""

    counts: Vector  # (M,)
    air: Vector  # (M,)
    thickness: Thickness
    centre: Vector  # (N,): of the prior
    tightness: Vector  # (N,): its precision
    bound: Vector  # the precision that bounds the step from the anchor, in attenuation
    starved: Vector  # whether a bin is empty. Each then has half a count more.


class Point(NamedTuple):
    """The model at some coefficients."""

    means: Vector  # (M,)
    inverse: Vector  # (N, M): of the slopes in z
    follows: Vector  # (N, M): how each coefficient follows each −ln signal
    second: tuple[Vector, Vector]  # each bin's second moments, on the fine nodes


class Last(NamedTuple):
    """What is known of each ray after its step on the fine nodes."""

    rest: Vector  # in σ², the step to the anchor
    disagreement: Vector  # in σ², between what the rough nodes expected and what the fine ones found
    gain: Vector  # in σ², the way from the anchor to the counts
    correction: Vector  # in σ², that of the bias
    bent: Vector  # in σ², all second-order terms: that, and what the model bends on the way to the estimate
    flatness: Vector  # about the share of its expected value that the Hessian lacks
    looseness: Vector  # the bound's precision over that of the counts


@inlined
def evaluate(bases: tuple, tuning: Tuning, rule: int, sino: Vector, rays: Pair, point: Point, shares: Singles) -> None:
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
def _take(bases: tuple, tuning: Tuning, point: Point, loss: Vector, sino: Vector) -> None:
    """The step by which each bin's −ln signal grows by `loss`."""
    step = vector(bases, loss[0])
    multiply(2, point.inverse, loss, step)
    advance(2, tuning, full(loss[0], 0.0) <= 0.0, step, sino)


@inlined
def _add_precision(point: Point, i: int, precision: Vector, weights: Vector) -> None:
    """Of coefficient i, to the lower triangle of a matrix in −ln signal."""
    a, b = point.follows[2 * i], point.follows[2 * i + 1]
    weights[0] += precision * a * a
    weights[2] += precision * a * b
    weights[3] += precision * b * b


@inlined
def _solve(lower: Vector, right: Vector, x: Vector) -> None:
    low, cross, high = lower[0], lower[2], lower[3]
    scale = rough_reciprocal(low * high - cross * cross)
    x[0], x[1] = (high * right[0] - cross * right[1]) * scale, (low * right[1] - cross * right[0]) * scale


@inlined
def _weigh(rays: Pair, point: Point, sino: Vector, weights: Vector, score: Vector, posterior: Vector) -> None:
    """The `score` `(M,)` with the prior at `sino`, and the covariance under it if the bins have these `weights`."""
    posterior[0], posterior[2], posterior[3] = weights[0], weights[2], weights[3]
    for m in range(2):
        score[m] = point.means[m] - rays.counts[m]
    for i in range(2):
        force, curvature = force_at(sino[i] - rays.centre[i], rays.tightness[i])
        for m in range(2):
            score[m] -= force * point.follows[2 * i + m]
        _add_precision(point, i, curvature, posterior)
    low, cross, high = posterior[0], posterior[2], posterior[3]
    scale = rough_reciprocal(low * high - cross * cross)
    posterior[0], posterior[1], posterior[2], posterior[3] = high * scale, -cross * scale, -cross * scale, low * scale


@inlined
def _log_ratio(mean: Vector, count: Vector) -> Vector:
    """To third order, and bounded."""
    return 2.0 * (mean - count) * rough_reciprocal(mean + count)


@inlined
def to_anchor(
    bases: tuple, tuning: Tuning, rays: Pair, point: Point, near: Vector, sino: Vector, expected: Vector
) -> None:
    """Each bin's ln(mean / count) is `expected` there. Unless it is `near`, the weights are those of halfway."""
    zero = full(sino[0], 0.0)
    weights, posterior, score, loss = matrix(bases, zero), matrix(bases, zero), vector(bases, zero), vector(bases, zero)
    weights[2] = full(zero, -0.0)
    for m in range(2):
        weights[3 * m] = where(near, point.means[m], 0.5 * (point.means[m] + rays.counts[m]))
    _weigh(rays, point, sino, weights, score, posterior)
    multiply(2, posterior, score, loss)
    for m in range(2):
        expected[m] = _log_ratio(point.means[m], rays.counts[m]) - loss[m]
    _take(bases, tuning, point, loss, sino)


@inlined
def _spread(bases: tuple, bounded: Vector, posterior: Vector, short: Vector, way: Vector, spread: Vector) -> None:
    """As in `debiasing_step`: the anchor's spread, and what the model bends between here and the true anchor."""
    row, kept = vector(bases, way[0]), vector(bases, way[0])
    for i in range(2):
        row[0], row[1] = posterior[2 * i], posterior[2 * i + 1]
        multiply(2, bounded, row, kept)
        for j in range(2):
            if j <= i:
                pulled = posterior[2 * i + j] - kept[0] * posterior[j] - kept[1] * posterior[2 + j]
                bend = -short[i] * (way[j] + short[j]) - way[i] * short[j]
                spread[2 * i + j] = 0.5 * (posterior[2 * i + j] + bend) + SPREAD_WEIGHT * pulled
    spread[1] = spread[2]


@inlined
def _bias(bases: tuple, point: Point, spread: Vector, more: Vector) -> None:
    """What a `spread` in −ln signal adds to each mean, as a share of it."""
    in_z, row, column = matrix(bases, spread[0]), vector(bases, spread[0]), vector(bases, spread[0])
    for j in range(2):
        row[0], row[1] = point.inverse[2 * j], point.inverse[2 * j + 1]
        multiply(2, spread, row, column)
        multiply(2, point.inverse, column, row)
        in_z[j], in_z[2 + j] = row[0], row[1]
    for m in range(2):
        second = point.second[m]
        more[m] = second[0] * in_z[0] + 2.0 * second[2] * in_z[2] + second[3] * in_z[3]


@inlined
def to_estimate(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    rays: Pair,
    point: Point,
    sino: Vector,
    expected: Vector,
    estimate: Vector,
) -> Last:
    """From near the anchor, to which `sino` moves on."""
    zero, means = full(sino[0], 0.0), point.means
    excess, way, short, more = vector(bases, zero), vector(bases, zero), vector(bases, zero), vector(bases, zero)
    score, step, beyond = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    bounded, posterior, spread = matrix(bases, zero), matrix(bases, zero), matrix(bases, zero)
    fill(4, bounded, full(zero, -0.0))
    for i in range(2):
        _add_precision(point, i, rays.bound * prior.sizes[i] ** 2, bounded)
    bounded[1], looseness = bounded[2], zero
    for m in range(2):
        scarce = reciprocal(means[m])
        excess[m] = (means[m] - rays.counts[m]) * scarce
        looseness += bounded[3 * m] * scarce
        bounded[3 * m] += means[m]
    _weigh(rays, point, sino, bounded, score, posterior)
    multiply(2, posterior, score, short)
    rest = dot(2, score, short)
    _take(bases, tuning, point, short, sino)
    for m in range(2):
        step[m] = way[m] = excess[m] - short[m]
        score[m] = means[m] * way[m]
    firm = (looseness < FIRM) | rays.starved
    if some(~firm):
        _solve(bounded, score, step)
        step[0], step[1] = where(firm, way[0], step[0]), where(firm, way[1], step[1])
    _spread(bases, bounded, posterior, short, step, spread)
    _bias(bases, point, spread, more)

    for m in range(2):
        score[m] -= means[m] * more[m]
        bounded[3 * m] += 0.5 * means[m] * more[m]
    _solve(bounded, score, step)
    multiply(2, point.inverse, step, beyond)
    estimate[0], estimate[1] = sino[0], sino[1]
    advance(2, tuning, ~rays.starved, beyond, estimate)

    gain = disagreement = correction = bent = flatness = zero
    for m in range(2):
        bend, gap = quadratic(2, point.second[m], beyond), _log_ratio(means[m], rays.counts[m]) - expected[m]
        gain += means[m] * way[m] * way[m]
        disagreement += means[m] * gap * gap
        correction += means[m] * more[m] * more[m]
        bent += means[m] * bend * bend
        flatness += 2.0 * (rays.counts[m] - means[m]) * (more[m] - spread[3 * m])
    return Last(rest, disagreement, gain, correction, bent + correction, flatness, looseness)
