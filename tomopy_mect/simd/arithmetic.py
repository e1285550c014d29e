"""Elementary functions and small linear algebra on `Lanes`. Matrices are row-major stacks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .compiling import inlined
from .lanes import (
    Vector,
    add_to_exponent,
    bits,
    exponent,
    fraction,
    full,
    mantissa,
    matrix,
    rough_inverse_root,
    rough_reciprocal,
    some,
    times_octaves,
    where,
)

LN2 = float(np.log(2))
# A float32's bits, read as an integer, are (its exponent + SINGLE_BIAS + its fraction) / SINGLE_ULP.
SINGLE_ULP = 2.0**-23
SINGLE_BIAS = 127.0
# Added to a small float64, this rounds it, and leaves the whole number in the lowest bits.
_ROUND_DOUBLE = 1.5 * 2.0**52
# From this power of 2 on, a product with any small factor is still a normal float32.
_LEAST_SINGLE_POWER = -100.0
# The greatest power of 2 whose square is a float64.
_MOST_DOUBLE_POWER = 400.0
# Stands in for zero in a quotient or a logarithm, in either precision.
_TINY = 1e-30
# How far from zero `_ATANH_TAIL` is used.
_SERIES_REACH = 0.17


def _approximation(function: Callable[..., Any], degree: int, low: float, high: float) -> tuple[float, ...]:
    """A near-minimax polynomial, highest power first."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=(low, high))
    return tuple(map(float, series.convert(kind=np.polynomial.Polynomial).coef[::-1]))


_EXP2_SINGLE = _approximation(np.exp2, 5, 0.0, 1.0)  # to 1e-7
_EXP2_DOUBLE = _approximation(np.exp2, 8, -0.5, 0.5)  # to 1e-12
_LOG2_ROUGH = _approximation(lambda m: np.log2(m) - m - (SINGLE_BIAS - 1), 5, 1.0, 2.0)  # to 3e-5
_ATANH_TAIL = tuple(1 / n for n in range(13, 1, -2))  # (atanh x − x) / x³ in x², to 1e-11 for |x| < 0.18


@inlined
def at_least(x: Vector, low: Vector) -> Vector:
    """The larger, and `low` for NaN."""
    return where(x > low, x, low)


@inlined
def at_most(x: Vector, high: Vector) -> Vector:
    """The smaller, and `high` for NaN."""
    return where(x < high, x, high)


@inlined
def _horner(x: Vector, coefficients: tuple[float, ...]) -> Vector:
    value = full(x, coefficients[0])
    for i in range(1, len(coefficients)):
        value = value * x + coefficients[i]
    return value


@inlined
def exp2_single(x: Vector) -> Vector:
    """2ˣ in float32, and next to nothing where that would underflow. Meaningless beyond x = 126."""
    x = at_least(x, _LEAST_SINGLE_POWER)
    return times_octaves(_horner(fraction(x), _EXP2_SINGLE), x)


@inlined
def exp2_double(x: Vector) -> Vector:
    """2ˣ in float64, held within a range where its square is finite."""
    x = at_most(at_least(x, -_MOST_DOUBLE_POWER), _MOST_DOUBLE_POWER)
    rounded = x + _ROUND_DOUBLE
    return add_to_exponent(_horner(x - (rounded - _ROUND_DOUBLE), _EXP2_DOUBLE), rounded)


@inlined
def reciprocal(x: Vector) -> Vector:
    """1 / x to float32's rounding, by one Newton step, which is quicker than a division. x is finite, and not zero."""
    rough = rough_reciprocal(x)
    return rough + rough * (1.0 - x * rough)


@inlined
def inverse_root(x: Vector) -> Vector:
    """The same for 1 / √x."""
    rough = rough_inverse_root(x)
    return rough + 0.5 * rough * (1.0 - x * rough * rough)


@inlined
def rough_log2(x: Vector) -> Vector:
    """log₂ x in float32: its bits are the logarithm but for a bow within each octave."""
    return bits(x) * SINGLE_ULP + _horner(mantissa(x), _LOG2_ROUGH)


@inlined
def log(x: Vector) -> Vector:
    centred = mantissa(x * 2.0**0.5) * 2.0**-0.5
    s = (centred - 1.0) / (centred + 1.0)
    return exponent(x * 2.0**0.5) * LN2 + 2.0 * s * (1.0 + s * s * _horner(s * s, _ATANH_TAIL))


@inlined
def poisson_deviance(count: Vector, mean: Vector) -> Vector:
    """2 (g ln(g/I) − (g − I)), without the cancellation where g is near I."""
    excess = count - mean
    s = excess / at_least(count + mean, _TINY)
    near = excess * s + 2.0 * count * s * s * s * _horner(s * s, _ATANH_TAIL)
    if some(~(abs(s) < _SERIES_REACH)):
        near = where(abs(s) < _SERIES_REACH, near, count * log(at_least(count / mean, _TINY)) - excess)
    return 2.0 * near


@inlined
def fill(n: int, values: Vector, value: Vector) -> None:
    for i in range(n):
        values[i] = value


@inlined
def dot(n: int, a: Vector, b: Vector) -> Vector:
    total = a[0] * b[0]
    for i in range(1, n):
        total += a[i] * b[i]
    return total


@inlined
def symmetrize(n: int, matrix: Vector) -> None:
    """Copy the lower triangle to the upper."""
    for i in range(n):
        for j in range(n):
            if j < i:
                matrix[j * n + i] = matrix[i * n + j]


@inlined
def solve(n: int, matrix: Vector, x: Vector) -> None:
    """Gaussian elimination without pivoting: `x` is the right-hand side and becomes the solution.

    It is good to 1e-4, in float32, and leaves the pivots on the diagonal of `matrix`.
    The inner loops run over all n and test the index, since LLVM unrolls only constant bounds early.
    """
    for k in range(n):
        inverse = rough_reciprocal(matrix[k * n + k])
        x[k] *= inverse
        for j in range(n):
            if j > k:
                matrix[k * n + j] *= inverse
        for i in range(n):
            if i > k:
                x[i] -= matrix[i * n + k] * x[k]
                for j in range(n):
                    if j > k:
                        matrix[i * n + j] -= matrix[i * n + k] * matrix[k * n + j]
    for k in range(n):
        for j in range(n):
            if j > n - 1 - k:
                x[n - 1 - k] -= matrix[(n - 1 - k) * n + j] * x[j]


@inlined
def solve_symmetric(size: tuple, lower: Vector, right: Vector, x: Vector) -> Vector:
    """Solve M x = `right` by L D Lᵀ, from M's lower triangle. Returns xᵀ M x, and NaN unless M is definite."""
    n = len(size)
    work = matrix(size, right[0])
    for i in range(n):
        x[i] = right[i]
        for j in range(n):
            if j <= i:
                work[i * n + j] = lower[i * n + j]
    total = full(right[0], 0.0)
    for k in range(n):
        inverse = 1.0 / work[k * n + k]
        total += where(inverse > 0.0, x[k] * x[k] * inverse, np.nan)
        for i in range(n):
            if i > k:
                work[k * n + i] = work[i * n + k] * inverse
                x[i] -= work[k * n + i] * x[k]
                for j in range(n):
                    if k < j <= i:
                        work[i * n + j] -= work[k * n + i] * work[j * n + k]
        x[k] *= inverse
    for k in range(n):
        for j in range(n):
            if j > n - 1 - k:
                x[n - 1 - k] -= work[(n - 1 - k) * n + j] * x[j]
    return total


@inlined
def invert(n: int, lower: Vector, inverse: Vector) -> Vector:
    """The whole inverse of a symmetric matrix, from its lower triangle, by sweeps. Returns whether it is definite."""
    for i in range(n * n):
        inverse[i] = lower[max(i // n, i % n) * n + min(i // n, i % n)]
    positive = lower[0] > 0.0
    for k in range(n):
        positive &= inverse[k * n + k] > 0.0
        pivot = 1.0 / inverse[k * n + k]
        for i in range(n):
            for j in range(n):
                if k != j <= i != k:
                    inverse[i * n + j] -= inverse[i * n + k] * pivot * inverse[j * n + k]
                    inverse[j * n + i] = inverse[i * n + j]
        for i in range(n):
            inverse[k * n + i] = inverse[i * n + k] = inverse[i * n + k] * pivot
        inverse[k * n + k] = -pivot
    for i in range(n * n):
        inverse[i] = -inverse[i]
    return positive


@inlined
def multiply(n: int, matrix: Vector, x: Vector, product: Vector) -> None:
    for i in range(n):
        product[i] = matrix[i * n] * x[0]
        for j in range(1, n):
            product[i] += matrix[i * n + j] * x[j]


@inlined
def quadratic(n: int, lower: Vector, x: Vector) -> Vector:
    """xᵀ M x, from the lower triangle of a symmetric M."""
    total = full(x[0], 0.0)
    for i in range(n):
        half = lower[i * n + i] * x[i] * 0.5
        for j in range(n):
            if j < i:
                half += lower[i * n + j] * x[j]
        total += half * x[i]
    return total + total
