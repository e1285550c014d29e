"""Steps of coefficients that have lower bounds, in float32.

Each has so much `room` to fall, and is `held` (1 or 0) if its step ends on the bound. Matrices are lower triangles.
"""

from ...simd.arithmetic import at_least, solve_symmetric
from ...simd.compiling import inlined
from ...simd.lanes import Vector, full, matrix, some, vector, where

# A matrix is uncertain by this share of its diagonal.
ROUNDING = 1e-6


@inlined
def held_step(bases: tuple, curvature: Vector, score: Vector, room: Vector, held: Vector, step: Vector) -> Vector:
    """The best step of the free coefficients. Returns whether the curvature is definite among them."""
    n = len(bases)
    free, right = matrix(bases, score[0]), vector(bases, score[0])
    for i in range(n):
        right[i] = score[i]
        for j in range(n):
            right[i] += curvature[max(i, j) * n + min(i, j)] * held[j] * room[j]
            if j <= i:
                free[i * n + j] = where(held[i] + held[j] > 0.0, 1.0 if i == j else 0.0, curvature[i * n + j])
        right[i] = where(held[i] > 0.0, -room[i], right[i])
    return solve_symmetric(bases, free, right, step) >= 0.0


@inlined
def bounded_step(
    bases: tuple, curvature: Vector, score: Vector, room: Vector, live: Vector, held: Vector, step: Vector
) -> Vector:
    """The best step within the bounds, by block pivoting. Returns whether it is found.

    It adds to the diagonal of `curvature` what rounding may have taken.
    """
    n = len(bases)
    zero = full(score[0], 0.0)
    found = live
    for i in range(n):
        curvature[i * n + i] *= 1.0 + ROUNDING
        held[i] = where(room[i] <= 0.0, zero + 1.0, 0.0)
    for _ in range(2 * n):
        found = held_step(bases, curvature, score, room, held, step)
        changes = zero
        for i in range(n):
            force = score[i]
            for j in range(n):
                force -= curvature[max(i, j) * n + min(i, j)] * step[j]
            sinks = where(where(held[i] > 0.0, force, step[i] + room[i]) < 0.0, zero + 1.0, 0.0)
            changes += abs(sinks - held[i])
            held[i] = sinks
        found &= changes <= 0.0
        if not some(live & (changes > 0.0)):
            break
    for i in range(n):
        step[i] = at_least(step[i], -room[i])
    return found
