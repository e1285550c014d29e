"""The likelihood of a group of rays on energy nodes, in float32, for the general kernel."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._checks import Singles
from ...simd.arithmetic import (
    LN2,
    at_least,
    at_most,
    deviance_and_weight,
    fill,
    is_definite,
    reciprocal,
    rough_log2,
    solve_symmetric,
    sum_moments,
)
from ...simd.compiling import contiguous, inlined
from ...simd.groups import aligned
from ...simd.lanes import Vector, full, load, matrix, rough_reciprocal, rows, vector, where
from ..counts.beam import ABSURD_TRANSMISSION, FAINT_SHARE, SURELY_LIT
from ..status import Status
from .anchor import CHANCE, HALF_COUNT
from .lanewise import Run, Thickness, Tuning, fetch_ahead, transmit

ROUGH, FINE = 0, 1
# The rows of a bin's scratch. From the last on, there are N slopes and then the lower triangle of N² second moments.
COUNTS, AIR, MEAN, SLOPES = range(4)

# A valley is steep if the Hessian is at least this share of its expected value, in every direction.
_STEEP = 0.7

_ZERO, _NEGATIVE = float(Status.ZERO_COUNT), float(Status.NEGATIVE_COUNT)

# The likelihood's score, the lower triangle of its Fisher matrix, and room for a step.
Equations: TypeAlias = tuple[Vector, Vector, Vector]


@contiguous
class Scratch(NamedTuple):
    bins: Singles  # (M, rows, width)
    shares: Singles  # (nodes, width)


def make_scratch(tuning: Tuning, width: int) -> Scratch:
    bins, bases = tuning.starts.shape[1] - 1, len(tuning.guess)
    return Scratch(aligned((bins, SLOPES + bases + bases**2), width), aligned((len(tuning.nodes),), width))


@inlined
def kept(work: Singles, m: int) -> Vector:
    """Bin m's `COUNTS` and `AIR`, and after a whole evaluation or `add_scoring` its `MEAN`."""
    return rows(work[m], 0)


@inlined
def kept_moments(n: int, work: Singles, m: int) -> tuple[Vector, Vector]:
    """Its slopes and second moments, after a whole evaluation."""
    return rows(work[m], SLOPES), rows(work[m], SLOPES + n)


@inlined
def read(n: int, linear: Singles, run: Run, lit_air: Singles, r: int, pixel: int, work: Singles, u: Vector) -> Any:
    """Keep each bin's counts and air, which are zero if it is left out, and sum up the guess's variables.

    Returns the sum of the counts, the −ln transmission behind the filter, the lit bins and those in use.
    """
    total = lit_flux = lit = bins = zero = full(load(run.counts, 0, r), 0.0)
    fill(n, u, zero)
    for m in range(len(work)):
        fetch_ahead(run, m, r, pixel)
        counts = load(run.counts, m, r)
        air = load(run.air, m, pixel)
        used = (counts <= ABSURD_TRANSMISSION * air) & (counts > -np.inf) & (air > 0.0)
        counts = where(used, at_least(counts, 0.0), 0.0)
        logarithm = rough_log2((counts + HALF_COUNT) * rough_reciprocal(air))
        for i in range(n):
            u[i] += logarithm * linear[m, i]
        own = kept(work, m)
        own[COUNTS], own[AIR] = counts, where(used, air, 0.0)
        total += counts
        lit_flux += where(used, load(lit_air, m, pixel), 0.0)
        lit += at_most(counts, 1.0)
        bins = where(used, bins + 1.0, bins)
    return total, LN2 * rough_log2((lit_flux + HALF_COUNT) * reciprocal(total + HALF_COUNT)), lit, bins


@inlined
def add_counts(work: Singles, extra: Vector) -> None:
    """To each bin that is in use."""
    for m in range(len(work)):
        own = kept(work, m)
        own[COUNTS] += where(own[AIR] > 0.0, extra, 0.0)


@inlined
def moments(
    n: int, tuning: Tuning, rule: int, whole: bool, m: int, shares: Singles, first: Vector, second: Vector
) -> Vector:
    """Bin m's transmission, with the means of f and of f fᵀ over what is transmitted, as `sum_moments` has them."""
    span = tuning.starts[rule, m], tuning.starts[rule, m + 1]
    total = sum_moments(n, whole, shares, None, span, tuning.nodes, 2 + n, first, second)
    inverse = reciprocal(total) if whole else rough_reciprocal(total)
    for i in range(n):
        first[i] *= inverse
    for i in range(n * n):
        second[i] *= inverse
    return total


@inlined
def accumulate(n: int, slopes: Vector, excess: Vector, weight: Vector, score: Vector, fisher: Vector) -> None:
    """Add one bin's part of the score, and of the lower triangle of a Fisher matrix."""
    for i in range(n):
        score[i] += excess * slopes[i]
        for j in range(n):
            if j <= i:
                fisher[i * n + j] += weight * slopes[i] * slopes[j]


@inlined
def weight_of(counts: Vector, mean: Vector) -> Vector:
    return at_least(mean, 0.5 * counts - CHANCE)


@inlined
def _add_bin(n: int, counts: Vector, mean: Vector, slopes: Vector, equations: Equations) -> Vector:
    """Returns its part of χ²."""
    excess = mean - counts
    accumulate(n, slopes, excess, weight_of(counts, mean), equations[0], equations[1])
    return excess * excess * rough_reciprocal(counts + 1.0)


@inlined
def evaluate_roughly(
    bases: tuple, tuning: Tuning, sino: Vector, thickness: Thickness, scratch: Scratch, equations: Equations
) -> tuple[Vector, Vector]:
    """The likelihood's score and Fisher matrix, on the rough nodes.

    Returns what the Hessian has more than that matrix in the weakest direction, where it matters most, and χ².
    """
    n = len(bases)
    bend = misfit = full(sino[0], 0.0)
    slopes, second = vector(bases, bend), matrix(bases, bend)
    fill(n, equations[0], bend)
    fill(n * n, equations[1], bend)
    transmit(n, tuning, ROUGH, False, sino, thickness, scratch.shares)
    for m in range(len(scratch.bins)):
        own = kept(scratch.bins, m)
        mean = moments(n, tuning, ROUGH, False, m, scratch.shares, slopes, second) * own[AIR]
        misfit += _add_bin(n, own[COUNTS], mean, slopes, equations)
        bend += (mean - own[COUNTS]) * (second[n * n - 1] - slopes[n - 1] * slopes[n - 1])
    return bend, misfit


@inlined
def evaluate(
    bases: tuple, tuning: Tuning, rule: int, sino: Vector, thickness: Thickness, scratch: Scratch, equations: Equations
) -> Vector:
    """The same on either rule, and whole: it keeps each bin's mean and moments. Returns χ²."""
    transmit(len(bases), tuning, rule, rule == ROUGH, sino, thickness, scratch.shares)
    return sum_up(bases, tuning, rule, scratch, equations)


@inlined
def sum_up(bases: tuple, tuning: Tuning, rule: int, scratch: Scratch, equations: Equations) -> Vector:
    """A whole evaluation, from what `transmit` has left."""
    n = len(bases)
    work = scratch.bins
    misfit = full(kept(work, 0)[COUNTS], 0.0)
    slopes, second = vector(bases, misfit), matrix(bases, misfit)
    for m in range(len(work)):
        own, (kept_slopes, kept_second) = kept(work, m), kept_moments(n, work, m)
        own[MEAN] = moments(n, tuning, rule, True, m, scratch.shares, slopes, second) * own[AIR]
        for i in range(n):
            kept_slopes[i] = slopes[i]
            for j in range(n):
                if j <= i:
                    kept_second[i * n + j] = second[i * n + j]
    # In a loop of their own, the equations do not crowd the moments out of the registers.
    fill(n, equations[0], misfit)
    fill(n * n, equations[1], misfit)
    for m in range(len(work)):
        misfit += _add_bin(n, kept(work, m)[COUNTS], kept(work, m)[MEAN], kept_moments(n, work, m)[0], equations)
    return misfit


@inlined
def add_bends(n: int, work: Singles, hessian: Vector) -> None:
    """After a whole evaluation: add what the Hessian has more than the Fisher matrix."""
    for m in range(len(work)):
        own, (slopes, second) = kept(work, m), kept_moments(n, work, m)
        excess, less = own[MEAN] - own[COUNTS], own[COUNTS] - weight_of(own[COUNTS], own[MEAN])
        for i in range(n):
            for j in range(n):
                if j <= i:
                    hessian[i * n + j] += excess * second[i * n + j] + less * slopes[i] * slopes[j]


@inlined
def newton_step(bases: tuple, work: Singles, prior: Vector, equations: Equations) -> tuple[Vector, Vector]:
    """After a whole evaluation: turn the step, which holds the prior's score, into Newton's with the whole Hessian.

    Returns what it gains, which is NaN if no optimum is near, and whether the valley is about as steep as expected.
    """
    n = len(bases)
    score, fisher, step = equations
    total, hessian = vector(bases, step[0]), matrix(bases, step[0])
    for i in range(n):
        total[i] = score[i] + step[i]
    for i in range(n * n):
        hessian[i] = fisher[i] + prior[i]
    add_bends(n, work, hessian)
    gain = solve_symmetric(bases, hessian, total, step)
    for i in range(n * n):
        hessian[i] -= _STEEP * (fisher[i] + prior[i])
    return gain, is_definite(bases, hessian)


@inlined
def add_scoring(
    bases: tuple, tuning: Tuning, in_z: bool, work: Singles, shares: Singles, score: Vector, weighted: Vector
) -> Vector:
    """After `transmit` on the rough nodes: add the score and the safeguarded solver's matrix. Returns the deviance.

    The slopes are by the coefficients themselves, unless they are wanted `in_z`.
    """
    n = len(bases)
    misfit = full(score[0], 0.0)
    slopes, unused = vector(bases, misfit), matrix(bases, misfit)
    for m in range(len(work)):
        span = tuning.starts[ROUGH, m], tuning.starts[ROUGH, m + 1]
        passed = sum_moments(n, False, shares, None, span, tuning.nodes, 2 + n if in_z else 2, slopes, unused)
        inverse = reciprocal(passed) if in_z else LN2 * reciprocal(passed)
        kept(work, m)[MEAN] = passed * kept(work, m)[AIR]
        for i in range(n):
            rows(work[m], SLOPES)[i] = slopes[i] * inverse
    # In a loop of their own, the bins' long chains of divisions overlap.
    for m in range(len(work)):
        own = kept(work, m)
        part, weight = deviance_and_weight(own[COUNTS], own[MEAN])
        accumulate(n, rows(work[m], SLOPES), own[MEAN] - own[COUNTS], weight, score, weighted)
        misfit += part
    return misfit


@inlined
def scoring_step(
    bases: tuple, tuning: Tuning, work: Singles, shares: Singles, prior: Vector, step: Vector
) -> tuple[Vector, Vector]:
    """After `transmit` on the rough nodes: turn the prior's score into the safeguarded solver's step.

    Returns its gain, and the deviance before it.
    """
    n = len(bases)
    total, weighted = vector(bases, step[0]), matrix(bases, step[0])
    for i in range(n):
        total[i] = step[i]
    for i in range(n * n):
        weighted[i] = prior[i]
    misfit = add_scoring(bases, tuning, True, work, shares, total, weighted)
    return solve_symmetric(bases, weighted, total, step), misfit


@inlined
def least_count(work: Singles) -> Vector:
    least = kept(work, 0)[COUNTS]
    for m in range(1, len(work)):
        least = at_most(kept(work, m)[COUNTS], least)
    return least


@inlined
def deviance(work: Singles) -> Vector:
    total = full(kept(work, 0)[MEAN], 0.0)
    for m in range(len(work)):
        total += deviance_and_weight(kept(work, m)[COUNTS], kept(work, m)[MEAN])[0]
    return total


@inlined
def empty_bins(n: int, run: Run, r: int, work: Singles, starved: Vector) -> Vector:
    """The flags of zero and negative counts. An absorbed bin is rightly empty, if enough others are lit."""
    lit = zero = full(kept(work, 0)[MEAN], 0.0)
    for m in range(len(work)):
        counts = kept(work, m)[COUNTS]
        lit += where(counts > SURELY_LIT, 1.0, where(counts > 0.0, zero + FAINT_SHARE, 0.0))
    starved |= lit < n
    nothing = negative = zero > 0.0
    for m in range(len(work)):
        counts = load(run.counts, m, r)
        matters = (kept(work, m)[AIR] > 0.0) & (starved | (kept(work, m)[MEAN] - counts > SURELY_LIT))
        nothing |= matters & (counts <= 0.0) & (counts >= 0.0)
        negative |= matters & (counts < 0.0)
    return empty_flags(nothing, negative, zero)


@inlined
def empty_flags(nothing: Vector, negative: Vector, zero: Vector) -> Vector:
    return where(nothing, zero + _ZERO, 0.0) + where(negative, zero + _NEGATIVE, 0.0)
