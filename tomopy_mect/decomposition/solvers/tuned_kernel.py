"""The tuned solvers: a fitted first guess and Newton steps on a few energy nodes, in float32.

Steps are solved for in coordinates z in which the Jacobian is nearly the identity, so that float32 is
enough. The coefficients themselves stay the user's: converting them at the end would cost two digits.
A ray is vouched for only if its last step leaves a small error and it ends in a cell of coefficient
space where the nodes are known to be good enough for its flux. `tuning` prepares all of that.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Singles
from ...simd.arithmetic import (
    LN2,
    SINGLE_BIAS,
    SINGLE_ULP,
    at_least,
    at_most,
    dot,
    exp2_single,
    fill,
    poisson_deviance,
    rough_log2,
    solve,
    symmetrize,
)
from ...simd.compiling import contiguous, inlined, kernel
from ...simd.lanes import SINGLES, Vector, bits, floor, full, gather, load, matrix, prefetch, some, store, vector, where
from ..counts.beam import ABSURD_TRANSMISSION, FAINT_SHARE, LEAST_FLUX, SURELY_LIT

# The first guess leaves one or two steps. A ray that needs more than this is better served in float64.
_MOST_STEPS = 4
# How many rays ahead memory is asked for: it arrives while two groups are solved.
_AHEAD = 2 * SINGLES
# Below this transmission the products of a step would underflow float32.
_DARKEST = 1e-18
# For the first guess alone, a count of zero stands as this, to give it a logarithm.
_HALF_COUNT = 0.5
# In σ: what the last step may leave. The nodes and float32 have a budget of their own.
_STEP_ERROR = 0.004
# A Newton step leaves less than that if it is this short in σ, and so short in A·f̄ that the Hessian
# hardly changes along it. On a flat likelihood the first alone would not do.
_LAST_STEP, _LAST_TRAVEL = 0.04, 0.015


@contiguous
class Tuning(NamedTuple):
    """All that the tuned solvers know about a system."""

    ends: NDArray[np.int64]  # (M,): where each bin's nodes end
    nodes: Singles  # a row for each: log₂ weight, filter, f in z (N), its products (N²), and f (N), over ln 2
    metric: Singles  # (N, N), lower triangular: in which a step's length is measured
    bends: Singles  # for each node, the squared length of f in the dual metric
    linear: Singles  # (M, N): from log₂ transmission to the guess's variables
    cubic: Singles  # (N, terms): the guess
    to_basis: Singles  # (N, N): from a step in z to one in the coefficients
    filter_shift: Singles  # (N,): the coefficients of one unit of the per-pixel filter
    sizes: Singles  # (N,): f̄, each function's size over the spectrum
    cell_scale: Singles  # (N,): see `_cell`
    cell_layout: Singles  # cells in an octave, cells below zero, cells along an axis
    flux_limit: Singles  # for each cell, the most air counts at which the nodes will do


class Run(NamedTuple):
    """R rays, at least a group's worth. Ray r belongs to pixel (first + r) mod P."""

    counts: Singles  # (M, R)
    air: Singles  # (M, P + SINGLES), the end repeating the start
    first: int
    sino: Singles  # (N, R), out
    steps: NDArray[np.uint8]  # (1, R), out
    left_over: NDArray[np.uint8]  # (1, R), out: 1 for a ray that is not vouched for


@inlined
def _first_guess(n: int, tuning: Tuning, u: Vector, sino: Vector) -> None:
    for a in range(n):
        sino[a] = _cubic(n, tuning.cubic[a], u)


@inlined
def _cubic(n: int, coefficients: Singles, u: Vector) -> Vector:
    """By Horner's rule: one multiply-add for each term."""
    total = full(u[0], coefficients[0])
    term = 1
    for i in range(n):
        times_i = full(total, coefficients[term])
        term += 1
        for j in range(n):
            if j <= i:
                times_j = full(total, coefficients[term])
                term += 1
                for k in range(n):
                    if k <= j:
                        times_j += u[k] * coefficients[term]
                        term += 1
                times_i += u[j] * times_j
        total += u[i] * times_i
    return total


@inlined
def _transmitted(n: int, tuning: Tuning, k: int, sino: Vector, thickness: Any) -> Vector:
    """Node k's share of its bin's air signal."""
    power = tuning.nodes[k, 0] - sino[0] * tuning.nodes[k, 2 + n + n * n]
    for i in range(1, n):
        power -= sino[i] * tuning.nodes[k, 2 + n + n * n + i]
    if thickness is not None:
        power -= thickness * tuning.nodes[k, 1]
    return exp2_single(power)


@inlined
def _advance(n: int, tuning: Tuning, live: Vector, step: Vector, factor: float, sino: Vector) -> Vector:
    """Take a step in z, and return how far it went in Σ |A|·f̄."""
    travel = full(step[0], 0.0)
    for i in range(n):
        change = step[0] * tuning.to_basis[i, 0]
        for j in range(1, n):
            change += step[j] * tuning.to_basis[i, j]
        sino[i] = where(live, sino[i] + change * factor, sino[i])
        travel += abs(change) * (factor * tuning.sizes[i])
    return travel


@inlined
def _cell(tuning: Tuning, i: int, coefficient: Vector) -> Vector:
    """The cell along axis i. Cells double in size each octave away from zero."""
    per_octave = tuning.cell_layout[0]
    below = tuning.cell_layout[1]
    cells = tuning.cell_layout[2]
    distance = (
        bits(abs(coefficient) * tuning.cell_scale[i] + 1.0) * (per_octave * SINGLE_ULP) - SINGLE_BIAS * per_octave
    )
    return floor(at_most(at_least(where(coefficient < 0.0, below - distance, below + distance), 0.0), cells - 1.0))


@inlined
def _finish(n: int, tuning: Tuning, run: Run, r: int, sino: Vector, thickness: Any, steps: Vector) -> Vector:
    """Store the coefficients and the steps, and return the cell."""
    store(run.steps, 0, r, steps)
    cell = full(sino[0], 0.0)
    for i in range(n):
        coefficient = sino[i]
        cell = cell * tuning.cell_layout[2] + _cell(tuning, i, coefficient)
        if thickness is not None:
            coefficient -= thickness * tuning.filter_shift[i]
        store(run.sino, i, r, coefficient)
        prefetch(run.sino, i, r + _AHEAD)
    return cell


@inlined
def _vouch(tuning: Tuning, run: Run, r: int, cell: Vector, flux: Vector, converged: Vector) -> None:
    """Mark as left over all rays but those that converged where the nodes hold."""
    sound = converged & (flux <= gather(tuning.flux_limit, cell)) & (flux >= LEAST_FLUX)
    store(run.left_over, 0, r, where(sound, 0.0, full(flux, 1.0)))


@inlined
def _fetch_ahead(run: Run, m: int, r: int, pixel: int) -> None:
    """The processor cannot follow so many rows by itself."""
    prefetch(run.counts, m, r + _AHEAD)
    prefetch(run.air, m, pixel + _AHEAD)


@inlined
def _filter_at(filter_cm: Singles | None, pixel: int) -> Any:
    if filter_cm is None:
        return None
    return load(filter_cm, 0, pixel)


@inlined
def _next_group(r: int, pixel: int, rays: int, pixels: int) -> tuple[int, int]:
    """The next group's first ray and pixel. The last group overlaps the one before, so all are whole."""
    advance = min(SINGLES, rays - SINGLES - r)
    pixel += advance
    return r + advance, pixel if pixel < pixels else pixel % pixels


@kernel
def solve_square(bases: tuple, tuning: Tuning, run: Run, filter_cm: Singles | None) -> None:
    """As many bins as bases: the optimum is where every mean equals its count."""
    n = len(bases)
    count = run.counts.shape[1]
    pixels = run.air.shape[1] - SINGLES
    r = 0
    pixel = run.first % pixels
    zero = full(load(run.counts, 0, 0), 0.0)
    measured = vector(bases, zero)
    row = vector(bases, zero)
    jacobian = matrix(bases, zero)
    u = vector(bases, zero)
    sino = vector(bases, zero)
    step = vector(bases, zero)
    last = r, zero, zero, zero > 0.0
    for _ in range(-(-count // SINGLES)):
        thickness = _filter_at(filter_cm, pixel)
        flux = zero
        least = zero + 1.0
        for m in range(n):
            _fetch_ahead(run, m, r, pixel)
            air = load(run.air, m, pixel)
            measured[m] = load(run.counts, m, r) / air
            least = at_most(measured[m], least)
            u[m] = rough_log2(measured[m])
            flux += air
        _first_guess(n, tuning, u, sino)
        # One group late, so that the look-up overlaps with other work and nothing waits for it.
        _vouch(tuning, run, last[0], last[1], last[2], last[3])
        # A count that is NaN or infinite needs no test: it makes the error NaN.
        live = least > _DARKEST
        steps = zero
        converged = zero > 0.0
        for attempt in range(1, _MOST_STEPS + 1):
            k = 0
            curvature = zero
            for m in range(n):
                mean = zero
                bend = zero
                fill(n, row, zero)
                while k < tuning.ends[m]:
                    share = _transmitted(n, tuning, k, sino, thickness)
                    mean += share
                    bend += share * tuning.bends[k]
                    for i in range(n):
                        row[i] += share * tuning.nodes[k, 2 + i]
                    k += 1
                for i in range(n):
                    jacobian[m * n + i] = row[i]
                # 2 (a − b) / (a + b) is ln(a / b) to third order, and bounds a step from far away.
                scale = 1.0 / (mean + measured[m])
                step[m] = (mean - measured[m]) * scale * mean * (2.0 / LN2)
                curvature += (bend * scale) * (bend * scale) * load(run.counts, m, r)
            solve(n, jacobian, step)
            _advance(n, tuning, live, step, 1.0, sino)
            # What a Newton step leaves is its second-order term. By Cauchy-Schwarz, that is in σ at most
            # ln² 2 · √curvature times the step's squared length, in any metric.
            length = _squared_length(n, tuning.metric, step)
            done = live & (length * length * curvature < (_STEP_ERROR / LN2**2) ** 2)
            steps = where(done, attempt, steps)
            converged |= done
            live &= ~done
            if not some(live):
                break
        last = r, _finish(n, tuning, run, r, sino, thickness, steps), flux, converged
        r, pixel = _next_group(r, pixel, count, pixels)
    _vouch(tuning, run, last[0], last[1], last[2], last[3])


@inlined
def _squared_length(n: int, lower: Singles, step: Vector) -> Vector:
    total = full(step[0], 0.0)
    for i in range(n):
        part = step[0] * lower[i, 0]
        for j in range(1, n):
            if j <= i:
                part += step[j] * lower[i, j]
        total += part * part
    return total


@inlined
def _bin_moments(n: int, tuning: Tuning, m: int, sino: Vector, thickness: Any, first: Vector, second: Vector) -> Vector:
    """Bin m's transmission, with the sums of f and of f fᵀ (lower triangle) over what is transmitted."""
    total = full(sino[0], 0.0)
    fill(n, first, total)
    fill(n * n, second, total)
    for k in range(tuning.ends[m - 1] if m else 0, tuning.ends[m]):
        share = _transmitted(n, tuning, k, sino, thickness)
        total += share
        for i in range(n):
            first[i] += share * tuning.nodes[k, 2 + i]
            for j in range(n):
                if j <= i:
                    second[i * n + j] += share * tuning.nodes[k, 2 + n + i * n + j]
    return total


@kernel
def solve_poisson(
    bases: tuple,
    tuning: Tuning,
    run: Run,
    filter_cm: Singles | None,
    deviance: Singles,
    has_zero: NDArray[np.uint8],
    means: Singles,
) -> None:
    """More bins than bases: Newton's method on the Poisson likelihood.

    `has_zero` gets 1 where a bin counted nothing that should have, or where the others are few.
    `means` is (M, SINGLES) of scratch.
    """
    n = len(bases)
    count = run.counts.shape[1]
    pixels = run.air.shape[1] - SINGLES
    r = 0
    pixel = run.first % pixels
    bins = len(tuning.ends)
    zero = full(load(run.counts, 0, 0), 0.0)
    u = vector(bases, zero)
    sino = vector(bases, zero)
    step = vector(bases, zero)
    score = vector(bases, zero)
    first = vector(bases, zero)
    second = matrix(bases, zero)
    hessian = matrix(bases, zero)
    for _ in range(-(-count // SINGLES)):
        thickness = _filter_at(filter_cm, pixel)
        flux = zero
        live = zero <= 0.0
        fill(n, u, zero)
        for m in range(bins):
            _fetch_ahead(run, m, r, pixel)
            air = load(run.air, m, pixel)
            counts = load(run.counts, m, r)
            live &= (counts >= 0.0) & (counts < ABSURD_TRANSMISSION * air)
            flux += air
            logarithm = rough_log2(at_least(counts, _HALF_COUNT) / air)
            for i in range(n):
                u[i] += logarithm * tuning.linear[m, i]
        _first_guess(n, tuning, u, sino)
        steps = gained = zero
        converged = zero > 0.0
        for attempt in range(1, _MOST_STEPS + 1):
            fill(n, score, zero)
            fill(n * n, hessian, zero)
            for m in range(bins):
                total = _bin_moments(n, tuning, m, sino, thickness, first, second)
                mean = total * load(run.air, m, pixel)
                counts = load(run.counts, m, r)
                store(means, m, 0, where(live, mean, load(means, m, 0)))
                inverse = 1.0 / total
                excess = (mean - counts) * inverse
                for i in range(n):
                    score[i] += excess * first[i]
                    slope = first[i] * inverse * counts * inverse
                    for j in range(n):
                        if j <= i:
                            hessian[i * n + j] += slope * first[j] + excess * second[i * n + j]
            symmetrize(n, hessian)
            for i in range(n):
                step[i] = score[i]
            live &= solve(n, hessian, step)
            travel = _advance(n, tuning, live, step, 1.0 / LN2, sino)
            decrement = dot(n, score, step)
            done = live & (decrement < _LAST_STEP**2) & (travel < _LAST_TRAVEL)
            steps = where(done, attempt, steps)
            gained = where(done, decrement, gained)
            converged |= done
            live &= ~done
            if not some(live):
                break
        misfit = -gained
        empty = missing = zero > 0.0
        lit = zero
        for m in range(bins):
            counts = load(run.counts, m, r)
            mean = load(means, m, 0)
            misfit += poisson_deviance(counts, mean)
            empty |= counts <= 0.0
            missing |= (counts <= 0.0) & (mean > SURELY_LIT)
            lit += where(counts > SURELY_LIT, 1.0, where(counts > 0.0, zero + FAINT_SHARE, 0.0))
        missing |= empty & (lit < n)
        store(deviance, 0, r, at_least(misfit, 0.0))
        store(has_zero, 0, r, where(missing, zero + 1.0, 0.0))
        _vouch(tuning, run, r, _finish(n, tuning, run, r, sino, thickness, steps), flux, converged)
        r, pixel = _next_group(r, pixel, count, pixels)
