"""Why the general kernel may doubt a ray.

A ray is `sound` while its search may be believed, `settled` if nodes and steps were enough, and `clear` if the step
from its anchor needs no float64. Those tests must hold next to a fold too. A `sturdy` ray is far from any, and may
fail them.
"""

import numpy as np

from ..._checks import Singles
from ...simd.arithmetic import at_least, at_most, invert
from ...simd.compiling import inlined
from ...simd.lanes import Vector, full, matrix, where
from ..counts.beam import SURELY_LIT
from .anchor import FAR
from .anchor_lanes import Prior, apart, least_part
from .audiences import MOST_TRANSMISSION
from .fine_lanes import Fine
from .fold_lanes import MARGIN
from .folds import ASTRAY, DEVIANCE_SHARE
from .lanewise import Tuning, node_power
from .likelihood_lanes import COUNTS, MEAN, ROUGH, kept, least_count
from .safeguarded import WELL_LIT
from .search_lanes import AGREEMENT, ROUGH_STEPS, Group, Mode
from .valley_lanes import TAIL

# Exact ML is held to this share of the agreement.
_FOR_EXACT = 0.3
# Beyond this deviance the slopes matter more than the means, and few nodes know them hardly better than fewer. From
# light matter there are many, and no deviance counts as more than the second.
_MISFIT, _MOST_MISFIT = 100.0, 400.0
# Near a fold, or in a valley that bends, the σ of the objects around is smaller than the anchor's own. So only this
# share of an effect is allowed there.
_WHERE_BENT = 0.3
# A starved ray's valley curves within the prior's σ, so the two rules' gap times the counts must be under these: from
# the guess, and from light matter.
_STARVED_GAP = 0.002, 0.04
# The nodes' slopes are too rough for a longer squared way from the anchor: those for light objects, and for heavy ones.
_LONGEST_WAY = 25.0, 250.0
# Each σ² of bias correction counts as so much way.
_CORRECTION_AS_WAY = 4.0
# Rounding is too rough if that way times the counts, and times 1 more than the correction's σ², is over this.
_LONGEST_BRIGHT_WAY = 2e4
# From light matter, a ray has had a second fine step if its effect was over 1. What is left then is mostly rounding,
# which the effect overrates by this factor.
_OVERRATED = 30.0
# In σ, what rounding may cost; and the relative error of a transmission, with what each unit of |A·f| adds to it.
_ROUNDING_ERROR = 0.005
_ROUNDING = 1.5e-7, 0.6e-7
# Near a fold, rounding moves an estimate far, in the σ of the objects around it. A step's squared length is taken as
# the variance, in the ray's own attenuation, times 1 more than its σ². Times the counts, that must be under the first,
# or with an empty bin the second. Around light matter, all objects within the third have much the same σ anyway.
_CONDITION, _CONDITION_WITH_EMPTY_BIN, SHORT_STEP = 5e4, 3e3, 3.0
# Rounding cannot decide that a ray is unmatched if the counts times the variance are under the first, or its deviance
# is over the second. If the deviance alone does not make it so, they must be under the third.
_SINGULAR, _OUT_OF_REACH, _SINGULAR_IF_NEAR = 6e5, 400.0, 2e4
# Rounding moves an estimate along its weakest direction, which far from light matter is not that of the objects around.
# Its σ² times the variance times the counts must then be under the first, or in a system that folds the second.
_TURNED_ROUNDING = 0.025, 0.012
# The objects around are real ones, so each squared unit of attenuation by which a part is negative adds a share:
# the first, or the second for the softest basis if there is no fold. Metal lacks that, and has much the same slopes.
_TURNED_IF_NEGATIVE = 2.0, 0.1
# A starved ray has no variance to go by. At a fold it may have so many counts. If it has no empty bin, and too few
# in use, only the prior places it, which rounding drowns beyond the second.
_BRIGHTEST_STARVED, _BRIGHTEST_SHORT_OF_BINS = 5e4, 3e3
# The weights in `is_sturdy`, which are fitted to leave under 0.008 σ in random jobs: of the variance, for each σ² of
# rounding; and of the squared bias correction, for the same and for the counts times the anchor's last squared step.
_BY_VARIANCE, _BY_CORRECTION = 1.4e7, (8e4, 2e4)
# A squared way of the first length doubles the one term, and one of the second, for each σ² of correction, the other.
_DOUBLING_WAY = 100.0, 0.01
# A ray whose spare bins are dead or empty may be next to a fold after all. Its effect must be under this.
_EFFECT_WITH_NO_SPARE = 300.0
# The anchor of an unmatched ray rests on the slopes alone, whose rounding allows for so many counts.
_BRIGHTEST_UNMATCHED = 4e5
# An optimum may be a runaway if its σ is over this share of the ray's attenuation, and a bin is faint or a part is
# below the second, with more bins than bases, or the third share, for heavy matter. The float64 solver judges it.
_VAGUE, _RUNAWAY_PART, _RUNAWAY_SHARE = 0.2, -2.0, 0.3
# It also judges what may be a twin or a wrong valley: a part below zero by this share of the attenuation, and so much.
_NEGATIVE = 0.1, 0.1


@inlined
def has_dropout(softness: Singles, work: Singles) -> Vector:
    """Whether a bin is empty that should be well lit, while a softer one is not. That can make two valleys anywhere."""
    softest_lit, hardest_dropped = full(kept(work, 0)[MEAN], 0.0), full(kept(work, 0)[MEAN], np.inf)
    for m in range(len(work)):
        own = kept(work, m)
        softest_lit = where(own[COUNTS] > SURELY_LIT, at_least(softest_lit, softness[m]), softest_lit)
        dropped = (own[COUNTS] < 1.0) & (own[MEAN] > SURELY_LIT)
        hardest_dropped = where(dropped, at_most(hardest_dropped, softness[m]), hardest_dropped)
    return hardest_dropped < softest_lit


@inlined
def amplifies(n: int, tuning: Tuning, group: Group, anchor: Vector) -> Vector:
    """Whether it brightens some energy by more than noise in a faint beam would. No nodes are chosen for that."""
    most = full(anchor[0], -np.inf)
    for k in range(tuning.starts[ROUGH, 0], tuning.starts[ROUGH, -1]):
        most = at_least(node_power(n, tuning, k, anchor, group.thickness) - tuning.nodes[k, 0], most)
    return (most > np.log2(MOST_TRANSMISSION)) & (group.total > WELL_LIT)


@inlined
def is_settled(mode: Mode, group: Group, fine: Fine, fold: Vector, steps: Vector) -> Vector:
    allowed = group.allowed
    most_effect = _OVERRATED if mode.debiased and not mode.guessed else 1.0
    settled = (fine.effect < most_effect) & (abs(fine.disagreement) < allowed)
    if not mode.debiased:
        most = _FOR_EXACT**2 * allowed
        if mode.guessed:
            # Far from its guess, the fine nodes may know an optimum hardly better than the rough ones.
            most = where(steps < ROUGH_STEPS, most, _WHERE_BENT**2 * most)
            if mode.can_fold:
                settled &= steps < ROUGH_STEPS
        return settled & (fine.rest < allowed) & (abs(fine.disagreement) < most)
    settled &= group.starved * group.total * fine.gap < _STARVED_GAP[0 if mode.guessed else 1]
    if mode.guessed:
        settled &= ((fold <= 0.0) & (steps <= ROUGH_STEPS)) | (fine.effect < _WHERE_BENT)
    misfit = fine.misfit if mode.guessed else at_most(fine.misfit, _MOST_MISFIT)
    return settled & (fine.disagreement * misfit < _MISFIT * allowed)


@inlined
def is_clear(
    bases: tuple,
    prior: Prior,
    mode: Mode,
    group: Group,
    anchor: Vector,
    fisher: Vector,
    fine: Fine,
    fold: Vector,
) -> Vector:
    # Counts that overrule the prior need exact ML as well.
    overruled = (fine.trust < 1.0) & ~fine.unmatched & (group.starved <= 0.0)
    clear = ~fine.borderline & ~overruled & within_rounding(len(bases), prior, anchor, group.total)
    if mode.debiased:
        stays = (group.starved >= 1.0) & ((fold <= 0.0) | (group.total < _BRIGHTEST_STARVED))
        clear &= _well_conditioned(bases, prior, mode, group, anchor, fisher, fine, fold) | stays
        clear &= (group.starved < 1.0) | (group.leeway < 1.0) | (group.total < _BRIGHTEST_SHORT_OF_BINS)
        longest = _LONGEST_WAY[0 if mode.guessed else 1] * group.leeway
        clear &= fine.way + _CORRECTION_AS_WAY * fine.correction < longest
        clear &= fine.way * group.total * (1.0 + fine.correction) < _LONGEST_BRIGHT_WAY * group.leeway
        clear &= group.starved * fine.misfit < FAR
    return clear


@inlined
def is_sturdy(bases: tuple, prior: Prior, group: Group, anchor: Vector, fisher: Vector, fine: Fine) -> Vector:
    """With bins to spare: whether rounding and the anchor's last step leave the default estimate as it is."""
    n = len(bases)
    rounding = _rounding(n, prior, anchor, group.total)
    far = 1.0 + _unreality(n, prior, anchor, True) + fine.way * (1.0 / _DOUBLING_WAY[0])
    plain = _BY_VARIANCE * rounding * _variance(bases, prior, fisher) * far
    magnified = fine.correction * (fine.correction + fine.way * (1.0 / _DOUBLING_WAY[1]))
    risk = plain + magnified * (_BY_CORRECTION[0] * rounding + _BY_CORRECTION[1] * fine.travel * group.total)
    usual = fine.steep & (fine.trust >= 1.0) & (abs(fine.disagreement) < AGREEMENT**2)
    usual &= (group.spare >= 1.0) | (fine.effect < _EFFECT_WITH_NO_SPARE)
    return usual & (risk < 1.0) & within_rounding(n, prior, anchor, group.total)


@inlined
def within_rounding(n: int, prior: Prior, sino: Vector, total: Vector) -> Vector:
    return _rounding(n, prior, sino, total) < _ROUNDING_ERROR**2


@inlined
def is_exact_enough(n: int, prior: Prior, sino: Vector, total: Vector, variance: Vector, can_fold: bool) -> Vector:
    """Whether its rounding is small in the σ of the real objects around. The variance is in attenuation."""
    turned = _rounding(n, prior, sino, total) * variance * total * (1.0 + _unreality(n, prior, sino, can_fold))
    return turned < _TURNED_ROUNDING[1 if can_fold else 0]


@inlined
def _unreality(n: int, prior: Prior, sino: Vector, strict: bool) -> Vector:
    most = full(sino[0], 0.0)
    for i in range(n):
        negative = at_most(sino[i] * prior.sizes[i], 0.0)
        most = at_least(_TURNED_IF_NEGATIVE[1 if i == prior.softest and not strict else 0] * negative * negative, most)
    return most


@inlined
def _rounding(n: int, prior: Prior, sino: Vector, total: Vector) -> Vector:
    """In the ray's own σ²."""
    size = full(total, 0.0)
    for i in range(n):
        size += abs(sino[i]) * prior.sizes[i]
    relative = _ROUNDING[0] + _ROUNDING[1] * size
    return relative * relative * total


@inlined
def _well_conditioned(
    bases: tuple, prior: Prior, mode: Mode, group: Group, anchor: Vector, fisher: Vector, fine: Fine, fold: Vector
) -> Vector:
    """Whether float32 is enough for the step from the anchor."""
    n = len(bases)
    variance = _variance(bases, prior, fisher)
    exact = is_exact_enough(n, prior, anchor, group.total, variance, mode.can_fold)
    variance *= group.wide
    light = (apart(n, group.tightness, anchor, group.centre) <= TAIL) & (fold <= 0.0) & ~fine.unmatched
    length = variance * (1.0 + fine.gain + fine.correction)
    most = where(group.leeway < 1.0, full(length, _CONDITION_WITH_EMPTY_BIN), _CONDITION)
    enough = (length * group.total < most) | (light & (length < SHORT_STEP))
    singular = where(fine.misfit > MARGIN * ASTRAY / DEVIANCE_SHARE, full(length, _SINGULAR), _SINGULAR_IF_NEAR)
    sure = (variance * group.total < singular) | (fine.misfit > _OUT_OF_REACH)
    return (enough & (exact | light)) | (fine.unmatched & sure & (group.total < _BRIGHTEST_UNMATCHED))


@inlined
def _variance(bases: tuple, prior: Prior, fisher: Vector) -> Vector:
    """Of the coefficients in attenuation, summed."""
    n = len(bases)
    covariance = matrix(bases, fisher[0])
    definite = invert(bases, fisher, covariance)
    total = full(fisher[0], 0.0)
    for i in range(n * n):
        total += covariance[i] * prior.bounds[i]
    return where(definite, total, np.inf)


@inlined
def ordinary_optimum(
    bases: tuple,
    prior: Prior,
    mode: Mode,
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
    if not mode.guessed:
        bounded &= least > -_RUNAWAY_SHARE * (abs(group.depth) + 1.0)
    bounded |= _variance(bases, prior, fisher) * group.wide < _VAGUE**2
    real = least > -_NEGATIVE[0] * abs(group.depth) - _NEGATIVE[1]
    return bounded & (real if mode.can_fold else real | (misfit <= FAR * mode.guessed + 2.0 * len(work)))
