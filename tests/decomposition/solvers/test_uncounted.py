"""Under 30 in air: true counts of a dim beam, or signals in a unit of their own."""

import dask.array
import numpy as np
import pytest

import tomopy_mect as mect

import jobs
from support import behind, distance_from_float64, noisy, quietly


def counter(air, edges=(20, 65, 120), basis=("water", "bone")):
    return jobs.with_photons(mect.System.binned(jobs.kramers(120, 1), edges, basis, resolution=8), air)


@pytest.mark.parametrize("air", [15, 29, 31])
@pytest.mark.parametrize("kind", [np.uint8, np.float32])
def test_true_counts_of_a_dim_beam_are_unbiased(air, kind):
    system = counter(air, (20, 120), ["water"])
    counts = noisy(system.forward([5]), 50_000).astype(kind)
    assert quietly(mect.decompose, counts, system).mean(dtype=float) == pytest.approx(5, abs=0.05)


def test_no_step_lies_between_a_dim_beam_and_a_brighter_one():
    system = counter(30)
    counts = noisy(system.forward([4, 1]), 500)
    below, above = (quietly(mect.estimate, counts, system, share * system.air) for share in (0.9999, 1.0001))
    np.testing.assert_allclose(below.sino, above.sino, atol=0.02)
    np.testing.assert_array_equal(below.status, above.status)


def test_a_bin_that_is_left_out_does_not_hide_that_the_others_are_counts():
    system = counter(20, (20, 65, 120), ["water"])
    counts = noisy(system.forward([3]), 50_000).astype(float)
    counts[1] = np.nan
    assert quietly(mect.decompose, counts, system).mean(dtype=float) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_dim_counts_are_as_in_float64(seed):
    rng = np.random.default_rng(seed)
    system = jobs.with_photons((jobs.random_system if seed % 2 else jobs.random_pair)(rng)[0], 20)
    layers = {name: cm / 3 for name, cm in jobs.random_object(rng, system, 4)[0].items()}
    assert distance_from_float64(system, noisy(behind(system, layers)).reshape(len(system.air), -1)).max() < 0.02


@pytest.mark.parametrize("air", [1e-12, 1, 10])
@pytest.mark.parametrize("edges", [(20, 65, 120), (20, 50, 75, 120)])
def test_signals_in_any_small_unit_are_solved_exactly_even_in_air(air, edges):
    system = counter(1e5, edges)
    truth = np.array([[0, 0, 3, 30], [0, 0.5, 2, 4]])
    flat = np.full(len(system.air), float(air) / 2)
    found = mect.estimate(np.float32(system.forward(truth) * (flat / system.air)[:, None]), system, flat)
    np.testing.assert_allclose(found.sino, truth, atol=2e-3)
    assert not found.status.any()


def test_transmission_that_happens_to_be_whole_is_no_count():
    system = mect.System([60], [[1.0]], ["water"])
    sino = quietly(mect.decompose, np.array([[2.0]]), system)
    assert sino.item() == pytest.approx(-np.log(2) / mect.attenuation("water", 60), rel=1e-4)


def test_each_ray_is_judged_alone():
    system = counter(1)
    flat = system.air[:, None, None] * np.random.default_rng(0).choice([1, 20, 300], (6, 37))
    counts = noisy(flat[:, None] * np.full((9, 1, 1), 0.6)) + 0.25 * (np.arange(9) % 3 == 0)[:, None, None]
    whole = quietly(mect.decompose, counts, system, flat, ncore=1)
    lazy = mect.decompose(dask.array.from_array(counts, (2, 2, 4, 37)), system, flat)
    np.testing.assert_array_equal(quietly(lazy.compute, scheduler="synchronous"), whole)
    for pixel in range(12):
        alone = quietly(mect.decompose, counts[:, :, 3, pixel], system, flat[:, 3, pixel])
        np.testing.assert_array_equal(alone, whole[:, :, 3, pixel])


@pytest.mark.parametrize("seed", [1, 32, 274, 471, 476])
def test_noisy_signals_end_in_the_same_valley_in_either_precision(data, seed):
    rng = np.random.default_rng(seed)
    system, _ = jobs.random_system(rng, data) if seed % 3 else jobs.random_pair(rng)
    counts = noisy(behind(system, jobs.random_object(rng, system, 4, heavy=rng.random() < 0.3)[0]))
    signals, flat = counts / system.air.sum(), system.air / system.air.sum()
    tuned, exact = (quietly(mect.decompose, signals, system, flat, solver=name) for name in ("tuned", "safeguarded"))
    np.testing.assert_allclose(tuned, exact, atol=0.01)


def as_transmission(counts, system, **options):
    return quietly(mect.decompose, counts / system.air.sum(), system, system.air / system.air.sum(), **options)


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
def test_noise_leads_light_matter_to_no_far_valley(data, solver):
    """Less than no water with much bone fits these counts a little better."""
    system, counts = jobs.random_ray(22, [106, 244, 222, 112], data)
    exact = quietly(mect.decompose, counts, system, bias_correction=False)
    assert exact[0] > 10
    np.testing.assert_allclose(as_transmission(counts, system, solver=solver), exact, rtol=0.01)


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
def test_signals_without_noise_are_exact_where_light_matter_leads_astray(data, solver):
    system, truth, _ = jobs.known_job(33, 4, data)
    found = as_transmission(system.forward(truth), system, solver=solver)
    np.testing.assert_allclose(found, truth, atol=0.01)


def test_thin_heavy_matter_without_noise_passes_for_no_plain_object(data):
    system, truth, _ = jobs.known_job(33, 4, data, heavy=True)
    counts = system.forward(truth) * 1e7 / system.air.sum()
    bright = jobs.with_photons(system, 1e7)
    exact = quietly(mect.decompose, counts, bright, bias_correction=False, solver="safeguarded")
    np.testing.assert_allclose(as_transmission(counts, bright), exact, atol=0.01)


@pytest.mark.parametrize("number", [3, 4])
def test_ordinary_transmission_is_exact_and_stays_in_float32(number, in_float64):
    _, system, layers = list(jobs.ordinary_jobs())[number]
    counts = noisy(behind(system, layers), 16).reshape(len(system.air), -1)
    found = as_transmission(counts, system)
    assert sum(in_float64) < 0.05 * counts.shape[1]
    exact = quietly(mect.decompose, counts, system, bias_correction=False, solver="safeguarded")
    assert (np.abs(found - exact).max(axis=1) < 0.01 * exact.std(axis=1)).all()


@pytest.mark.parametrize(("stray", "offset"), [(1, 0), (0, 100)], ids=["stray photons", "read noise"])
@pytest.mark.parametrize(("kind", "most"), [(np.uint16, 50), (np.float32, 200)])
def test_pixels_outside_the_beam_do_not_run_away(stray, offset, kind, most):
    """Floats may be transmission, of which none at all is an attenuation of 17."""
    system, rng = counter(1e5, (20, 33, 50, 75, 120), ("water", "bone", "I")), np.random.default_rng(0)
    air = np.outer(system.air, np.repeat([stray / 1e5, 1], [200, 800]))[:, None, None]

    def frames(mean, count):
        counts = rng.poisson(mean, (4, count, 1, 1000))
        return np.rint(counts + rng.normal(offset, offset / 50, counts.shape)).astype(kind)

    found = quietly(mect.estimate, frames(air, 10), system, frames(air, 20), frames(0, 20))
    assert (found.status[..., :200] != 0).mean() > 0.98
    assert not found.status[..., 200:].any()
    # The step is bounded at ten times 1 more than the attenuation, and water attenuates by 0.2 per cm.
    assert np.quantile(np.abs(found.sino[0, ..., :200]), 0.99) < most
    assert np.abs(found.sino).max() < 1000


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
def test_transmission_that_runs_away_is_flagged_and_keeps_its_attenuation(solver):
    system = counter(1, (20, 50, 75, 120), ("photoelectric", "compton", "rayleigh"))
    signals = system.air[:, None] * np.array([[0.2, 0.25, 0.3], [0.2, 0.3, 0.0]]).T
    exact = quietly(mect.estimate, signals, system, bias_correction=False, solver=solver)
    found = quietly(mect.estimate, signals, system, solver=solver)
    assert np.abs(exact.sino[:, 1]).max() > 500
    np.testing.assert_array_equal(found.sino[:, 0], exact.sino[:, 0])
    assert found.status.tolist() == [0, mect.Status.ZERO_COUNT | mect.Status.RUNAWAY | mect.Status.REGULARIZED]
    assert np.abs(found.sino[:, 1]).max() < 30
    assert system.forward(found.sino[:, 1]).sum() == pytest.approx(signals[:, 1].sum(), rel=0.1)


@pytest.mark.parametrize("basis", [("Al", "iron"), ("iron", "Cu")])
def test_plastic_as_a_large_difference_of_metals_is_no_runaway(basis):
    system = counter(1, basis=basis)
    found = mect.estimate(signals := behind(system, {"polyethylene": np.linspace(0, 20, 9)}), system)
    assert not found.status.any()
    np.testing.assert_allclose(system.forward(found.sino), signals, rtol=1e-3)


def test_integers_are_counts_however_dim_the_beam():
    system = counter(2, (20, 120), ["water"])
    counts = noisy(system.forward([1]), 500)
    below, above = (quietly(mect.decompose, counts, system, share * system.air) for share in (0.9999, 1.0001))
    np.testing.assert_allclose(below, above, atol=0.02)


def test_a_dead_pixel_among_transmission_is_flagged_and_changes_no_other():
    system = counter(1, (20, 50, 75, 120))
    signals, flat = system.forward(np.full((2, 3, 1, 40), 1.5)), np.repeat(system.air[:, None, None], 40, axis=2)
    whole = mect.estimate(signals, system, flat)
    flat[..., 7] = 0
    found = quietly(mect.estimate, signals, system, flat)
    assert (found.status[..., 7] & mect.Status.DEAD_PIXEL).all()
    assert np.count_nonzero(found.status) == 3
    assert np.isfinite(found.sino).all()
    np.testing.assert_array_equal(np.delete(found.sino, 7, axis=-1), np.delete(whole.sino, 7, axis=-1))


@pytest.mark.parametrize("filtered", [False, True])
def test_transmission_follows_each_pixels_flat_in_any_part_of_a_frame(filtered):
    plain, rng = counter(1, (20, 50, 75, 120)), np.random.default_rng(0)
    copper, flux = filtered * rng.uniform(0, 0.05, (150, 200)), rng.uniform(0.5, 1, (150, 200))
    system, water = plain.filtered("Cu", copper) if filtered else plain, rng.uniform(0, 20, (150, 200))
    signals, flat = (flux * behind(plain, {"water": cm, "Cu": copper}) for cm in (water, 0 * water))
    found = mect.decompose(signals[:, None], system, flat, ncore=4)
    np.testing.assert_allclose(found[0, 0], water, atol=0.01)


def test_faint_pixels_are_found_in_any_part_of_a_frame():
    system = counter(1)
    flat = system.air[:, None, None] * np.random.default_rng(0).choice([1, 1e3], (100, 200))
    signals = 0.61 * flat[:, None]
    one, many = (quietly(mect.decompose, signals, system, flat, ncore=ncore) for ncore in (1, 4))
    np.testing.assert_array_equal(one, many)
