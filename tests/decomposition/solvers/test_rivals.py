"""Rays through so much of a contrast agent that light matter leads to a wrong valley."""

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.decomposition.solvers.safeguarded import RayBatch

import jobs
import support


def counter():
    return mect.System.binned(jobs.kramers(70, 1e6), [15, 25, 38, 70], ["water", "I"], resolution=4)


def squared_errors(system, sino, found):
    error = found - sino[:, None]
    return np.einsum("ir,ij,jr->r", error, mect.fisher_information(sino, system), error)


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
@pytest.mark.parametrize("sino", [(3, 0.3), (6, 0.3), (9, 0.25)])
def test_undiluted_iodine_is_not_read_as_water(solver, sino):
    system, sino = counter(), np.array(sino)
    found = support.quietly(mect.estimate, support.noisy(system.forward(sino), 100), system, solver=solver)
    assert squared_errors(system, sino, found.sino).max() < 5**2
    assert not found.status.any()


@pytest.mark.parametrize(
    ("seed", "options"), [(52, {}), (296, {}), (254, {"bias_correction": False}), (136, {"nonnegative": True})]
)
def test_no_ray_of_the_basiss_own_matter_is_left_fitting_badly(seed, options, data):
    system, _, counts = jobs.contrast_job(seed, data=data)
    found = support.quietly(mect.estimate, counts, system, **options)
    assert np.count_nonzero(found.deviance[found.status == 0] > 50) <= 2


def test_a_rival_harms_no_other_ray():
    system = counter()
    counts = support.noisy(system.forward(np.array([[6] * 90, np.resize([0.3, 0.01, 0], 90)])))
    whole = support.quietly(mect.decompose, counts, system)
    for first in range(3):
        np.testing.assert_array_equal(support.quietly(mect.decompose, counts[:, first::3], system), whole[:, first::3])


def test_matter_that_the_basis_lacks_is_not_searched_again(monkeypatch):
    system = counter()
    counts = support.noisy(support.behind(system, {"Al": np.linspace(0.5, 1, 200)}))
    monkeypatch.delattr(RayBatch, "regularized_from")
    assert (support.quietly(mect.estimate, counts, system).deviance > 0.01 * counts.sum(axis=0)).all()
