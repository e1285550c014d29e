"""Why the general kernel may doubt a ray on which its two sets of nodes agree."""

import numpy as np

from ...simd.arithmetic import at_most, invert
from ...simd.compiling import inlined
from ...simd.lanes import Vector, full, matrix, where
from .anchor_lanes import Prior

# In σ, what rounding may cost; and the relative error of a transmission, with what each unit of |A·f| adds to it.
_ROUNDING_ERROR = 0.005
_ROUNDING = 1.5e-7, 0.6e-7
# Near a fold, rounding moves an estimate far, in the σ of the objects around it. So the counts times its variance, in
# the ray's own attenuation, must be under this, unless the ray is clearly light matter.
CONDITION = 2500.0
# An optimum may be a runaway if its σ is over this share of the ray's attenuation, and a bin is faint or a part is
# below one of these: from the guess, with more bins than bases, and from light matter. The float64 solver judges it.
VAGUE, RUNAWAY_PART = 0.2, (-2.0, -1.0)
# It also judges what may be a twin or a wrong valley: a part below zero by this share of the attenuation, and so much.
NEGATIVE = 0.1, 0.1
# A second anchor may exist where this one is so many of the prior's σ² out, and the counts are weak: their precision is
# under the second times the prior's. The right one is that which a search from light matter finds.
_TAIL, WEAK = 5.0, 10.0


@inlined
def within_rounding(n: int, prior: Prior, sino: Vector, total: Vector) -> Vector:
    size = full(total, 0.0)
    for i in range(n):
        size += abs(sino[i]) * prior.sizes[i]
    rounding = _ROUNDING[0] + _ROUNDING[1] * size
    return rounding * rounding * total < _ROUNDING_ERROR**2


@inlined
def variance(bases: tuple, prior: Prior, fisher: Vector) -> Vector:
    """Of the coefficients in attenuation, summed."""
    n = len(bases)
    covariance = matrix(bases, fisher[0])
    definite = invert(n, fisher, covariance)
    total = full(fisher[0], 0.0)
    for i in range(n * n):
        total += covariance[i] * prior.bounds[i]
    return where(definite, total, np.inf)


@inlined
def least_part(n: int, prior: Prior, sino: Vector) -> Vector:
    least = sino[0] * prior.sizes[0]
    for i in range(1, n):
        least = at_most(sino[i] * prior.sizes[i], least)
    return least


@inlined
def in_the_tail(n: int, sino: Vector, centre: Vector, tightness: Vector) -> Vector:
    distance = full(sino[0], 0.0)
    for i in range(n):
        offset = sino[i] - centre[i]
        distance += tightness[i] * offset * offset
    return distance > _TAIL
