"""Why the general kernel may doubt a ray on which its two sets of nodes agree."""

import numpy as np

from ..._checks import Singles
from ...simd.arithmetic import at_most, invert
from ...simd.compiling import inlined
from ...simd.lanes import Vector, full, matrix, some, where
from .anchor import FAR
from .anchor_lanes import Prior
from .likelihood_lanes import least_count
from .safeguarded import WELL_LIT
from .search_lanes import Group, Search

# In σ, what rounding may cost; and the relative error of a transmission, with what each unit of |A·f| adds to it.
_ROUNDING_ERROR = 0.005
_ROUNDING = 1.5e-7, 0.6e-7
# Near a fold, rounding moves an estimate far, in the σ of the objects around it. So the counts times its variance, in
# the ray's own attenuation, must be under this, unless it is light matter whose step is under the second, in σ².
_CONDITION, _LONG_STEP = 1600.0, 9.0
# An optimum may be a runaway if its σ is over this share of the ray's attenuation, and a bin is faint or a part is
# below the second, with more bins than bases, or the third share, for heavy matter. The float64 solver judges it.
_VAGUE, _RUNAWAY_PART, _RUNAWAY_SHARE = 0.2, -2.0, 0.3
# It also judges what may be a twin or a wrong valley: a part below zero by this share of the attenuation, and so much.
_NEGATIVE = 0.1, 0.1
# A second anchor may exist where this one is so many of the prior's σ² out, and the system can fold or the counts
# are weak: their precision is under the second times the prior's. A search from light matter finds the right one.
_TAIL, _WEAK = 5.0, 10.0
# It counts as so many times further out for each σ² that it has strayed from the guess.
_STRAYED = 5.0


@inlined
def within_rounding(n: int, prior: Prior, sino: Vector, total: Vector) -> Vector:
    size = full(total, 0.0)
    for i in range(n):
        size += abs(sino[i]) * prior.sizes[i]
    rounding = _ROUNDING[0] + _ROUNDING[1] * size
    return rounding * rounding * total < _ROUNDING_ERROR**2


@inlined
def _variance(bases: tuple, prior: Prior, fisher: Vector) -> Vector:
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
    """In attenuation."""
    least = sino[0] * prior.sizes[0]
    for i in range(1, n):
        least = at_most(sino[i] * prior.sizes[i], least)
    return least


@inlined
def _apart(n: int, group: Group, a: Vector, b: Vector) -> Vector:
    """In the prior's σ²."""
    distance = full(a[0], 0.0)
    for i in range(n):
        distance += group.tightness[i] * (a[i] - b[i]) * (a[i] - b[i])
    return distance


@inlined
def ordinary_optimum(
    bases: tuple,
    prior: Prior,
    search: Search,
    group: Group,
    sino: Vector,
    fisher: Vector,
    misfit: Vector,
    work: Singles,
) -> Vector:
    """Whether it is surely no runaway, no twin and in no wrong valley."""
    least = least_part(len(bases), prior, sino)
    bounded = least_count(work) >= WELL_LIT
    if len(work) > len(bases):
        bounded &= least > _RUNAWAY_PART
    if not search.guessed:
        bounded &= least > -_RUNAWAY_SHARE * (abs(group.depth) + 1.0)
    bounded |= _variance(bases, prior, fisher) * group.wide < _VAGUE**2
    real = least > -_NEGATIVE[0] * abs(group.depth) - _NEGATIVE[1]
    return bounded & (real if search.can_fold else real | (misfit <= FAR * search.guessed + 2.0 * len(work)))


@inlined
def ordinary_anchor(
    bases: tuple,
    prior: Prior,
    search: Search,
    group: Group,
    sino: Vector,
    fisher: Vector,
    trust: Vector,
    gain: Vector,
    fold: Vector,
) -> Vector:
    """Whether it is surely the right one, and float32 is enough for the step from it."""
    n = len(bases)
    out = _apart(n, group, sino, group.centre)
    sound = out >= 0.0
    if search.guessed:
        sound = out * (1.0 + _STRAYED * _apart(n, group, sino, group.start)) <= _TAIL
        if not search.can_fold:
            sound |= group.total >= _WEAK * group.narrow * search.faint[n - 1]
    odd = (out > _TAIL) | (gain > _LONG_STEP) | (fold > 0.0)
    if some(odd):
        sound &= ~odd | (trust * _variance(bases, prior, fisher) * group.wide * group.total < _CONDITION)
    return sound
