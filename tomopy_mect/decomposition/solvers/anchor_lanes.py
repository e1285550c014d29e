"""The default estimate's prior and last step, in float32, for the general kernel. `debiased` has them in float64."""

from typing import NamedTuple

from ..._checks import Singles
from ...simd.arithmetic import (
    at_least,
    at_most,
    dot,
    fill,
    inverse_root,
    invert,
    multiply,
    quadratic,
    reciprocal,
    solve_symmetric,
    symmetrize,
)
from ...simd.compiling import contiguous, inlined
from ...simd.lanes import Vector, full, matrix, rough_inverse_root, vector
from .anchor import BELOW, FAR, KNEE, LEAST_WIDTH, SPREAD_WEIGHT, WIDTH
from .lanewise import Thickness, Tuning, with_filter
from .likelihood_lanes import COUNTS, MEAN, Equations, accumulate, kept, kept_moments, weight_of


@contiguous
class Prior(NamedTuple):
    """What the prior needs of a system. `NormalizedSystem` describes the first five."""

    sizes: Singles
    firmness: Singles
    light: Singles
    softest: int
    floor: Singles
    outer: Singles  # (N, N²): a unit precision of each basis, in z
    bounds: Singles  # (N²,): a unit precision of attenuation in every basis, in z


@inlined
def place(
    n: int, tuning: Tuning, prior: Prior, depth: Vector, thickness: Thickness, centre: Vector, tightness: Vector
) -> Vector:
    """The prior of a ray of this −ln transmission. Returns its two precisions, in attenuation."""
    narrow = WIDTH * abs(depth) + LEAST_WIDTH
    wide = abs(depth) + 1.0
    narrow = reciprocal(narrow * narrow)
    wide = reciprocal(wide * wide)
    for i in range(n):
        centre[i] = with_filter(tuning, thickness, i, depth * prior.light[i])
        tightness[i] = wide * prior.sizes[i] ** 2 if i == prior.softest else narrow * prior.firmness[i] ** 2
    return narrow, wide


@inlined
def least_part(n: int, prior: Prior, sino: Vector) -> Vector:
    """In attenuation."""
    least = sino[0] * prior.sizes[0]
    for i in range(1, n):
        least = at_most(sino[i] * prior.sizes[i], least)
    return least


@inlined
def apart(n: int, tightness: Vector, a: Vector, b: Vector) -> Vector:
    """In the prior's σ²."""
    distance = full(a[0], 0.0)
    for i in range(n):
        distance += tightness[i] * (a[i] - b[i]) * (a[i] - b[i])
    return distance


@inlined
def below(n: int, prior: Prior, tightness: Vector, sino: Vector, centre: Vector) -> Vector:
    """In the prior's σ², the most by which any but the softest basis falls short of light matter's."""
    most = full(sino[0], 0.0)
    for i in range(n):
        if i != prior.softest:
            lack = at_least(centre[i] - sino[i], 0.0)
            most = at_least(tightness[i] * lack * lack, most)
    return most


@inlined
def _yielding(offset: Vector, force: Vector) -> Vector:
    """The square of how many times less the pseudo-Huber prior's force is than a Gaussian one's."""
    return 1.0 + force * at_least(KNEE * offset, KNEE * BELOW * offset)


@inlined
def force_at(offset: Vector, tightness: Vector) -> tuple[Vector, Vector]:
    """Of one basis's prior, and its curvature, to 2e-4."""
    give = rough_inverse_root(_yielding(offset, tightness * offset))
    return tightness * offset * give, tightness * give * give * give


@inlined
def pull(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    centre: Vector,
    tightness: Vector,
    sino: Vector,
    score: Vector,
    curvature: Vector,
) -> Vector:
    """The prior's part of the score, and the lower triangle of its curvature, in z. Returns its cost in deviance."""
    n = len(bases)
    cost = full(sino[0], 0.0)
    forces, stiffness = vector(bases, cost), vector(bases, cost)
    for i in range(n):
        offset = sino[i] - centre[i]
        give = inverse_root(_yielding(offset, tightness[i] * offset))
        forces[i], stiffness[i] = tightness[i] * offset * give, tightness[i] * give * give * give
        cost += 2.0 * forces[i] * offset / (1.0 + give)
    fill(n * n, curvature, full(cost, 0.0))
    for j in range(n):
        score[j] = full(cost, -0.0)
        for i in range(n):
            score[j] -= forces[i] * tuning.to_basis[i, j]
    for entry in range(n * n):
        if entry % n <= entry // n:
            for i in range(n):
                curvature[entry] += stiffness[i] * prior.outer[i, entry]
    return cost


@inlined
def plain_step(bases: tuple, prior: Prior, bound: Vector, equations: Equations) -> Vector:
    """Fisher's scoring step, under no prior but a very wide one. Returns the deviance that it gains."""
    score, fisher, step = equations
    for i in range(len(bases) ** 2):
        fisher[i] += bound * prior.bounds[i]
    return solve_symmetric(bases, fisher, score, step)


@inlined
def beyond_anchor(n: int, fisher: Vector, rest: Vector, plain: Vector, starved: Vector, beyond: Vector) -> Vector:
    """The part of the `plain` step that lies beyond the anchor, as far as it is trusted. Returns that share."""
    for i in range(n):
        beyond[i] = plain[i] - rest[i]
    trust = at_most(at_least(2.0 - quadratic(n, fisher, beyond) * (1.0 / FAR), 0.0), 1.0 - starved)
    for i in range(n):
        beyond[i] *= trust
    return trust


@inlined
def _spread(bases: tuple, fisher: Vector, curvature: Vector, spread: Vector) -> None:
    """The matrix whose trace with a bin's second moments is its bias, relative to its mean."""
    n = len(bases)
    row, column, posterior = vector(bases, curvature[0]), vector(bases, curvature[0]), matrix(bases, curvature[0])
    for i in range(n * n):
        spread[i] = fisher[i] + curvature[i]
    invert(bases, spread, posterior)
    symmetrize(n, curvature)
    for i in range(n):
        for j in range(n):
            row[j] = posterior[i * n + j]
        multiply(n, curvature, row, column)
        column[i] += 0.5 / SPREAD_WEIGHT
        multiply(n, posterior, column, row)
        for j in range(n):
            spread[i * n + j] = SPREAD_WEIGHT * row[j]


@inlined
def debiasing_step(
    bases: tuple, prior: Prior, bound: Vector, work: Singles, curvature: Vector, rest: Vector, equations: Equations
) -> Vector:
    """Turn the plain step into the one to the estimate. Returns the squared change, in σ.

    The anchor is still the step `rest` away, which is allowed for to first order. The change is solved for from what
    the plain step leaves in each bin, which also mends its rounding where the Fisher matrix is close to singular.
    """
    n = len(bases)
    score, fisher, step = equations
    zero = full(step[0], 0.0)
    spread, twist, turned = matrix(bases, zero), matrix(bases, zero), vector(bases, zero)
    _spread(bases, fisher, curvature, spread)
    for i in range(n):
        for j in range(n):
            # A term off the diagonal stands for two.
            if j < i:
                spread[i * n + j] = 2.0 * spread[i * n + j] - rest[i] * (step[j] - rest[j]) - rest[j] * step[i]
        spread[i * n + i] -= rest[i] * (step[i] - 0.5 * rest[i])
    fill(n * n, twist, zero)
    for i in range(n):
        score[i] = zero
        for j in range(n):
            score[i] -= bound * prior.bounds[i * n + j] * step[j]
    for m in range(len(work)):
        own, (slopes, second) = kept(work, m), kept_moments(n, work, m)
        mean = own[MEAN]
        excess, along = mean - own[COUNTS], dot(n, slopes, step)
        residual = excess - mean * along
        more = zero
        for i in range(n):
            for j in range(n):
                if j <= i:
                    more += second[i * n + j] * spread[i * n + j]
                    twist[i * n + j] += second[i * n + j] * residual
        more *= mean
        left = excess - (weight_of(own[COUNTS], mean) + 0.5 * more) * along
        accumulate(n, slopes, left + residual * dot(n, slopes, rest) - more, 0.5 * more, score, fisher)
    symmetrize(n, twist)
    multiply(n, twist, rest, turned)
    for i in range(n):
        score[i] -= turned[i]
    change = solve_symmetric(bases, fisher, score, turned)
    for i in range(n):
        step[i] += turned[i]
    return change
