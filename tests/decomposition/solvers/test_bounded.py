"""`nonnegative=True` in float32."""

import numpy as np
import pytest
import scipy.optimize

import tomopy_mect as mect
from tomopy_mect import Status

import jobs
import support


def bounded(counts, system, **options):
    return support.quietly(mect.estimate, counts, system, nonnegative=True, **options)


def ordinary(number):
    _, system, layers = list(jobs.ordinary_jobs())[number]
    return system, support.noisy(support.behind(system, layers), 8).reshape(len(system.air), -1)


def agree(system, counts):
    tuned, exact = (bounded(counts, system, solver=solver) for solver in ("tuned", "safeguarded"))
    assert (tuned.sino >= 0).all()
    np.testing.assert_array_equal(tuned.status, exact.status)
    np.testing.assert_allclose(tuned.deviance, exact.deviance, rtol=0.01, atol=0.05)
    assert support.distance_from_float64(system, counts, nonnegative=True).max() < 0.01
    return tuned


@pytest.mark.parametrize("number", range(5))
def test_ordinary_jobs_stay_in_float32_and_agree_with_float64(number, in_float64):
    system, counts = ordinary(number)
    assert (bounded(counts, system).sino == 0).any(axis=0).mean() > 0.05
    assert sum(in_float64) < 0.02 * counts.shape[1]
    agree(system, counts)


@pytest.mark.parametrize("number", [0, 1, 4])
def test_a_plain_solver_gains_nothing_from_there(number):
    system, counts = ordinary(number)
    counts = counts[:, ::100]
    for own, sino in zip(counts.T, bounded(counts, system).sino.T.astype(float), strict=True):
        scale = np.linalg.norm(support._whitened(system, sino[:, None], 1.0)[0], axis=0)

        def deviance(scaled, own=own, scale=scale):
            return support.deviance(system, (scaled / scale)[:, None], own[:, None])[0]

        bounds = [(0, None)] * len(sino)
        best = scipy.optimize.minimize(deviance, sino * scale, method="SLSQP", bounds=bounds, options={"ftol": 1e-12})
        assert deviance(sino * scale) - best.fun < 1e-3


@pytest.mark.parametrize(
    ("seed", "heavy"),
    [(5, False), (78, False), (33, False), (33, True), (2, True)],
    ids=["plateau", "plateau behind metal", "another valley", "another for heavy matter", "empty bins"],
)
def test_hard_jobs_agree_too(seed, heavy, data):
    agree(*jobs.random_job(seed, 4, data, heavy=heavy))


def test_a_bin_that_is_left_out_is_flagged_and_has_no_say(in_float64):
    system, counts = ordinary(3)
    counts = counts.astype(float)
    counts[1, ::3] = np.nan
    assert (bounded(counts, system).status[::3] & Status.NOT_FINITE).all()
    assert sum(in_float64) < 0.1 * counts.shape[1]
    agree(system, counts)


def test_the_bounds_are_the_objects_and_not_those_of_a_filter(in_float64):
    plain, _ = ordinary(1)
    ahead = np.resize([0.0, 0.2, 1.0], 900)
    counts = support.noisy(support.behind(plain, {"water": 10, "Al": ahead}))
    system = plain.filtered("Al", ahead)
    tuned = bounded(counts, system).sino
    assert sum(in_float64) < 20
    assert 0.3 < (tuned[1] == 0).mean() < 0.7
    np.testing.assert_allclose(tuned, bounded(counts, system, solver="safeguarded").sino, atol=2e-3)


@pytest.mark.parametrize("number", [0, 1])
def test_no_ray_depends_on_another(number):
    system, counts = ordinary(number)
    whole, order = bounded(counts, system), np.random.default_rng(0).permutation(counts.shape[1])
    for index in (order, order[:1], order[:77]):
        part = bounded(counts[:, index], system, ncore=2)
        for name in ("sino", "status", "deviance", "iterations"):
            np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[..., index])


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
@pytest.mark.parametrize(
    ("seed", "counts"), [(140462, [169, 194, 218, 280, 149]), (140519, [847, 856, 1060, 2717, 1396, 2464])]
)
def test_a_weak_basis_leaves_its_bound_however_gently_the_valley_falls(seed, counts, solver, data):
    system, counts = jobs.random_ray(seed, counts, data)
    found = bounded(counts, system, solver=solver).sino.astype(float)
    for absent in range(3):
        rest = mect.System(system.energies, system.weights, mect.Basis(np.delete(system.basis.names, absent).tolist()))
        other = np.insert(support.plain_optimum(rest, counts), absent, 0, axis=0)
        assert (
            other.min() < 0 or support.deviance(system, found, counts) < support.deviance(system, other, counts) + 1e-3
        )


@pytest.mark.parametrize(("seed", "counts"), [(33, [25248, 59002, 65918, 59019]), (10, [0, 0, 13, 59, 80, 71])])
def test_a_short_step_in_a_flat_valley_is_not_taken_for_the_last(seed, counts, data):
    system, ray = jobs.random_ray(seed, counts, data)
    assert support.distance_from_float64(system, ray, nonnegative=True).max() < 0.01
