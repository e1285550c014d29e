"""The stage that takes float32's anchors on in float64, against the safeguarded solver on the full energy grid."""

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect import Status
from tomopy_mect.decomposition.solvers.precise import Precise

import jobs
import support

# Most of their rays leave float32: bright metal, plastic as a difference of metals, iron at a fold, and an empty bin.
JOBS = {
    "titanium": (jobs.random_system, 78, True),
    "plastic": (jobs.random_pair, 91, False),
    "fold": (jobs.random_pair, 37, True),
    "starved": (jobs.random_system, 573, True),
}


def job(name):
    draw, seed, heavy = JOBS[name]
    rng = np.random.default_rng(seed)
    system, _ = draw(rng)
    counts = support.noisy(support.behind(system, jobs.random_object(rng, system, 4, heavy=heavy)[0]))
    return system, counts.reshape(len(counts), -1).astype(float)


@pytest.mark.parametrize("name", JOBS)
def test_it_keeps_such_jobs_off_the_full_grid(name, on_the_full_grid):
    system, counts = job(name)
    support.quietly(mect.decompose, counts, system)
    assert sum(on_the_full_grid) < 0.03 * counts.shape[1]


@pytest.mark.parametrize("name", JOBS)
def test_it_finds_what_the_full_grid_does(name, passed_on, monkeypatch):
    system, counts = job(name)
    support.quietly(mect.decompose, counts, system)
    assert sum(passed_on) > 0.4 * counts.shape[1]
    counts[0, ::9], counts[0, 1::9], counts[1, 2::9] = np.nan, 0, -2
    assert support.distance_from_float64(system, counts).max() < 0.02
    ours = support.quietly(mect.estimate, counts, system)
    monkeypatch.setattr(Precise, "finish", lambda *_: None)
    full = support.quietly(mect.estimate, counts, system)
    np.testing.assert_array_equal(ours.status, full.status)
    np.testing.assert_allclose(ours.deviance, full.deviance, rtol=1e-3, atol=1e-3)


def test_the_prior_lies_around_the_matter_behind_a_per_pixel_filter(on_the_full_grid):
    bare = job("fold")[0]
    system = bare.filtered("Al", np.linspace(0.02, 0.05, 256))
    counts = support.noisy(support.behind(bare, {"iron": 0.02, "Al": np.linspace(0.02, 0.05, 256)[None, None]}))
    found = support.quietly(mect.estimate, counts, system)
    assert (found.status & Status.REGULARIZED).all()
    assert sum(on_the_full_grid) == 0


def test_a_bright_beam_behind_a_per_pixel_filter_is_served_too(on_the_full_grid):
    bare = mect.System.binned(jobs.kramers(120, 2e9), [20, 50, 75, 120], ["water", "bone"], resolution=6)
    system = bare.filtered("Cu", np.linspace(0, 0.03, 64))
    sino = np.multiply.outer([0.5, 0.05], np.ones((8, 1, 64)))
    counts = support.noisy(system.forward(sino))
    ours = mect.decompose(counts, system)
    assert sum(on_the_full_grid) == 0
    np.testing.assert_allclose(ours, mect.decompose(counts, system, solver="safeguarded"), rtol=3e-7)


@pytest.mark.parametrize("seed", [24, 84])
def test_a_faint_bin_behind_huge_parts_is_left_to_the_full_grid(seed):
    assert support.distance_from_float64(*jobs.dim_pair_job(seed)).max() < 0.01


@pytest.mark.parametrize("seed", [61, 131])
def test_so_is_an_anchor_that_no_nodes_were_chosen_for(seed, data):
    assert support.distance_from_float64(*jobs.dropout_job(seed, data)).max() < 0.02


def test_an_empty_bin_is_flagged_anew_if_only_float64_holds_its_ray_back(data):
    system, counts = jobs.mixed_job(308, 32, data)
    ours, full = (support.quietly(mect.estimate, counts, system, solver=s).status for s in ("tuned", "safeguarded"))
    held = full & Status.FOLD > 0
    assert (full[held] & Status.ZERO_COUNT).any()
    np.testing.assert_array_equal(ours[held], full[held])


def test_no_rays_bits_depend_on_its_neighbours():
    system, counts = job("fold")
    whole, some = (support.quietly(mect.estimate, own, system) for own in (counts, counts[:, 3::5]))
    np.testing.assert_array_equal(some.sino, whole.sino[:, 3::5])
    np.testing.assert_array_equal(some.status, whole.status[3::5])
    assert (some.status & Status.FOLD).any()
