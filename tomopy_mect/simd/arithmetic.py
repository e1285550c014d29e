"""Elementary functions and small linear algebra on `Lanes`. Matrices are row-major stacks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compiling import inlined
from .lanes import (
    MOST_SUMS,
    WIDE,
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
    rows,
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
# A pivot is small if the rest of its row is so many times as large.
_MOST_GROWTH = 100.0
# How far from zero `_ATANH_TAIL` is used.
_SERIES_REACH = 0.17


def approximation(function: Callable[..., Any], degree: int, low: float, high: float) -> tuple[float, ...]:
    """A near-minimax polynomial, highest power first."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=(low, high))
    return tuple(map(float, series.convert(kind=np.polynomial.Polynomial).coef[::-1]))


_EXP2_SINGLE = approximation(np.exp2, 5, 0.0, 1.0)  # to 1e-7
_EXP2_DOUBLE = approximation(np.exp2, 8, -0.5, 0.5)  # to 1e-12
_LOG2_ROUGH = approximation(lambda m: np.log2(m) - m - (SINGLE_BIAS - 1), 5, 1.0, 2.0)  # to 3e-5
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
    """1 / x to float32's rounding, which only wide registers need a Newton step for. x is finite, and not zero."""
    rough = rough_reciprocal(x)
    return rough + rough * (1.0 - x * rough) if WIDE else rough


@inlined
def inverse_root(x: Vector) -> Vector:
    """The same for 1 / √x."""
    rough = rough_inverse_root(x)
    return rough * (1.5 - 0.5 * x * rough * rough) if WIDE else rough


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
def deviance_and_weight(count: Vector, mean: Vector) -> tuple[Vector, Vector]:
    """2 (g ln(g/I) − (g − I)), and (g − I) / ln(g/I). Neither cancels where g is near I.

    The second tends to Fisher's weight. From far away it turns a scoring step into Newton's on −log. For no count,
    that step aims at a mean of 1, or of I / e if that is less.
    """
    excess = count - mean
    s = excess / at_least(count + mean, _TINY)
    tail = s * s * _horner(s * s, _ATANH_TAIL)
    half, weight = s * (excess + 2.0 * count * tail), (count + mean) / (2.0 + 2.0 * tail)
    near = abs(s) < _SERIES_REACH
    if some(~near):
        aim = where(count > 0.0, count, at_most(mean * (1.0 / np.e), 1.0))
        distance = log(at_least(aim / mean, _TINY))
        half = where(near, half, count * distance - excess)
        weight = where(near, weight, excess / distance)
    return 2.0 * half, weight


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
def sum_moments(
    n: int,
    whole: bool,
    shares: NDArray[Any],
    weights: NDArray[Any] | None,
    span: tuple[int, int],
    table: NDArray[Any],
    column: int,
    first: Vector,
    second: Vector,
) -> Vector:
    """The sums of w, w f and w f fᵀ over a `span` of rows, where w is a row of `shares`, times its weight if any.

    Each row of `table` has f and f fᵀ from `column` on. The last sum is a lower triangle, of which only the last entry
    is filled unless it is wanted `whole`. If there are more sums than registers, they take turns.
    """
    total = full(rows(shares, 0)[0], 0.0)
    fill(n, first, total)
    fill(n * n, second, total)
    sums = (n + 1) * (n + 2) // 2
    turns = min(-(-sums // MOST_SUMS), n) if whole else 1
    for turn in range(turns):
        for k in range(*span):
            share = rows(shares, 0)[k] if weights is None else rows(shares, 0)[k] * weights[k]
            if turn == 0:
                total += share
            for i in range(n):
                if turn == 0:
                    first[i] += share * table[k, column + i]
                for j in range(n):
                    if j <= i and (whole or j == n - 1) and turn == (1 + n + i * (i + 1) // 2 + j) * turns // sums:
                        second[i * n + j] += share * table[k, column + n + i * n + j]
    return total


@inlined
def symmetrize(n: int, matrix: Vector) -> None:
    """Copy the lower triangle to the upper."""
    for i in range(n):
        for j in range(n):
            if j < i:
                matrix[j * n + i] = matrix[i * n + j]


@inlined
def solve(n: int, matrix: Vector, x: Vector) -> Vector:
    """Gaussian elimination without pivoting: `x` is the right-hand side and becomes the solution. It spoils `matrix`.

    Returns whether no pivot was small for its row. With none below the rest of its row, it is good to 1e-4 in float32.
    The inner loops run over all n and test the index, since LLVM unrolls only constant bounds early.
    """
    growth = full(x[0], 0.0)
    for k in range(n):
        inverse = rough_reciprocal(matrix[k * n + k])
        x[k] *= inverse
        for j in range(n):
            if j > k:
                matrix[k * n + j] *= inverse
                growth += matrix[k * n + j] * matrix[k * n + j]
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
    return growth < _MOST_GROWTH**2


@inlined
def determinant(n: int, matrix: Vector) -> Vector:
    """By elimination without pivoting, which spoils `matrix`. It divides exactly, since a pivot may be small."""
    product = full(matrix[0], 1.0)
    for k in range(n):
        product *= matrix[k * n + k]
        for i in range(n):
            if i > k:
                share = matrix[i * n + k] / matrix[k * n + k]
                for j in range(n):
                    matrix[i * n + j] -= share * matrix[k * n + j]
    return product


@inlined
def _factor(n: int, lower: Vector, rough: bool, factors: Vector) -> Vector:
    """M = L D Lᵀ from M's lower triangle, as Lᵀ above the diagonal and 1 / D on it. Returns whether M is definite.

    If `rough`, it is sooner done, and M's diagonal is taken for up to 6e-5 more or less.
    """
    for i in range(n * n):
        factors[i] = lower[i]
    definite = lower[0] > 0.0
    for k in range(n):
        pivot = factors[k * n + k]
        inverse = factors[k * n + k] = rough_reciprocal(pivot) if rough else 1.0 / pivot
        definite &= inverse > 0.0
        for i in range(n):
            if i > k:
                factors[k * n + i] = factors[i * n + k] * inverse
                for j in range(n):
                    if k < j <= i:
                        factors[i * n + j] -= factors[k * n + i] * factors[j * n + k]
    return definite


@inlined
def is_definite(size: tuple, lower: Vector) -> Vector:
    return _factor(len(size), lower, True, matrix(size, lower[0]))


@inlined
def solve_symmetric(size: tuple, lower: Vector, right: Vector, x: Vector, rough: bool = False) -> Vector:
    """Solve M x = `right`, from M's lower triangle. Returns xᵀ M x, and NaN unless M is definite."""
    n = len(size)
    factors = matrix(size, right[0])
    definite = _factor(n, lower, rough, factors)
    for i in range(n):
        x[i] = right[i]
    total = full(right[0], 0.0)
    for k in range(n):
        for i in range(n):
            if i > k:
                x[i] -= factors[k * n + i] * x[k]
        scaled = x[k] * factors[k * n + k]
        total += x[k] * scaled
        x[k] = scaled
    for k in range(n):
        for j in range(n):
            if j < k:
                x[n - 1 - k] -= factors[(n - 1 - k) * n + n - 1 - j] * x[n - 1 - j]
    return where(definite, total, np.nan)


@inlined
def invert(size: tuple, lower: Vector, inverse: Vector) -> Vector:
    """The whole inverse of a symmetric matrix, from its lower triangle. Returns whether it is definite."""
    n = len(size)
    factors = matrix(size, lower[0])
    definite = _factor(n, lower, False, factors)
    # From the last row up, by Lᵀ M⁻¹ = D⁻¹ L⁻¹, of which the upper triangle is known (Takahashi).
    for back in range(n * n):
        i, j = divmod(n * n - 1 - back, n)
        if j >= i:
            entry = factors[i * n + i] if j == i else full(lower[0], -0.0)
            for k in range(n):
                if k > i:
                    entry -= factors[i * n + k] * inverse[k * n + j]
            inverse[i * n + j] = inverse[j * n + i] = entry
    return definite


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
        row = lower[i * n + i] * x[i]
        for j in range(n):
            if j < i:
                row += lower[i * n + j] * (x[j] + x[j])
        total += row * x[i]
    return total
