"""The kernel for two bins and two bases, against float64."""

import numpy as np
import pytest

import tomopy_mect as mect

import jobs
import support

WATER = np.linspace(0, 28, 2000)
LAYERS = {"water": WATER, "bone": WATER * np.resize([0, 0.02, 0.05], 2000)}


def counter(photons, names=("water", "bone")):
    return mect.System.binned(jobs.kramers(120, photons), [20, 65, 120], names, resolution=8)


def two_scans(voltages, photons, names):
    return mect.System.stacked([mect.System.binned(jobs.kramers(kvp, photons), [8, np.inf], names) for kvp in voltages])


@pytest.mark.parametrize("photons", [1e5, 1e7])
@pytest.mark.parametrize("names", [("water", "bone"), ("Al", "PMMA"), ("photoelectric", "compton")])
def test_it_keeps_nearly_every_ray_through_tissue(photons, names, searched_again):
    system = counter(photons, names)
    counts = support.noisy(support.behind(system, LAYERS))
    support.quietly(mect.decompose, counts, system)
    assert sum(map(len, searched_again)) < 0.06 * counts.shape[1]
    assert support.distance_from_float64(system, counts).max() < 0.01


@pytest.mark.parametrize(
    ("photons", "material", "cm"),
    [(1e6, "bone", 10), (1e6, "Al", 6), (1e6, "Ti", 1.5), (1e8, "polyethylene", 25), (1000, "water", 10)],
)
def test_so_it_does_through_other_matter_and_in_a_dim_beam(photons, material, cm, searched_again):
    system = counter(photons)
    counts = support.noisy(support.behind(system, {material: np.linspace(0, cm, 2000)}))
    support.quietly(mect.decompose, counts, system)
    assert sum(map(len, searched_again[:1])) < 0.1 * counts.shape[1]
    assert support.distance_from_float64(system, counts).max() < 0.01


@pytest.mark.parametrize(
    ("seed", "counts"),
    [
        pytest.param(320515, [13, 63], id="a valley that bends within the way to the estimate"),
        pytest.param(303989, [281, 2369], id="a correction long enough to feel its bound"),
        pytest.param(1801, [17, 74], id="a bound that cuts the step short"),
        pytest.param(320545, [217949610, 127026956], id="rounding along the weak direction"),
    ],
)
def test_it_does_not_vouch_for(seed, counts):
    system, _ = jobs.random_pair(np.random.default_rng(seed))
    assert support.distance_from_float64(system, support.noisy(np.array(counts), 1000)).max() < 0.02


@pytest.mark.parametrize("seed", [9, 22, 56, 83])
def test_it_keeps_rays_with_few_counts_an_empty_bin_or_a_weak_basis(seed, searched_again):
    rng = np.random.default_rng(seed)
    system, _ = jobs.random_pair(rng)
    counts = support.noisy(support.behind(system, jobs.random_object(rng, system, 8)[0])).reshape(2, -1)
    support.quietly(mect.decompose, counts, system)
    assert sum(map(len, searched_again)) < 0.1 * counts.shape[1]
    assert support.distance_from_float64(system, counts).max() < 0.01


@pytest.mark.parametrize("seed", [59, 100, 101, 319, 665, 1064, 1107, 1189, 1601, 1663, 2303, 5801])
def test_dim_rays_with_any_counts_have_the_value_flags_and_deviance_of_float64(seed):
    system, counts = jobs.dim_pair_job(seed)
    tuned, exact = (support.quietly(mect.estimate, counts, system, solver=s) for s in ("tuned", "safeguarded"))
    np.testing.assert_array_equal(tuned.status, exact.status)
    empty = counts.min(axis=0) <= 0
    np.testing.assert_allclose(tuned.deviance[empty], exact.deviance[empty], atol=0.3, rtol=0.1)
    assert support.distance_from_float64(system, counts).max() < 0.02


def test_no_rays_bits_depend_on_how_many_rounds_its_neighbours_take():
    system, counts = counter(3e4), np.random.default_rng(0).uniform(0, 1, (2, 3000)) ** [[1], [3]]
    counts = support.noisy(support.behind(system, {"water": 25 * counts[0], "Ti": 2 * counts[1]}))
    whole = support.quietly(mect.estimate, counts, system)
    assert {2, 4, 6} <= set(whole.iterations)
    assert (counts == 0).any()
    order = np.argsort(whole.iterations)
    np.testing.assert_array_equal(support.quietly(mect.decompose, counts[:, order], system), whole.sino[:, order])


@pytest.mark.parametrize("seed", range(20))
def test_lines_scans_and_counters_agree_with_float64(seed):
    assert support.distance_from_float64(*jobs.random_pair_job(seed, 4)).max() < 0.02


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(263, id="both priors have a say"),
        pytest.param(264, id="the softer basis is drawn too"),
        pytest.param(272, id="one step does not reach the anchor"),
        pytest.param(59, id="the nodes disagree"),
        pytest.param(240, id="the prior narrows the spread"),
        pytest.param(3183, id="metal leaves one count beside many"),
    ],
)
def test_so_do_those_in_which(seed):
    assert support.distance_from_float64(*jobs.random_pair_job(seed, 4)).max() < 0.02


def test_a_large_correction_feels_the_softer_basiss_prior_too():
    system, _ = jobs.random_pair_job(5065, 1)
    assert support.distance_from_float64(system, np.array([[14, 15], [42, 45]])).max() < 0.01


def test_it_follows_each_pixels_filter_and_flat(searched_again):
    rng, plain = np.random.default_rng(0), counter(1e6)
    copper, flux = rng.uniform(0, 0.05, 2000), rng.uniform(0.1, 1, 2000)
    system = plain.filtered("Cu", copper)
    counts = support.noisy(flux * support.behind(plain, LAYERS | {"Cu": copper}))[:, None, None]
    flat = (flux * system.air)[:, None]
    tuned, exact = (support.quietly(mect.decompose, counts, system, flat, solver=s) for s in ("tuned", "safeguarded"))
    assert sum(map(len, searched_again)) < 200
    error = (tuned - exact)[:, 0, 0]
    information = mect.fisher_information(exact, system, flat)[:, :, 0, 0]
    assert np.einsum("ir,ijr,jr->r", error, information, error).max() < 0.02**2


@pytest.mark.parametrize("count", [0, 0.5, -3, np.nan, np.inf, 1e12])
def test_a_bad_count_is_flagged_as_in_float64_and_harms_no_other_ray(count):
    system = counter(1e5)
    counts = support.noisy(support.behind(system, {"water": 24}), 50).astype(np.float32)
    before = mect.decompose(counts, system)
    counts[0, 20] = count
    tuned, exact = (support.quietly(mect.estimate, counts, system, solver=s) for s in ("tuned", "safeguarded"))
    assert tuned.status[20] == exact.status[20] != 0
    np.testing.assert_array_equal(np.delete(tuned.sino, 20, axis=1), np.delete(before, 20, axis=1))


def test_it_hands_float64_the_anchors_whose_step_rounding_would_spoil(searched_again, passed_on):
    system = two_scans((90, 120), 1e8, ["Al", "iron"])
    counts = support.noisy(support.behind(system, {"polyethylene": np.linspace(10, 20, 2000)}))
    found = support.quietly(mect.estimate, counts, system)
    assert sum(passed_on) > 1500
    assert sum(map(len, searched_again)) < 200
    assert not found.status.any()
    assert support.distance_from_float64(system, counts).max() < 0.01


def test_it_keeps_metal_in_two_bright_scans(searched_again, passed_on):
    system = two_scans((80, 140), 1e7, ["PMMA", "Al"])
    counts = support.noisy(support.behind(system, {"iron": np.linspace(0.1, 0.25, 2000)}))
    support.quietly(mect.decompose, counts, system)
    assert sum(passed_on) + sum(map(len, searched_again)) < 200
    assert support.distance_from_float64(system, counts).max() < 0.01


def test_it_keeps_bright_rays_near_light_matter_whatever_their_variance(searched_again, passed_on):
    system = two_scans((47, 62), 2e8, ["bone", "water"])
    counts = support.noisy(support.behind(system, {"polyethylene": np.linspace(0, 5, 2000)}))
    support.quietly(mect.decompose, counts, system)
    assert sum(passed_on) + sum(map(len, searched_again)) < 200
    assert support.distance_from_float64(system, counts).max() < 0.015


def test_rays_too_bright_for_float32_are_passed_on(passed_on):
    system = counter(1e11)
    mect.decompose(system.forward(np.array([[1.0] * 40, [0.1] * 40])), system)
    assert passed_on[0] == 40
