"""The σ of measured rays, against the spread of many draws."""

import numpy as np
import pytest

import tomopy_mect as mect

import jobs
import scenes
import support

LAYERS = {"water": np.array([0, 5, 20, 20]), "bone": np.array([0, 0, 0, 2])}


def counter(edges, names, photons=3e4):
    return mect.System.binned(jobs.kramers(120, photons), edges, names, resolution=8)


WEAK = counter([35, 50, 65, 80, 120], ["water", "bone", "I"])
AGENTS = counter([30, 51, 62, 72, 83, 120], ["water", "I", "Gd"])


@pytest.mark.parametrize("system", [WEAK, AGENTS], ids=["weak", "agents"])
def test_it_is_the_spread_where_the_bound_of_noisy_values_is_far_too_high(system):
    mean = support.behind(system, LAYERS)
    assert jobs.stated_over_spread(mect.crlb, system, mean, 5000).max() > 1.3
    assert jobs.stated_over_spread(mect.ray_covariance, system, mean, 5000) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("flux", [1, 0.1])
def test_it_is_the_spread_on_the_published_five_bins(data, flux):
    system = support.realistic(data, basis=mect.Basis(["I", "Gd", "water"]), flux=flux)
    mean = system.forward([[0, 0.03, 0], [0, 0, 0.03], [19, 19, 19]])
    assert jobs.stated_over_spread(mect.ray_covariance, system, mean, 8000) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(("seed", "heavy"), [(235, False), (276, True), (43, True), (12, True), (41, False)])
def test_long_steps_and_heavy_objects_are_retraced_too(data, seed, heavy):
    rng = np.random.default_rng(seed)
    system, _ = jobs.random_system(rng, data)
    mean = support.behind(system, jobs.random_object(rng, system, heavy=heavy)[0])[:, 8, 160:161]
    assert jobs.stated_over_spread(mect.ray_covariance, system, mean, 2000) == pytest.approx(1.1, abs=0.2)


@pytest.mark.parametrize("seed", [12, 103, 127, 178])
def test_a_few_rays_whose_anchor_is_retraced_to_a_fold_do_not_swamp_the_others(data, seed):
    rng = np.random.default_rng(seed)
    system, _ = jobs.random_system(rng, data)
    mean = support.behind(system, jobs.random_object(rng, system, heavy=True)[0])[:, 8, [30, 50, 128, 160]]
    assert jobs.stated_over_spread(mect.ray_covariance, system, mean, 2000) == pytest.approx(1, abs=0.25)


def test_a_very_long_step_is_retraced_to_an_anchor_whose_sigma_explains_it(data):
    system, truth, counts = jobs.known_job(276, 8, data, heavy=True)
    sino = support.quietly(mect.decompose, counts, system)
    errors = (sino - truth)[0] / np.sqrt(mect.ray_covariance(sino, system)[0, 0])
    long = sino[0] < -500
    assert long.sum() > 100
    assert np.quantile(np.abs(errors[long]), 0.9) < 3


def test_it_is_the_spread_where_only_the_step_bounds_the_noise():
    system = mect.System([60, 61], 150 * np.eye(2), ["water", "bone"])
    mean = system.forward([[5.0], [1.0]])
    assert jobs.stated_over_spread(mect.crlb, system, mean, 2000).min() > 1.4
    assert jobs.stated_over_spread(mect.ray_covariance, system, mean, 2000) == pytest.approx(1, abs=0.15)


def test_a_pixel_with_fewer_live_bins_than_bases_has_no_sigma():
    assert np.isinf(mect.ray_covariance([20, 0, 0], WEAK, WEAK.air * [0, 0, 1, 1])).all()


def test_it_follows_each_pixels_flat_and_filter():
    system, flux = AGENTS.filtered("Al", [[0, 2.0, 0, 2.0]]), np.array([0.5, 2, 30, 30])
    mean = flux * system.forward(np.multiply.outer([20, 0.03, 0], np.ones((1, 4))))
    ratio = jobs.stated_over_spread(mect.ray_covariance, system, mean, 5000, (flux * system.air)[:, None])
    assert ratio == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("system", [scenes.counter(1e7), scenes.panel(1e7)], ids=["counter", "panel"])
def test_with_many_counts_it_is_the_bound_of_any_object(system):
    sino = np.array([[0, 10, 0, -3], [0, 1, 8, 6]])
    flat = support.noisy(system.air[:, None, None, None] * np.ones((2, 1, 4)))
    assert mect.ray_covariance(sino[:, None], system, flat) == pytest.approx(
        mect.crlb(sino[:, None], system, flat), rel=0.01
    )


def test_only_the_photons_count_and_not_how_they_are_stated():
    sino = support.quietly(mect.decompose, support.noisy(WEAK.forward([20, 2, 0]), 200), WEAK)
    expected = pytest.approx(mect.ray_covariance(sino, WEAK), rel=1e-3)
    assert mect.ray_covariance(sino, jobs.with_photons(WEAK, 1e8), WEAK.air) == expected
    amplified = mect.System(WEAK.energies, 1000 * WEAK.weights, WEAK.basis, gain=1000)
    assert mect.ray_covariance(sino, amplified) == expected


def test_thick_metal_is_far_from_light_matter_and_has_its_own_bound():
    system = counter([20, 50, 80, 120], ["water", "Cu"], photons=1e12)
    assert mect.ray_covariance([0, 12], system) == pytest.approx(mect.crlb([0, 12], system), rel=0.01)


def test_a_calibration_has_the_sigma_of_its_draws():
    system, slabs = scenes.counter(1e5), support.wedge(np.linspace(0, 20, 8), np.linspace(0, 3, 6))
    signals = support.behind(system, {"water": slabs[0], "Al": slabs[1]})
    calibration = mect.calibrate(signals, slabs, ["water", "Al"])
    mean = support.behind(system, {"water": np.array([5, 15]), "Al": np.array([1, 2])})
    assert jobs.stated_over_spread(mect.ray_covariance, calibration, mean, 5000) == pytest.approx(1, abs=0.05)


def test_a_bad_ray_has_no_sigma_and_harms_no_other():
    sino = support.quietly(mect.decompose, support.noisy(WEAK.forward([20, 0, 0]), 6), WEAK)[:, None]
    flat = WEAK.air[:, None, None] * np.ones((1, 6))
    expected = mect.ray_covariance(sino, WEAK, flat)
    sino[1, 0, 0], sino[:, 0, 1], flat[:, 0, 2] = np.nan, 1e30, 0
    found = mect.ray_covariance(sino, WEAK, flat)
    assert np.isnan(found[..., 0]).all()
    assert np.isinf(found[..., 2]).all()
    np.testing.assert_array_equal(found[..., 3:], expected[..., 3:])


def test_it_is_the_spread_in_a_dim_beam():
    system = counter([20, 65, 120], ["water", "bone"], photons=28)
    ratio = jobs.stated_over_spread(mect.ray_covariance, system, system.forward([[1.0], [0.2]]), 4000)
    np.testing.assert_allclose(ratio, 1, atol=0.1)


def test_signals_that_are_no_counts_get_the_plain_bound():
    system, sino = counter([20, 65, 120], ["water", "bone"], photons=2), [3, 2]
    np.testing.assert_allclose(mect.ray_covariance(sino, system), mect.crlb(sino, system))
