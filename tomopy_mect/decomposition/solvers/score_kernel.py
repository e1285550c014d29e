"""The likelihood's gradient and Fisher matrix at given coefficients, in float32."""

from typing import NamedTuple

import numpy as np

from ..._checks import Singles
from ...simd.arithmetic import LN2, at_most, exp2_single, fill
from ...simd.compiling import inlined, kernel
from ...simd.lanes import SINGLES, Vector, full, load, matrix, some, sqrt, store, vector
from .lanewise import MOST_POWER, Thickness, Tuning, filter_at, node_power, resume
from .likelihood_lanes import ROUGH, accumulate

# Counts beyond so many σ and this share above their mean are a zinger's, and pull no harder.
_MOST_SIGMAS, _MOST_SHARE = 6.0, 0.2


class Counted(NamedTuple):
    """R rays, in whole groups. A bin that is left out has neither counts nor air."""

    counts: Singles  # (M, R)
    air: Singles  # (M, R)


@inlined
def _transmit(n: int, tuning: Tuning, m: int, sino: Vector, thickness: Thickness, slopes: Vector) -> Vector:
    """Bin m's transmission, and the slopes of its −log."""
    total = full(sino[0], 0.0)
    fill(n, slopes, total)
    for k in range(tuning.starts[ROUGH, m], tuning.starts[ROUGH, m + 1]):
        share = exp2_single(at_most(node_power(n, tuning, k, sino, thickness), MOST_POWER))
        total += share
        for i in range(n):
            slopes[i] += share * tuning.nodes[k, 2 + i]
    inverse = np.float32(LN2) / total
    for i in range(n):
        slopes[i] *= inverse
    return total


@kernel
def score_rays(
    bases: tuple, tuning: Tuning, rays: Counted, filter_cm: Singles | None, at: Singles, out: Singles
) -> None:
    """At coefficients `(N, R)`. `out` takes the gradient of −ln L.

    If it has the rows, they take the mean counts of all bins together, and then the Fisher matrix.
    """
    n = len(bases)
    for r in range(0, at.shape[1], SINGLES):
        zero = full(load(at, 0, r), 0.0)
        sino, slopes, gradient, fisher = (
            vector(bases, zero),
            vector(bases, zero),
            vector(bases, zero),
            matrix(bases, zero),
        )
        thickness = filter_at(filter_cm, r, zero)
        resume(n, tuning, at, r, thickness, sino)
        fill(n, gradient, zero)
        fill(n * n, fisher, zero)
        total = zero
        for m in range(len(rays.air)):
            air = load(rays.air, m, r)
            if some(air > 0.0):
                mean = air * _transmit(n, tuning, m, sino, thickness, slopes)
                total += mean
                excess = at_most(load(rays.counts, m, r) - mean, _MOST_SIGMAS * sqrt(mean + 1.0) + _MOST_SHARE * mean)
                accumulate(n, slopes, excess, mean, gradient, fisher)
        for i in range(n):
            store(out, i, r, gradient[i])
        if len(out) > n:
            store(out, n, r, total)
            for i in range(n * n):
                store(out, n + 1 + i, r, fisher[max(i // n, i % n) * n + min(i // n, i % n)])
