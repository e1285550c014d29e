"""The general kernel's steps on the fine nodes, and what they tell of the estimate's error."""

from typing import NamedTuple

from ..._checks import Singles
from ...simd.arithmetic import at_least, quadratic
from ...simd.compiling import inlined
from ...simd.lanes import Vector, full, some, vector, where
from .anchor_lanes import Prior, beyond_anchor, debiasing_step, plain_step, pull
from .fold_lanes import MARGIN, shortfall
from .lanewise import Tuning, advance, squared_length
from .likelihood_lanes import FINE, Equations, Scratch, deviance, evaluate, newton_step
from .search_lanes import AGREEMENT, Group, Mode, Search, effect_of

# As a share of what the two rules may disagree by, how far the estimate may move with what remains after the fine step.
_SETTLED = 0.25
# From light matter, a ray that is all but converged may take a second step on the fine nodes.
_FINE_STEPS = 2
# Beyond the inverse of this, in σ², the bias correction magnifies every error.
_MAGNIFIED = 3.0
# In σ², the longest last step to an optimum along which the Hessian is half of its expected value, and the
# longest in a valley that is not steep. There, a short step may end on a shoulder.
_FLAT_STEP, _UNSURE_STEP = 5e-4, 1e-5


class Fine(NamedTuple):
    """What is known of each ray after its last step on the fine nodes."""

    rest: Vector  # in σ², the step to the anchor, and NaN if no optimum is near
    travel: Vector  # that step's squared length in attenuation
    steep: Vector  # whether its valley is: a flat one may have another next to it
    gain: Vector  # in σ², the plain step to the estimate
    way: Vector  # its trusted part beyond the anchor, as a squared length in attenuation
    trust: Vector  # the share of that step which is taken
    correction: Vector  # in σ², that of the bias
    misfit: Vector  # the estimate's deviance
    disagreement: Vector  # in σ², between the estimates on the two sets of nodes
    gap: Vector  # the same as a squared length in attenuation
    effect: Vector  # over 1 where the nodes or the steps may not be enough
    unmatched: Vector  # see `folds.unmatched`
    borderline: Vector  # where float64 might judge that otherwise


@inlined
def refine(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    search: Search,
    mode: Mode,
    group: Group,
    sound: Vector,
    sino: Vector,
    curvature: Vector,
    equations: Equations,
    last: Vector,
    scratch: Scratch,
) -> Fine:
    """Go on from a search. The step to the anchor is left in `equations`, and that to the estimate in `last`."""
    n = len(bases)
    work, starved = scratch.bins, group.starved
    score, fisher, step = equations
    to_estimate = score, fisher, last
    zero = correction = full(starved, 0.0)
    rough, fine = vector(bases, zero), vector(bases, zero)
    plain_step(bases, prior, group.bound, to_estimate)
    beyond_anchor(n, fisher, step, last, starved, rough)
    advance(n, tuning, zero <= 0.0, step, sino)
    borderline = zero > 0.0

    for attempt in range(_FINE_STEPS):
        pull(bases, tuning, prior, group.centre, group.tightness, sino, step, curvature)
        residual = evaluate(bases, tuning, FINE, sino, group.thickness, scratch, equations)
        rest, steep = newton_step(bases, work, curvature, equations)
        gain = plain_step(bases, prior, group.bound, to_estimate)
        unmatched = zero > 0.0
        if mode.debiased and mode.can_fold:
            short = where(starved <= 0.0, shortfall(bases, work, last, gain), 0.0)
            borderline |= ~((short > MARGIN) | (short * MARGIN < 1.0))
            unmatched = short > 1.0
            for i in range(n):
                rough[i] = where(unmatched, 0.0, rough[i])
        trust = beyond_anchor(n, fisher, step, last, where(unmatched, 1.0, starved), fine)
        way = squared_length(n, tuning, fine) * group.stretch
        length, strides = squared_length(n, tuning, step), quadratic(n, curvature, step)
        lever = at_least(group.lever, group.total * way)
        effect = effect_of(group, length, strides, lever) / (_SETTLED**2 * group.allowed)
        if mode.debiased:
            correction = trust * abs(debiasing_step(bases, prior, group.bound, work, curvature, step, to_estimate))
            risk = _risk_of_rest(group, length, strides, way, correction, residual - trust * gain)
            effect += (AGREEMENT / search.agreement) ** 2 * risk
        else:
            effect += _risk_of_flatness(quadratic(n, fisher, step), rest, steep)
        live = sound & ~borderline & (rest >= 0.0) & (rest < group.allowed) & (effect >= 1.0)
        if mode.guessed or attempt == _FINE_STEPS - 1 or not some(live):
            break
        advance(n, tuning, live, step, sino)
        for i in range(n):
            rough[i] -= where(live, step[i], 0.0)

    for i in range(n):
        rough[i] -= step[i] + fine[i]
    disagreement = quadratic(n, fisher, rough) + (1.0 - trust) * quadratic(n, curvature, rough)
    gap = squared_length(n, tuning, rough) * group.stretch
    if mode.debiased:
        effect += _risk_of_nodes(group, gap, disagreement, way, correction)
        effect *= at_least(_MAGNIFIED * correction, 1.0)
    misfit = _misfit(n, work, trust, gain)
    travel = length * group.stretch
    return Fine(
        rest, travel, steep, gain, way, trust, correction, misfit, disagreement, gap, effect, unmatched, borderline
    )


@inlined
def _misfit(n: int, work: Singles, trust: Vector, gain: Vector) -> Vector:
    """With as many bins as bases, a whole step matches the counts."""
    if len(work) <= n and not some(trust < 1.0):
        return full(gain, 0.0)
    misfit = at_least(deviance(work) - where(trust > 0.0, trust * gain, 0.0), 0.0)
    return misfit if len(work) > n else where(trust < 1.0, misfit, 0.0)


@inlined
def _risk_of_rest(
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
def _risk_of_flatness(travel: Vector, gain: Vector, steep: Vector) -> Vector:
    """The same for 0.01 σ in an optimum, whose last step travels so far in σ². Where it is flat, that gains less."""
    along = where(travel > gain, travel * (travel - gain) / (_FLAT_STEP * gain), 0.0)
    return where(steep, along, along + travel * (1.0 / _UNSURE_STEP))


@inlined
def _risk_of_nodes(group: Group, gap: Vector, disagreement: Vector, way: Vector, correction: Vector) -> Vector:
    """The same for the two rules' `gap` and `disagreement`."""
    return 360.0 * gap * group.total * correction + 2200.0 * abs(disagreement) * way
