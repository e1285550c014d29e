import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from tomopy_mect.simd import arithmetic, groups, lanes
from tomopy_mect.simd.compiling import inlined, kernel


def mapped(function, x):
    width, piece = lanes.SINGLES if x.dtype == np.float32 else lanes.DOUBLES, function

    @inlined
    def each(x, out):
        for r in range(0, x.shape[1], width):
            lanes.store(out, 0, r, piece(lanes.load(x, 0, r)))

    out = np.empty((1, len(x)), x.dtype)
    numba.njit(lambda x, out: each(x, out))(x[None], out)
    return out[0]


@pytest.mark.parametrize(
    ("function", "exact", "x", "tolerance"),
    [
        (arithmetic.exp2_single, np.exp2, np.linspace(-90, 20, 4096, dtype=np.float32), {"rtol": 3e-7}),
        (arithmetic.exp2_double, np.exp2, np.linspace(-390, 390, 4096), {"rtol": 2e-12}),
        (arithmetic.reciprocal, np.reciprocal, np.geomspace(1e-30, 1e30, 4096, dtype=np.float32), {"rtol": 3e-7}),
        (arithmetic.inverse_root, lambda x: x**-0.5, np.geomspace(1, 1e30, 4096, dtype=np.float32), {"rtol": 3e-7}),
        (arithmetic.rough_log2, np.log2, np.geomspace(1e-18, 1e3, 4096, dtype=np.float32), {"atol": 5e-5}),
        (arithmetic.log, np.log, np.geomspace(1e-200, 1e200, 4096), {"atol": 1e-11}),
    ],
)
def test_the_elementary_functions_are_as_accurate_as_they_say(function, exact, x, tolerance):
    np.testing.assert_allclose(mapped(function, x), exact(x.astype(float)), **tolerance)


@pytest.mark.parametrize("bases", [1, 3, 4, 7])
def test_moments_are_summed_whole_however_many_turns_they_take(bases):
    rng = np.random.default_rng(0)
    shares, weights, f = groups.aligned((9,), lanes.DOUBLES, np.float64), rng.random(9), rng.random((9, bases))
    shares[:] = rng.random(shares.shape)
    table = np.c_[np.full(9, np.nan), f, np.einsum("ki,kj->kij", f, f).reshape(9, -1)]

    @inlined
    def each(shares, weights, table, out):
        first, second = lanes.rows(out, 1), lanes.rows(out, 1 + bases)
        lanes.rows(out, 0)[0] = arithmetic.sum_moments(bases, True, shares, weights, (2, 8), table, 1, first, second)

    out = groups.aligned((1 + bases + bases**2,), lanes.DOUBLES, np.float64)
    numba.njit(lambda a, b, c, d: each(a, b, c, d))(shares, weights, table, out)
    terms = np.c_[np.ones(9), f, table[:, 1 + bases :] * np.tri(bases).ravel()]
    np.testing.assert_allclose(out, (terms.T * weights)[:, 2:8] @ shares[2:8])


@pytest.mark.parametrize("width", [lanes.SINGLES, lanes.PAIRED])
def test_a_group_of_either_width_has_each_value_in_its_place(width):
    @kernel
    def first_group(x, out):
        lanes.store(out[0], 0, 0, arithmetic.exp2_single(arithmetic.reciprocal(lanes.load(x[1], 0, 0))))
        return lanes.width(x[0]), lanes.some(lanes.load(x[1], 0, 0) > 10.5)

    x, out = np.arange(-39, 41, dtype=np.float32).reshape(2, 1, 40), np.zeros((1, 1, 40), np.float32)
    assert first_group(x, out, width=width) == (width, 2**width - 2**10)
    np.testing.assert_allclose(out[0, 0], np.exp2(1 / x[1, 0]) * (np.arange(40) < width), rtol=1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-9)])
def test_the_deviance_and_the_logarithmic_mean_do_not_cancel(dtype, tolerance):
    counts = np.r_[0, 1e6 + np.arange(-7, 8) + 0.5, np.geomspace(1, 1e9, 1008)].astype(dtype)
    excess = counts.astype(np.longdouble)[1:] - 1e6
    distance = np.log1p(excess / 1e6)
    expected = np.r_[2e6, 2 * (counts[1:] * distance - excess)], np.r_[1e6 / np.log(1e6), excess / distance]
    for k, values in enumerate(expected):
        found = mapped(inlined(lambda x: arithmetic.deviance_and_weight(x, lanes.full(x, 1e6))[k]), counts)  # noqa: B023
        np.testing.assert_allclose(found, values.astype(float), rtol=tolerance)


def test_a_power_too_small_for_float32_is_next_to_nothing():
    found = mapped(arithmetic.exp2_single, -np.geomspace(100, 1e30, 4096, dtype=np.float32))
    assert ((found > 0) & (found < 1e-30)).all()


def test_a_kernel_refuses_rows_that_are_not_contiguous():
    with pytest.raises(TypeError, match="contiguous"):
        kernel(lambda rows: None)(np.ones((4, 4)).T)


def test_each_value_of_a_flag_has_its_own_code():
    choose = kernel(lambda first, x: x[0] if first else x[1])
    assert [choose(first, np.array([3.0, 4.0])) for first in (True, False, True)] == [3, 4, 3]


def test_compiled_code_is_cached_and_runs_without_vector_extensions(tmp_path):
    code = (
        "import tomopy_mect as m; s = m.System([40, 60], [[1e9, 1e9]], m.Basis(['compton']));"
        "print(*(m.decompose(s.forward([7.0]) / 100, s, s.air / 100, bias_correction=on)[0] for on in (False, True)))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    first, second = (
        subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert "compiling" in first.stderr
    assert not second.stderr
    assert list(map(float, second.stdout.split())) == pytest.approx([7, 7], abs=1e-4)


def test_small_systems_of_equations_are_solved_as_numpy_solves_them():
    rng, n, bases = np.random.default_rng(0), 4, (0,) * 4
    roots = rng.normal(size=(lanes.SINGLES, n, 2 * n))
    matrices, right = roots @ roots.transpose(0, 2, 1), rng.normal(size=(n, lanes.SINGLES))
    matrices[0, -1, -1] = -1

    @inlined
    def each(bases, given, right, out):
        zero = lanes.load(right, 0, 0)
        lower, inverse = lanes.matrix(bases, zero), lanes.matrix(bases, zero)
        b, x = lanes.vector(bases, zero), lanes.vector(bases, zero)
        for i in range(n * n):
            lower[i] = lanes.load(given, i, 0)
        for i in range(n):
            b[i] = lanes.load(right, i, 0)
        lanes.store(out, 0, 0, arithmetic.solve_symmetric(bases, lower, b, x))
        lanes.store(out, 1, 0, arithmetic.quadratic(n, lower, x))
        arithmetic.invert(bases, lower, inverse)
        arithmetic.multiply(n, inverse, x, b)
        for i in range(n):
            lanes.store(out, 2 + i, 0, b[i])

    out = np.empty((2 + n, lanes.SINGLES), np.float32)
    given = np.ascontiguousarray(np.tril(matrices).reshape(-1, n * n).T, np.float32)
    numba.njit(lambda a, b, c, d: each(a, b, c, d))(bases, given, right.astype(np.float32), out)
    x = np.linalg.solve(matrices, right.T[..., None])
    form = (x[..., 0].T * right).sum(axis=0)
    assert np.isnan(out[0, 0])
    np.testing.assert_allclose(
        out[:, 1:], np.vstack([form, form, np.linalg.solve(matrices, x)[..., 0].T])[:, 1:], rtol=1e-3
    )


def test_elimination_tells_of_a_small_pivot_and_its_determinant_survives_one():
    rng, n, bases = np.random.default_rng(0), 3, (0,) * 3
    matrices, right = rng.uniform(-1, 1, (lanes.SINGLES, n, n)) + 3 * np.eye(n), rng.normal(size=(n, lanes.SINGLES))
    matrices[:4, 0] = [1e-4, 1, 1]

    @inlined
    def each(bases, given, right, out):
        zero = lanes.full(lanes.load(right, 0, 0), 0.0)
        first, second, x = lanes.matrix(bases, zero), lanes.matrix(bases, zero), lanes.vector(bases, zero)
        for i in range(n * n):
            first[i] = second[i] = lanes.load(given, i, 0)
            x[i % n] = lanes.load(right, i % n, 0)
        lanes.store(out, 0, 0, arithmetic.determinant(n, first))
        lanes.store(out, 1, 0, lanes.where(arithmetic.solve(n, second, x), zero + 1.0, 0.0))
        for i in range(n):
            lanes.store(out, 2 + i, 0, x[i])

    out = np.empty((2 + n, lanes.SINGLES), np.float32)
    given = np.ascontiguousarray(matrices.reshape(-1, n * n).T, np.float32)
    numba.njit(lambda a, b, c, d: each(a, b, c, d))(bases, given, right.astype(np.float32), out)
    np.testing.assert_allclose(out[0], np.linalg.det(matrices), atol=0.01)
    np.testing.assert_array_equal(out[1], np.arange(lanes.SINGLES) >= 4)
    np.testing.assert_allclose(out[2:, 4:], np.linalg.solve(matrices, right.T[..., None])[4:, :, 0].T, atol=1e-3)
