"""`folds.screen` and `folds.unmatched` in float32, for the general kernel."""

from ..._checks import Singles
from ...simd.arithmetic import at_least, at_most, determinant, dot, quadratic
from ...simd.compiling import inlined
from ...simd.lanes import Vector, full, matrix, vector, where
from ..status import Status
from .anchor_lanes import Prior, least_part
from .folds import ASTRAY, BEYOND, CERTAIN, DEVIANCE_SHARE, DOUBTFUL, HEAVIER, NEAR, UNREAL, WILD
from .lanewise import Thickness, Tuning, times_row, transmit, with_filter
from .likelihood_lanes import COUNTS, MEAN, ROUGH, deviance, kept, kept_moments, moments
from .search_lanes import Group, Search

FOLD = float(Status.FOLD)
# Within this factor of being unmatched, float64 might find otherwise.
MARGIN = 1.03
_TINY = 1e-20


@inlined
def beyond(
    bases: tuple, tuning: Tuning, unfold: Singles, sino: Vector, thickness: Thickness, shares: Singles
) -> Vector:
    """det J for a thicker object. `unfold` makes J in air the identity."""
    n = len(bases)
    thicker, slopes = vector(bases, sino[0]), vector(bases, sino[0])
    jacobian, unused = matrix(bases, sino[0]), matrix(bases, sino[0])
    for i in range(n):
        thicker[i] = with_filter(tuning, thickness, i, sino[i] * BEYOND)
    transmit(n, tuning, ROUGH, True, thicker, thickness, shares)
    for m in range(n):
        moments(n, tuning, ROUGH, False, m, shares, slopes, unused)
        for i in range(n):
            jacobian[m * n + i] = times_row(n, unfold, i, slopes)
    return determinant(n, jacobian)


@inlined
def screen(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    search: Search,
    group: Group,
    anchor: Vector,
    gain: Vector,
    shares: Singles,
) -> tuple[Vector, Vector, Vector]:
    """The status, and whether both the anchor and light matter are well short of any fold.

    Last, whether light matter is beyond one, and the anchor is not.
    """
    n = len(bases)
    real, light, above = vector(bases, gain), vector(bases, gain), vector(bases, gain)
    more = full(gain, 0.0)
    for i in range(n):
        light[i] = group.depth * prior.light[i]
        unfiltered, floor = anchor[i] - (group.centre[i] - light[i]), prior.floor[i] * abs(group.depth)
        real[i], above[i] = at_least(unfiltered, floor), unfiltered - UNREAL[0] * floor
        if i != prior.softest:
            more = at_least((anchor[i] - group.centre[i]) * prior.sizes[i], more)
    own = beyond(bases, tuning, search.unfold, real, group.thickness, shares)
    usual = beyond(bases, tuning, search.unfold, light, group.thickness, shares)
    across = (own > 0.0) & (usual < 0.0)
    clear = (own >= NEAR * abs(usual)) & (gain <= ASTRAY) & ~(across & (more > HEAVIER * abs(group.depth)))
    if search.negative_twins:
        clear &= least_part(n, prior, above) >= -UNREAL[1] * abs(group.depth) - UNREAL[2]
    status = where(own < -CERTAIN, full(own, FOLD), where(clear, full(own, 0.0), float(DOUBTFUL)))
    return status, (own > 0.0) & (usual > 0.0), across


@inlined
def shortfall(bases: tuple, work: Singles, step: Vector, gain: Vector) -> Vector:
    """Over 1 where the counts are unmatched."""
    n = len(bases)
    bend = full(gain, 0.0)
    for m in range(len(work)):
        own, (slopes, second) = kept(work, m), kept_moments(n, work, m)
        along = dot(n, slopes, step)
        bend += (own[MEAN] - own[COUNTS]) * (quadratic(n, second, step) - along * along)
    far = at_least(gain, DEVIANCE_SHARE * deviance(work)) * (1.0 / ASTRAY)
    return at_most(2.0 * bend / at_least(gain, _TINY), at_least(far, bend * (1.0 / WILD)))
