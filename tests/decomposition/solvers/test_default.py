"""The default estimate: what it is, how little bias it has, and that float32 gives the same."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special

import tomopy_mect as mect
from tomopy_mect.decomposition.solvers.cascade import cascade_for
from tomopy_mect.decomposition.solvers.tuned import Stage

import jobs
import support
from jobs import random_job, random_ray


def plain_default(system, counts):
    """One ray, by the formulas of docs/method.md."""
    _, weights, f = system.support
    prepared = cascade_for(system).system
    depth = np.log((system.air.sum() + 0.5) / (counts.sum() + 0.5))
    wide = (depth + 1) / prepared.sizes
    widths = np.where(np.arange(len(f)) == prepared.softest_basis, wide, (0.06 * depth + 0.02) / prepared.firmness)

    def knee(z):
        return 1 + 4 * z**2 * np.where(z > 0, 1, 1 / 64)

    def cost(z):
        misfit = scipy.special.kl_div(counts, system.forward(depth * prepared.light + widths * z)).sum()
        return misfit + (z**2 / (1 + np.sqrt(knee(z)))).sum()

    z = scipy.optimize.minimize(cost, np.zeros(len(f)), method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}).x
    anchor, precision = depth * prepared.light + widths * z, np.diag(knee(z) ** -1.5 / widths**2)
    passed = weights * np.exp(-anchor @ f)
    mean, bound = passed.sum(axis=1), np.diag((10 * wide) ** -2)
    slopes = passed @ f.T / mean[:, None]
    weight = np.maximum(mean, counts / 2 - 3)
    posterior = np.linalg.inv(slopes.T * weight @ slopes + precision + bound)
    more = passed @ ((posterior / 2 + posterior @ precision @ posterior / 4) @ f * f).sum(axis=0)
    return anchor + np.linalg.solve(slopes.T * (weight + more / 2) @ slopes + bound, (mean - counts - more) @ slopes)


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
@pytest.mark.parametrize("photons", [2e3, 1e5])
def test_it_is_what_the_manual_says(solver, photons):
    system = mect.System.binned(jobs.kramers(120, photons), [20, 45, 60, 80, 120], ["water", "bone", "I"], resolution=6)
    mean = support.behind(system, {"water": 15, "bone": 1})
    counts = support.noisy(mean, 8)
    error = support.quietly(mect.decompose, counts, system, solver=solver).T - [
        plain_default(system, c) for c in counts.T
    ]
    information = np.linalg.inv(mect.crlb(mect.decompose(mean, system, bias_correction=False), system))
    assert ((error @ information * error).sum(axis=1) < 0.02**2).all()


@pytest.mark.parametrize("bins", [2, 3, 5])
@pytest.mark.parametrize(("least", "most"), [(3, 0.13), (30, 0.03), (300, 0.015)])
def test_its_bias_is_a_small_share_of_sigma_and_its_spread_the_bound(bins, least, most):
    system, sino = jobs.dim_ray(bins, least)
    bias, spread = jobs.bias_and_spread(system, sino, 100_000)
    assert np.abs(bias).max() < most
    assert (spread < 1.15).all()
    if least >= 30:
        assert spread == pytest.approx(1, abs=0.03)


def test_with_many_counts_it_is_ml_less_the_bias_of_cox_and_snell(tube):
    system = mect.System.binned(tube.scaled(1e6), [25, 50, 75, 160], ["water", "bone"], resolution=5)
    sino = np.array([20.0, 1.0])
    _, weights, f = system.support
    passed, covariance = weights * np.exp(-sino @ f), mect.crlb(sino, system)
    bias = covariance @ (passed @ f.T).T @ (passed @ (covariance @ f * f).sum(axis=0) / passed.sum(axis=1)) / 2
    counts = support.noisy(system.forward(sino), 100_000)
    removed = mect.decompose(counts, system, bias_correction=False) - mect.decompose(counts, system)
    np.testing.assert_allclose(removed.mean(axis=1, dtype=float), bias, rtol=0.2)


@pytest.mark.parametrize("material", ["water", "iron"])
def test_there_is_no_step_from_bright_rays_to_dim_ones(material):
    system = mect.System.binned(jobs.kramers(120, 1e6), [20, 65, 120], ["water", "iron"], resolution=8)
    thickness = np.linspace(0, 45 if material == "water" else 1.3, 4000)
    sino = support.quietly(mect.decompose, support.behind(system, {material: thickness}), system).astype(float)
    sigma = np.sqrt(np.einsum("iir->ir", mect.crlb(np.outer(system.basis.fit(material), thickness), system)))
    assert np.abs(np.diff(sino, 2) / sigma[:, 1:-1]).max() < 0.03


def test_bright_matter_far_from_the_prior_is_read_rightly():
    system = mect.System.binned(jobs.kramers(120, 1e7), [20, 33.2, 50, 70, 120], ["water", "I", "Gd"], resolution=4)
    for sino in ([0, 0.4, 0], [0, 0, 0.5], [2, 0.2, 0.2]):
        bias, spread = jobs.bias_and_spread(system, np.array(sino, float), 4000)
        assert np.abs(bias).max() < 0.1
        assert spread == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("names", "kvp", "material"),
    [
        (("Al", "iron"), 50, "PMMA"),
        (("Al", "iron"), 50, "iron"),
        (("bone", "Al"), 50, "water"),
        pytest.param(("Al", "Cu"), 60, "Cu", id="next to an edge"),
    ],
)
def test_heavy_bases_read_plastic_and_their_own_matter_with_little_bias(names, kvp, material):
    system = mect.System.binned(jobs.kramers(kvp, 1e4), [kvp / 4, kvp / 2.1, np.inf], names, resolution=kvp / 15)
    mean = support.behind(system, {material: 2 / jobs.typical_mu(system, material)})
    start = np.linalg.lstsq(system.basis([25, 40]).T, mect.attenuation(material, [25, 40]), rcond=None)[0]
    sino = scipy.optimize.fsolve(
        lambda a: np.log(system.forward(a) / mean), 2 / jobs.typical_mu(system, material) * start
    )
    bias, _ = jobs.bias_and_spread(system, sino, 4000)
    assert np.abs(bias).max() < 0.2


@pytest.mark.parametrize(("names", "kvp"), [(("iron", "Pb"), 300), (("Ti", "W"), 250), (("bone", "I"), 80)])
def test_without_a_light_basis_the_prior_is_around_the_one_that_has_no_edge(names, kvp, searched_again):
    edges = [0.2 * kvp, 0.33 * kvp, 0.55 * kvp, np.inf]
    system = mect.System.binned(jobs.kramers(kvp, 1e5), edges, names, resolution=kvp / 20)
    depths = np.linspace(0, 4, 2000)
    counts = support.noisy(support.behind(system, {names[0]: depths / jobs.typical_mu(system, names[0])}))
    found = support.quietly(mect.estimate, counts, system)
    assert sum(map(len, searched_again)) < 200
    assert not found.status.any()


def test_ordinary_jobs_stay_in_float32_and_agree_with_float64(passed_on):
    for name, system, layers in jobs.ordinary_jobs():
        counts = support.noisy(support.behind(system, layers), 16).reshape(len(system.air), -1)
        passed_on.clear()
        support.quietly(mect.decompose, counts, system)
        assert sum(passed_on) < 0.005 * counts.shape[1], name
        assert support.distance_from_float64(system, counts).max() < 0.02, name


@pytest.mark.parametrize("seed", range(12))
def test_random_jobs_agree_with_float64(seed):
    assert support.distance_from_float64(*random_job(seed, 8)).max() < 0.02


@pytest.mark.parametrize("seed", range(15))
def test_so_do_other_agents_and_voltages(seed):
    assert support.distance_from_float64(*jobs.suited_job(seed, 4)).max() < 0.02


@pytest.mark.parametrize("seed", [164, 181, 238, 375, 539])
def test_so_do_those_with_a_large_correction_a_misfit_or_a_twin(seed):
    assert support.distance_from_float64(*random_job(seed, 16)).max() < 0.02


@pytest.mark.parametrize(
    "seed", [929, 817, 1092], ids=["a twin that fits better", "barely unmatched", "nearly singular"]
)
def test_so_do_systems_that_are_hardly_invertible(seed):
    assert support.distance_from_float64(*random_job(seed, 8)).max() < 0.02


def test_so_does_a_weak_basis_with_two_anchors_near_light_matter(data):
    assert support.distance_from_float64(*random_job(379, 32, data)).max() < 0.02


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
def test_right_at_a_fold_counts_that_no_object_gives_take_no_leap(solver):
    system, counts = random_ray(1528, [299797, 394451, 556847])
    result = support.quietly(mect.estimate, counts, system, solver=solver)
    assert result.status == mect.Status.FOLD | mect.Status.REGULARIZED | mect.Status.RUNAWAY
    assert result.deviance == pytest.approx(support.deviance(system, result.sino.astype(float), counts), rel=0.01)


def test_a_bin_far_brighter_than_the_anchors_counts_as_unmatched_in_float32_too(data):
    system, counts = random_ray(7939, [4, 104, 152], data)
    for solver in ("tuned", "safeguarded"):
        assert support.quietly(mect.estimate, counts, system, solver=solver).status & mect.Status.FOLD
    assert support.distance_from_float64(system, counts) < 0.02


def test_near_a_fold_it_does_not_matter_where_float64_starts():
    assert support.distance_from_float64(*random_ray(1918, [559, 1784])) < 0.02


@pytest.mark.parametrize(
    ("seed", "counts"),
    [
        pytest.param(1819, [3659, 19326], id="beyond a fold"),
        pytest.param(1718, [2406, 2149, 5222, 4537, 5528], id="far from the guess"),
        pytest.param(315, [952, 930, 1090, 2799, 1698, 2159], id="near light matter"),
        pytest.param(1034, [15, 5, 12, 19, 17, 11], id="singular in float32"),
        pytest.param(3215, [3, 104, 472, 738], id="nearly converged"),
        pytest.param(5160, [9, 586, 4658, 3335], id="far from light matter"),
        pytest.param(6234, [0, 1, 30, 72, 101, 129], id="passed on a long way"),
        pytest.param(1972, [0, 0, 26, 428, 1465, 4078, 3752], id="after a long search"),
        pytest.param(4208, [83, 856, 1462], id="after a long search along a fold"),
        pytest.param(4208, [83, 899, 1560], id="after eleven steps along a fold"),
        pytest.param(4208, [81, 866, 1523], id="with a bin far brighter than its mean"),
        pytest.param(334, [231, 341, 594, 602], id="after a step that is uphill within rounding"),
        pytest.param(153, [6571, 12250, 10507, 24069, 19536, 11678], id="beyond a shoulder"),
        pytest.param(6731, [2, 51, 432, 639, 791, 729], id="in a flat valley"),
        pytest.param(7443, [0, 0, 9, 260], id="starved, and a bad fit"),
        pytest.param(230, [0, 0, 682], id="starved, and handed on"),
        pytest.param(7657, [0, 21, 2468, 5014], id="within the prior's σ of each other"),
    ],
)
def test_of_two_anchors_both_solvers_take_the_same(seed, counts, data):
    assert support.distance_from_float64(*random_ray(seed, counts, data)) < 0.02


@pytest.mark.parametrize("rays", [16, 37, 64, 91])
@pytest.mark.parametrize("share", [0.2, 1])
@pytest.mark.parametrize("ray", [(1718, [2406, 2149, 5222, 4537, 5528]), (1819, [3659, 19326])], ids=["3 bases", "2"])
def test_an_anchor_in_another_valley_is_passed_on_once_wherever_it_lies(ray, rays, share, data, searched_again):
    system, odd = random_ray(*ray, data)
    places = np.random.default_rng(rays).random(rays) < share
    places[[0, -13, -1]] = True
    counts = np.where(places, odd, support.behind(system, {"water": [1.0]}))
    assert support.distance_from_float64(system, counts).max() < 0.02
    assert sorted(searched_again[0]) == list(np.flatnonzero(places))


@pytest.mark.parametrize("counts", [[2, 5, 31, 38], [1, 8, 13, 40]])
def test_a_dim_ray_with_a_long_way_from_its_anchor_is_converged_further(counts, data):
    assert support.distance_from_float64(*random_ray(2107, counts, data)) < 0.02


@pytest.mark.parametrize(
    ("seed", "counts"),
    [
        pytest.param(2026, [2, 127, 858], id="the longest way"),
        pytest.param(5717, [0, 0, 4, 104, 288], id="a long way for an empty bin"),
        pytest.param(7466, [2, 12, 73], id="a long way from light matter"),
        pytest.param(6363, [0, 0, 0, 59, 634], id="a large correction"),
        pytest.param(6363, [0, 0, 0, 67, 620], id="a large correction on a short way"),
        pytest.param(2655, [0, 0, 0, 230, 1890], id="starved, with bright bins"),
        pytest.param(8985, [0, 0, 0, 0, 61, 206], id="starved, and close to light matter"),
        pytest.param(11210, [0, 1, 91, 1312], id="close to singular for an empty bin"),
        pytest.param(379, [440, 685, 872, 2135, 2723], id="a long way through metal"),
        pytest.param(834, [48730, 41382, 90676, 109607, 101639], id="a large correction, close to singular"),
        pytest.param(1202, [547, 638, 1007], id="a large correction on a long way"),
        pytest.param(1202, [545, 628, 1047], id="a correction that magnifies the rounding of its way"),
        pytest.param(8993, [33255, 176128, 115787], id="a long way for its counts"),
    ],
)
def test_a_ray_that_magnifies_the_errors_of_float32_is_finished_in_float64(seed, counts, data):
    assert support.distance_from_float64(*random_ray(seed, counts, data)) < 0.02


@pytest.mark.parametrize("counts", [[8991, 52774, 71773], [9380, 54312, 73356]])
def test_a_ray_at_a_fold_is_converged_further(counts, data):
    assert support.distance_from_float64(*random_ray(817, counts, data)) < 0.02


def test_so_is_one_in_a_valley_that_bends(data):
    assert support.distance_from_float64(*random_ray(7504, [462, 348, 970, 915, 1053], data)) < 0.02


@pytest.mark.parametrize(
    ("seed", "counts"),
    [(9747, [248, 244, 441, 464]), (9426, [150, 256, 237, 363, 472, 476]), (11509, [0, 1, 74, 1120, 1731, 3265])],
)
def test_the_fine_nodes_hold_below_a_k_edge_behind_a_thick_object(seed, counts, data):
    assert support.distance_from_float64(*random_ray(seed, counts, data)) < 0.01


def test_bone_on_a_weak_basis_stays_in_float32(data, passed_on):
    (system,) = (system for name, system, _ in jobs.ordinary_jobs(data) if "5 bins, water, bone" in name)
    counts = support.noisy(support.behind(system, {"water": 23, "bone": 3}), 2000)
    support.quietly(mect.decompose, counts, system)
    assert passed_on[0] < 40
    assert support.distance_from_float64(system, counts).max() < 0.02


@pytest.mark.parametrize("seed", [8, 25, 58])
def test_so_does_a_heavy_disc_on_three_weak_bases(seed, data, passed_on):
    system, counts = random_job(seed, 4, data, heavy=True)
    support.quietly(mect.decompose, counts, system)
    assert sum(passed_on) < 0.15 * counts.shape[1]
    assert support.distance_from_float64(system, counts).max() < 0.01


@pytest.mark.parametrize(("seed", "heavy"), [(40068, False), (40198, False), (39, True)])
def test_with_bins_to_spare_a_long_way_from_the_anchor_stays_in_float32(seed, heavy, data, passed_on):
    system, counts = random_job(seed, 4, data, heavy)
    support.quietly(mect.decompose, counts, system)
    assert passed_on[0] < 0.3 * counts.shape[1]
    assert support.distance_from_float64(system, counts).max() < 0.01


@pytest.mark.parametrize(("seed", "heavy"), [(2048, False), (1133, True), (1578, True)])
def test_unless_its_variance_magnifies_rounding(seed, heavy, data):
    assert support.distance_from_float64(*random_job(seed, 8, data, heavy)).max() < 0.01


@pytest.mark.parametrize(
    ("seed", "counts"), [(205123, [54160, 99108, np.nan, 72860]), (202100, [6134, 28477, 25496, 26954, np.nan])]
)
def test_or_its_spare_bin_is_dead(seed, counts, data):
    assert support.distance_from_float64(*random_ray(seed, counts, data)) < 0.01


@pytest.mark.parametrize("seed", [91, 176])
def test_a_bright_ray_with_fewer_bins_than_bases_is_at_its_anchor(seed, data):
    assert support.distance_from_float64(*jobs.mixed_job(seed, 4, data)).max() < 0.01


@pytest.mark.parametrize("seed", [174220, 174791, 460040])
def test_so_is_one_whose_counts_drown_its_prior_in_float32(seed, data):
    assert support.distance_from_float64(*jobs.mixed_job(seed, 32, data)).max() < 0.02


def test_a_fisher_matrix_close_to_singular_costs_float32_no_accuracy(data):
    assert support.distance_from_float64(*random_job(329, 32, data)).max() < 0.01


def test_a_long_search_stays_in_float32_if_the_system_has_no_fold(data, passed_on):
    system, counts = random_job(389, 4, data, heavy=True)
    assert (support.quietly(mect.estimate, counts, system, solver="safeguarded").iterations > 12).mean() > 0.03
    passed_on.clear()
    support.quietly(mect.decompose, counts, system)
    assert sum(passed_on) < 0.025 * counts.shape[1]
    assert support.distance_from_float64(system, counts).max() < 0.02


def test_float64_goes_on_from_the_anchor_that_float32_found(passed_on, data):
    system, counts = random_job(59, 4, data, heavy=True)
    tuned = support.quietly(mect.estimate, counts, system)
    assert sum(passed_on) > counts.shape[1] / 2
    exact = support.quietly(mect.estimate, counts, system, solver="safeguarded")
    assert np.median(tuned.iterations) <= 2 < np.median(exact.iterations)
    assert (tuned.status == exact.status).mean() > 0.99


def test_the_heavy_stage_goes_on_from_an_anchor_that_the_quick_one_nearly_found(monkeypatch):
    system, counts = random_job(2107, 4)
    known, steps, solve = [], [], Stage.solve_some

    def watched(stage, rays, found, index):
        known.extend(~np.isnan(found.sino[0, index]))
        left = solve(stage, rays, found, index)
        steps.extend(found.iterations[index])
        return left

    monkeypatch.setattr(Stage, "solve_some", watched)
    support.quietly(mect.decompose, counts, system)
    assert sum(known) > 50
    assert np.median(np.array(steps)[known]) == 2


@pytest.mark.parametrize(("seed", "realistic"), [(2, False), (6079, True)], ids=["one step", "several steps"])
def test_plastic_far_from_the_prior_stays_in_the_quick_stage(seed, realistic, searched_again, request):
    system, counts = random_job(seed, 4, request.getfixturevalue("data") if realistic else None)
    support.quietly(mect.decompose, counts, system)
    assert sum(map(len, searched_again)) < 0.2 * counts.shape[1]


def test_so_does_plastic_that_the_basis_does_not_fit(searched_again, data):
    system, counts = random_job(7424, 4, data)
    assert np.median(support.quietly(mect.estimate, counts, system).deviance) > 100
    assert len(searched_again[0]) < 0.3 * counts.shape[1]


@pytest.mark.parametrize("thickest", [0.02, 0.1, 0.3])
def test_so_does_plastic_behind_a_filter_that_differs_by_pixel(thickest, searched_again):
    plain = mect.System.binned(jobs.kramers(120, 1e6), [20, 50, 70, 120], ["water", "I"], resolution=6)
    copper = np.random.default_rng(0).uniform(0, thickest, 500)
    counts = support.noisy(support.behind(plain, {"polyethylene": np.linspace(5, 20, 500), "Cu": copper}))
    support.quietly(mect.decompose, counts, plain.filtered("Cu", copper))
    assert sum(map(len, searched_again)) < 25


@pytest.mark.parametrize("rays", [5, 37, 52, 91])
def test_heavy_rays_are_passed_on_once_each(rays, searched_again):
    system = mect.System.binned(jobs.kramers(120, 1e6), [20, 50, 70, 120], ["water", "iron"], resolution=6)
    mect.decompose(support.behind(system, {"iron": np.ones(rays)}), system)
    assert sorted(searched_again[0]) == list(range(rays))


@pytest.mark.parametrize("seed", [2, 13])
def test_the_quick_stage_gives_them_up_after_one_step(seed, data, monkeypatch):
    system, counts = random_job(seed, 4, data, heavy=True)
    steps, solve = [], Stage.solve_some

    def watched(stage, rays, found, index):
        steps.extend(found.iterations[index] - 2)
        return solve(stage, rays, found, index)

    monkeypatch.setattr(Stage, "solve_some", watched)
    support.quietly(mect.decompose, counts, system)
    assert len(steps) > 800
    assert np.mean(steps) < 1.5


@pytest.mark.parametrize("seed", [9827, 9878, 10365])
def test_the_fine_nodes_hold_for_the_heavier_rays_that_the_quick_stage_keeps(seed):
    assert support.distance_from_float64(*jobs.bright_pair_job(seed, 4)).max() < 0.01


@pytest.mark.parametrize("metal", ["Ti", "iron"])
def test_behind_metal_both_solvers_end_in_the_same_valley(metal):
    system, _ = jobs.random_system(np.random.default_rng(15))
    counts = support.noisy(support.behind(system, {metal: np.linspace(0, 4, 1000) / mect.attenuation(metal, 40)}))
    assert support.distance_from_float64(system, counts).max() < 0.02


def test_where_the_counts_overrule_the_prior_it_is_exact_ml(data):
    system, counts = random_ray(2012, [2009, 4975, 3608], data)
    result = support.quietly(mect.estimate, counts, system)
    assert result.status == 0
    np.testing.assert_allclose(system.forward(result.sino.astype(float)), counts, atol=0.1)


def test_no_runaway_keeps_its_optimum(tube):
    system = mect.System.binned(tube.scaled(3e4), [30, 110, 140, 160])
    counts = support.noisy(support.behind(system, {"iron": 0.6}), 4000)
    exact, default = (support.quietly(mect.estimate, counts, system, bias_correction=on) for on in (False, None))
    assert (exact.status == mect.Status.RUNAWAY).any()
    assert not (default.status == mect.Status.RUNAWAY).any()


def test_nor_does_one_that_fits_far_better_than_any_real_object(data):
    system, counts = random_ray(21454, [0, 31, 147, 199], data)
    result = support.quietly(mect.estimate, counts, system)
    assert result.status & mect.Status.RUNAWAY
    assert 10 < result.sino[0] < 30


def test_bright_rays_far_from_light_matter_are_not_left_to_rounding():
    system = jobs.with_photons(jobs.random_system(np.random.default_rng(99))[0], 3.86e7)
    counts = support.noisy(np.array([35143, 416393, 1372127, 2776140, 3250315, 1769468]), 3000)
    assert support.distance_from_float64(system, counts).max() < 0.02


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
def test_the_search_does_not_crawl_towards_an_empty_bin(solver):
    system, counts = random_job(45, 2, heavy=True)
    empty = counts[0] == 0
    assert empty.sum() > 100
    assert support.quietly(mect.estimate, counts[:, empty], system, solver=solver).iterations.mean() < 10


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
def test_a_correction_that_runs_away_is_flagged_though_no_real_object_folds(solver):
    """Aluminium and iron look all but alike to these two bins in air, where it gave 29 g/cm² of the first."""
    system, counts = jobs.random_pair_job(520233, 1)[0], np.array([[200925102], [398303388]])
    found = support.quietly(mect.estimate, counts, system, solver=solver)
    assert found.status == mect.Status.FOLD | mect.Status.RUNAWAY | mect.Status.REGULARIZED
    assert np.abs(found.sino).max() < 0.2
