"""Two bins that fold: where their own kernel serves them."""

import numpy as np
import pytest

import tomopy_mect as mect

import jobs
import support


def silicon(photons=1e6):
    return mect.System.binned(jobs.kramers(120, photons), [24, 45, np.inf], ["water", "bone"], layers=[("Si", 0.2)])


def test_a_silicon_counter_folds_behind_metal_and_yet_tissue_needs_no_search(searched_again):
    system, water = silicon(1e8), np.linspace(0, 20, 2000)
    counts = support.noisy(support.behind(system, {"water": water, "bone": 0.1 * water}))
    assert not support.quietly(mect.estimate, counts, system).status.any()
    assert sum(map(len, searched_again)) < 100
    assert set(support.quietly(mect.estimate, counts, system).iterations) <= {2, 4}
    assert support.distance_from_float64(system, counts).max() < 0.01

    metal = support.noisy(support.behind(system, {"Ti": np.linspace(0, 3, 2000)}))
    tuned, exact = (support.quietly(mect.estimate, metal, system, solver=s).status for s in ("tuned", "safeguarded"))
    assert (tuned & mect.Status.FOLD).any()
    np.testing.assert_array_equal(tuned & mect.Status.FOLD, exact & mect.Status.FOLD)


@pytest.mark.parametrize("seed", [37, 348, 417, 457, 570, 655])
def test_no_flag_is_lost_next_to_a_fold_of_light_matter(seed):
    system, counts = jobs.dim_pair_job(seed)
    tuned, exact = (support.quietly(mect.estimate, counts, system, solver=s).status for s in ("tuned", "safeguarded"))
    assert (exact & mect.Status.FOLD).any()
    assert np.count_nonzero(tuned != exact) < 3


def test_rays_next_to_a_fold_take_shorter_last_steps():
    assert support.distance_from_float64(*jobs.mixed_job(1764, 32)).max() < 0.02


def test_a_filter_that_brings_the_fold_nearer_loses_no_flag():
    plain, rng = silicon(1e9), np.random.default_rng(0)
    tin = rng.uniform(0, 0.4, 2000)
    system = plain.filtered("Sn", tin)
    counts = support.noisy(support.behind(plain, {"water": rng.uniform(0, 10, 2000), "Sn": tin}))[:, None, None]
    tuned, exact = (support.quietly(mect.estimate, counts, system, solver=s).status for s in ("tuned", "safeguarded"))
    assert (exact & mect.Status.FOLD).any()
    assert np.count_nonzero(tuned != exact) < 3


@pytest.mark.parametrize("air", [1, 1e7])
def test_exact_ml_of_plastic_stays_in_float32_and_metal_keeps_its_flags(air, in_float64):
    system = silicon(1e8)
    layers = {
        "polyethylene": np.r_[np.linspace(0, 20, 2000), [0] * 500],
        "Ti": np.r_[[0] * 2000, np.linspace(0, 3, 500)],
    }
    signals, flat = (x * air / system.air.sum() for x in (support.noisy(support.behind(system, layers)), system.air))
    tuned = support.quietly(mect.estimate, signals, system, flat, bias_correction=False)
    assert sum(in_float64) < 500
    exact = support.quietly(mect.estimate, signals, system, flat, bias_correction=False, solver="safeguarded")
    assert (exact.status & mect.Status.FOLD).any()
    np.testing.assert_array_equal(tuned.status, exact.status)
    np.testing.assert_allclose(tuned.sino, exact.sino, atol=5e-3)


def test_transmission_that_may_be_the_twin_of_much_iodine_keeps_its_flag():
    system, counts = jobs.bright_pair_job(196, 4)
    signals, flat = counts / system.air.sum(), system.air / system.air.sum()
    tuned, exact = (support.quietly(mect.estimate, signals, system, flat, solver=s) for s in ("tuned", "safeguarded"))
    assert (exact.status & mect.Status.FOLD).any()
    np.testing.assert_array_equal(tuned.status, exact.status)
