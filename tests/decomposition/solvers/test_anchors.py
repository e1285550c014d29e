"""Float64's way from a start to the anchor, against the safeguarded search."""

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.decomposition.counts.beam import Beam, Rays
from tomopy_mect.decomposition.solvers import debiased, safeguarded
from tomopy_mect.decomposition.solvers.anchor import ANCHORED
from tomopy_mect.decomposition.solvers.cascade import cascade_for

import jobs
import support

RAYS, SINO = 64, np.array([10, 3, 0.02])


def noisy_rays(photons):
    """Their system, a batch, what defines their anchors, and those."""
    system = mect.System.binned(jobs.kramers(120, photons), [20, 45, 60, 80, 120], ["water", "bone", "I"], resolution=6)
    counts, air = support.noisy(system.forward(SINO), RAYS), np.outer(system.air, np.ones(RAYS))
    batch, _ = safeguarded.make_batch(cascade_for(system).system, Rays(counts, None, Beam(air, air, None), 0, 0))
    own = debiased._Anchoring.of(batch)
    found = batch.fit(batch.system.grid, own.prior.mean, 0, own.prior, -np.inf, safeguarded.Patience(1e-6))
    return system, batch, own, found.sino


def solver(photons):
    """Their estimates from starts that are so much water off the anchors, and their information."""
    system, batch, _, anchors = noisy_rays(photons)
    cascade, marks = cascade_for(system), np.full(RAYS, ANCHORED, np.uint16)

    def solve(offset):
        return debiased.solve(batch, cascade.folding, cascade.rough, anchors + np.outer([1, 0, 0], offset), marks)

    return solve, np.linalg.inv(mect.crlb(SINO, system))


@pytest.mark.parametrize("photons", [1e4, 1e8])
@pytest.mark.parametrize("offset", [1e-5, 1e-4, 1e-3, 0.01, 0.1, 5])
def test_the_estimate_does_not_depend_on_the_start(photons, offset):
    solve, information = solver(photons)
    error = solve(offset).sino - solve(0).sino
    assert np.einsum("ir,ij,jr->r", error, information, error).max() < 1e-4**2


def test_moments_that_follow_a_move_are_those_summed_at_its_end():
    _, batch, own, anchors = noisy_rays(1e6)
    followed = debiased._steps(batch, own, anchors + np.c_[[3e-5, 0, 0]], 5)
    summed = debiased._steps(batch, own, followed.anchor, 0)
    np.testing.assert_allclose(followed.means, summed.means, rtol=1e-11)
    np.testing.assert_allclose(followed.gain, summed.gain, rtol=1e-8, atol=1e-9)


def test_a_bright_ray_near_a_fold_has_them_summed_anew_sooner():
    assert support.distance_from_float64(*jobs.bright_pair_job(502045, 32)).max() < 0.015


def test_a_start_that_is_near_needs_no_safeguard(monkeypatch):
    solve, _ = solver(1e5)
    monkeypatch.delattr(safeguarded.RayBatch, "fit")
    assert solve(0.01).iterations.max() <= 3


def test_no_rays_bits_depend_on_where_its_neighbours_start():
    solve, _ = solver(1e5)
    mixed = solve(np.resize([1e-5, 0.01, 1e-3, 5], RAYS))
    np.testing.assert_array_equal(mixed.sino[:, ::4], solve(1e-5).sino[:, ::4])
    np.testing.assert_array_equal(mixed.sino[:, 2::4], solve(1e-3).sino[:, 2::4])
