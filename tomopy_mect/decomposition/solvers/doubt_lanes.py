"""Why the general kernel may doubt a ray on which its two sets of nodes agree."""

import numpy as np

from ..._checks import Singles
from ...simd.arithmetic import at_least, at_most, invert
from ...simd.compiling import inlined
from ...simd.lanes import Vector, full, matrix, some, where
from .anchor import FAR
from .anchor_lanes import Prior
from .lanewise import Tuning
from .likelihood_lanes import Scratch, least_count
from .safeguarded import WELL_LIT
from .search_lanes import Group, Search, apart, leads_to

# In σ, what rounding may cost; and the relative error of a transmission, with what each unit of |A·f| adds to it.
_ROUNDING_ERROR = 0.005
_ROUNDING = 1.5e-7, 0.6e-7
# Near a fold, rounding moves an estimate far, in the σ of the objects around it. A step's squared length is taken as
# the variance, in the ray's own attenuation, times 1 more than its σ². Times the counts, that must be under the first,
# or the second for light matter. There, all objects within a squared length of the third have much the same σ.
_CONDITION, _LIGHT_CONDITION, _SHORT_STEP = 3e3, 1e5, 3.0
# Rounding cannot decide that a ray is unmatched if the counts times the variance are under the first, or its deviance
# is over the second.
_SINGULAR, _OUT_OF_REACH = 6e5, 400.0
# An optimum may be a runaway if its σ is over this share of the ray's attenuation, and a bin is faint or a part is
# below the second, with more bins than bases, or the third share, for heavy matter. The float64 solver judges it.
_VAGUE, _RUNAWAY_PART, _RUNAWAY_SHARE = 0.2, -2.0, 0.3
# It also judges what may be a twin or a wrong valley: a part below zero by this share of the attenuation, and so much.
_NEGATIVE = 0.1, 0.1
# In the prior's σ², an anchor is close to light matter within the first. Within the second it may hardly bend the
# model: that distance times its bias correction, in σ², is under the third. Either will do, unless there is a fold.
_CLOSE, _TAIL, _BENT = 0.75, 5.0, 0.04
# It counts as so many times further out for each σ² that it has strayed from the guess, which it may by the second.
_STRAYED, _MOST_STRAYED = 5.0, 0.25


@inlined
def risk_of_rest(
    group: Group, length: Vector, strides: Vector, way: Vector, correction: Vector, misfit: Vector
) -> Vector:
    """Over 1 where the anchor's last step, as in `effect_of`, may leave 0.02 σ in the default estimate.

    It does so through the bias `correction` (in σ²), the squared `way` on to the estimate, and a `misfit`. The weights
    are fitted to the errors of the random survey's rays, and then doubled, so that they hold for other rays too.
    """
    length *= group.stretch
    moved = 4e8 * length * group.total + 5e4 * group.lever + 8e4 * group.total * way
    held = 1.6e6 * way + 4.4e6 * correction * correction
    return length * (correction * moved + 1.8e4 * at_least(misfit, 0.0)) + strides * held


@inlined
def risk_of_nodes(group: Group, length: Vector, disagreement: Vector, way: Vector, correction: Vector) -> Vector:
    """The same for the two rules' `disagreement` (in σ²), which has this squared `length` in the metric."""
    return 360.0 * length * group.stretch * group.total * correction + 2200.0 * abs(disagreement) * way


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
def only_anchor(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    search: Search,
    group: Group,
    anchor: Vector,
    correction: Vector,
    sound: Vector,
    scratch: Scratch,
) -> Vector:
    """Whether one from the guess is `sound`, and surely the one that a search from light matter finds."""
    n = len(bases)
    out, strayed = apart(n, group, anchor, group.centre), apart(n, group, anchor, group.start)
    near = out * (1.0 + _STRAYED * strayed) <= _TAIL
    close, straight = out < _CLOSE, out * correction < _BENT
    sure = near & (strayed < _MOST_STRAYED) & (close & straight if search.can_fold else close | straight)
    if some(sound & ~sure):
        sure |= leads_to(bases, tuning, prior, group, anchor, sound & ~sure, scratch)
    return sound & sure


@inlined
def well_conditioned(
    bases: tuple,
    prior: Prior,
    group: Group,
    anchor: Vector,
    fisher: Vector,
    gain: Vector,
    misfit: Vector,
    correction: Vector,
    fold: Vector,
    unmatched: Vector,
) -> Vector:
    """Whether float32 is enough for the step from the anchor."""
    variance = _variance(bases, prior, fisher) * group.wide
    light = (apart(len(bases), group, anchor, group.centre) <= _TAIL) & (fold <= 0.0)
    length = variance * (1.0 + gain + correction)
    sound = variance * (1.0 + gain) * group.total < _CONDITION
    sound |= light & ((length * group.total < _LIGHT_CONDITION) | (length < _SHORT_STEP))
    return sound | (unmatched & ((variance * group.total < _SINGULAR) | (misfit > _OUT_OF_REACH)))
