"""Exact ML for as many bins as bases, in float32: the shortest way for bright rays through light matter.

The optimum is where every mean equals its count. A ray is vouched for if its last Newton step leaves a small error,
and it ends within the limits for which the nodes were chosen.
"""

from ..._checks import Singles
from ...simd.arithmetic import at_most, fill, rough_log2, solve
from ...simd.compiling import kernel
from ...simd.lanes import full, load, matrix, rough_reciprocal, rows, some, vector, where
from .lanewise import (
    Run,
    Tuning,
    advance,
    fetch_ahead,
    filter_at,
    finish,
    first_group,
    first_guess,
    next_group,
    squared_length,
    transmit,
    within_limits,
)

# The first guess leaves one or two steps. A ray that needs more is better served by the general kernel.
_MOST_STEPS = 3
# Below this transmission the products of a step would underflow float32.
_DARKEST = 1e-18
# In σ: what the last step may leave. The nodes and float32 have a budget of their own.
_STEP_ERROR = 0.005


@kernel
def solve_square(
    bases: tuple, tuning: Tuning, bends: Singles, most_flux: float, run: Run, filter_cm: Singles | None, shares: Singles
) -> None:
    """`bends` bounds the square of each bin's second-order term, for a step of unit length."""
    n = len(bases)
    r, pixel, groups = first_group(run)
    zero = full(load(run.counts, 0, 0), 0.0)
    measured = vector(bases, zero)
    row = vector(bases, zero)
    jacobian = matrix(bases, zero)
    u = vector(bases, zero)
    sino = vector(bases, zero)
    step = vector(bases, zero)
    for _ in range(groups):
        thickness = filter_at(filter_cm, pixel, zero)
        flux = curvature = steps = zero
        least = zero + 1.0
        for m in range(n):
            fetch_ahead(run, m, r, pixel)
            counts = load(run.counts, m, r)
            air = load(run.air, m, pixel)
            measured[m] = counts / air
            least = at_most(measured[m], least)
            u[m] = rough_log2(measured[m])
            flux += air
            curvature += counts * bends[m]
        first_guess(n, tuning, u, sino)
        # A count that is NaN or infinite needs no test: it makes the error NaN.
        live = (least > _DARKEST) & (flux <= most_flux)
        converged = zero > 0.0
        for attempt in range(1, _MOST_STEPS + 1):
            transmit(n, tuning, 0, False, sino, thickness, shares)
            for m in range(n):
                mean = zero
                fill(n, row, zero)
                for k in range(tuning.starts[0, m], tuning.starts[0, m + 1]):
                    share = rows(shares, 0)[k]
                    mean += share
                    for i in range(n):
                        row[i] += share * tuning.nodes[k, 2 + n + i]
                for i in range(n):
                    jacobian[m * n + i] = row[i]
                # 2 (a − b) / (a + b) is ln(a / b) to third order, and bounds a step from far away.
                step[m] = (mean - measured[m]) * rough_reciprocal(mean + measured[m]) * (mean + mean)
            # As the beam hardens, a pivot can pass through zero.
            live &= solve(n, jacobian, step)
            advance(n, tuning, live, step, sino)
            length = squared_length(n, tuning, step)
            done = live & (length * length * curvature < _STEP_ERROR**2)
            steps = where(done, attempt, steps)
            converged |= done
            live &= ~done
            if not some(live):
                break
        finish(n, tuning, run, r, sino, thickness, steps, converged & within_limits(n, tuning, sino))
        r, pixel = next_group(run, r, pixel)
