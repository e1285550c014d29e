"""Counts that no object gives: both precisions must still end at the same estimate."""

import numpy as np
import pytest

import tomopy_mect as mect

import jobs
import support


@pytest.mark.parametrize("seed", [13, 120, 199, 408])
def test_a_bin_that_drops_out(seed, data):
    assert support.distance_from_float64(*jobs.dropout_job(seed, data)).max() < 0.02


def test_a_soft_bin_that_unfit_matter_empties_is_no_dropout(data, passed_on):
    system, counts = jobs.random_job(146, 4, data, heavy=True)
    found = support.quietly(mect.estimate, counts, system)
    assert np.mean(found.status & mect.Status.ZERO_COUNT > 0) > 0.5
    assert sum(passed_on) < 0.03 * counts.shape[1]


@pytest.mark.parametrize("seed", [7, 18, 26, 50, 97])
def test_spikes_that_brighten_some_energy(seed, data):
    assert support.distance_from_float64(*jobs.with_spikes(*jobs.random_job(seed, 32, data), seed)).max() < 0.02


@pytest.mark.parametrize("seed", [8, 38, 438])
def test_spikes_in_one_of_two_bins(seed):
    assert support.distance_from_float64(*jobs.with_spikes(*jobs.random_pair_job(seed, 32), seed)).max() < 0.02


def test_a_ray_whose_slopes_float32_cannot_invert_keeps_its_deviance(data):
    system, _ = jobs.dropout_job(63, data)
    counts = np.array([[np.nan, -1, 2992806, np.nan]]).T
    ours, full = (support.quietly(mect.estimate, counts, system, solver=s) for s in ("tuned", "safeguarded"))
    assert (full.deviance > 90).all()
    np.testing.assert_allclose(ours.deviance, full.deviance, rtol=0.01)


def test_noise_outside_the_beam_is_no_spike(on_the_full_grid):
    tube = mect.System.binned(jobs.kramers(60, 1), [15, 25, 33.2, 42, 60], ["water", "bone", "I"], resolution=4)
    system = jobs.with_photons(tube, 10)
    support.quietly(mect.decompose, support.noisy(system.air, 4096), system)
    assert sum(on_the_full_grid) < 0.11 * 4096
