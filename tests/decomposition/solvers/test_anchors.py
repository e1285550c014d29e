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

RAYS = 64


def solver(photons):
    """Estimates for some noisy rays from starts that are so much water off their anchors, and the rays' information."""
    system = mect.System.binned(jobs.kramers(120, photons), [20, 45, 60, 80, 120], ["water", "bone", "I"], resolution=6)
    sino, cascade, air = np.array([10, 3, 0.02]), cascade_for(system), np.outer(system.air, np.ones(RAYS))
    counts = support.noisy(system.forward(sino), RAYS)
    batch, _ = safeguarded.make_batch(cascade.system, Rays(counts, None, Beam(air, air, None), 0, 0))
    own = debiased._Anchoring.of(batch)
    anchors = batch.fit(cascade.system.grid, own.prior.mean, 0, own.prior, -np.inf, safeguarded.Patience(1e-6)).sino

    def solve(offset):
        start = anchors + np.outer([1, 0, 0], offset)
        return debiased.solve(batch, cascade.folding, cascade.rough, start, np.full(RAYS, ANCHORED, np.uint16))

    return solve, np.linalg.inv(mect.crlb(sino, system))


@pytest.mark.parametrize("photons", [1e4, 1e8])
@pytest.mark.parametrize("offset", [1e-5, 1e-4, 1e-3, 0.01, 0.1, 5])
def test_the_estimate_does_not_depend_on_the_start(photons, offset):
    solve, information = solver(photons)
    error = solve(offset).sino - solve(0).sino
    assert np.einsum("ir,ij,jr->r", error, information, error).max() < 1e-4**2


def test_a_start_that_is_near_needs_no_safeguard(monkeypatch):
    solve, _ = solver(1e5)
    monkeypatch.delattr(safeguarded.RayBatch, "fit")
    assert solve(0.01).iterations.max() <= 3


def test_no_rays_bits_depend_on_where_its_neighbours_start():
    solve, _ = solver(1e5)
    mixed = solve(np.resize([1e-5, 0.01, 1e-3, 5], RAYS))
    np.testing.assert_array_equal(mixed.sino[:, ::4], solve(1e-5).sino[:, ::4])
    np.testing.assert_array_equal(mixed.sino[:, 2::4], solve(1e-3).sino[:, 2::4])
