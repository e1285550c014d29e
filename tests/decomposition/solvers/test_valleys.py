"""Where a search may start from its guess, and where it must come from light matter."""

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.decomposition.solvers.cascade import cascade_for
from tomopy_mect.decomposition.solvers.folds import any_objects
from tomopy_mect.decomposition.solvers.tuned import Stage

import jobs
import support
from jobs import random_ray

# Each stage counts two steps for its first and last evaluation.
AT_THE_GUESS = 2


def counter(names, edges=(20, 65, 120)):
    return mect.System.binned(jobs.kramers(120, 1e6), edges, names, resolution=8)


def wedge(system, material, cm):
    return support.noisy(support.behind(system, {material: np.linspace(0.2, 1, 500) * cm}))


@pytest.mark.parametrize("options", [{}, {"bias_correction": False}], ids=["default", "exact"])
@pytest.mark.parametrize(
    ("names", "material", "cm"), [(["water", "bone"], "bone", 7), (["photoelectric", "compton"], "iron", 0.7)]
)
def test_stone_and_metal_take_a_step_or_two_from_their_guess(names, material, cm, options):
    system = counter(names, (20, 50, 70, 120))
    counts = wedge(system, material, cm)
    assert support.quietly(mect.estimate, counts, system, **options).iterations.mean() < AT_THE_GUESS + 1.5
    assert support.distance_from_float64(system, counts, **options).max() < 0.01


def test_the_quick_stage_gives_up_on_stone_after_one_step(monkeypatch):
    steps, solve = [], Stage.solve_some

    def watched(stage, rays, found, index):
        steps.extend(found.iterations[index])
        return solve(stage, rays, found, index)

    monkeypatch.setattr(Stage, "solve_some", watched)
    system = counter(["water", "bone"], (20, 50, 70, 120))
    mect.decompose(wedge(system, "bone", 7), system)
    assert np.median(steps) == AT_THE_GUESS + 1


@pytest.mark.parametrize("seed", [75, 105, 139, 441, 864])
def test_any_matter_ends_in_the_valley_of_float64(seed, data):
    system, _ = jobs.random_system(np.random.default_rng(seed), data)
    cascade = cascade_for(system)
    has_edge = bool({"I", "Gd"} & set(system.basis.names))
    assert (cascade.valleys.total == np.inf) == has_edge
    objects = any_objects(cascade.system)
    counts = support.noisy(system.forward(np.hstack([objects, objects / 2, objects / 5])), seed=seed)
    assert support.distance_from_float64(system, counts).max() < 0.05


@pytest.mark.parametrize(
    ("seed", "counts"),
    [
        pytest.param(1499, [5, 1, 2, 0, 7], id="few counts in all"),
        pytest.param(1369, [1, 222, 3214], id="few in one bin, for three bases"),
        pytest.param(5440, [229, 10335, 29273], id="a K-edge among three bases"),
        pytest.param(11409, [0, 14, 70, 84], id="a K-edge among two"),
        pytest.param(2403, [40, 37057, 124983], id="a faint bin below a K-edge"),
        pytest.param(102658, [0, 2, 530, 1897], id="an empty and a faint bin, and two that fold"),
        pytest.param(41372, [2048, 11654], id="thousands in each bin, with a K-edge"),
        pytest.param(58, [9646, 6448, 18303, 36460], id="a model that turns"),
        pytest.param(20767, [8, 7547, 31358], id="one that turns among light objects"),
        pytest.param(539, [98322, 52272], id="a fold"),
    ],
)
def test_a_ray_whose_guess_lies_in_another_valley_starts_from_light_matter(seed, counts, data):
    assert support.distance_from_float64(*random_ray(seed, counts, data)) < 0.02


def test_so_does_one_whose_only_spare_bin_is_empty():
    system, _ = jobs.suited_job(505052, 1)
    assert support.distance_from_float64(system, np.array([[0], [3], [6609]])) < 0.02


def test_among_twins_exact_ml_takes_the_one_that_light_matter_leads_to(data):
    system, counts = random_ray(20767, [1, 2314, 13056], data)
    water, iodine = support.quietly(mect.decompose, counts, system, bias_correction=False)[:, 0]
    assert water > 18  # its twin has 14 g/cm², with 70 mg/cm² of iodine
    assert abs(iodine) < 0.02


@pytest.mark.parametrize(
    ("seed", "counts"), [(11409, [0, 14, 70, 84]), (153, [6571, 12250, 10507, 24069, 19536, 11678])]
)
def test_a_search_does_not_crawl_where_the_ground_is_level(seed, counts, data):
    system, counts = random_ray(seed, counts, data)
    assert support.quietly(mect.estimate, counts, system, solver="safeguarded").iterations < 30


@pytest.mark.parametrize(("seed", "counts"), [(20104, [1472, 14765, 18365]), (20189, [429, 730, 761])])
def test_nor_does_it_zigzag_along_a_fold(seed, counts, data):
    system, counts = random_ray(seed, counts, data)
    assert support.quietly(mect.estimate, counts, system).iterations < 25


@pytest.mark.parametrize("options", [{}, {"bias_correction": False}], ids=["default", "exact"])
def test_a_group_of_heavy_rays_gives_what_each_does_among_light_ones(options):
    system = counter(["water", "bone"], (20, 50, 70, 120))
    heavy = wedge(system, "bone", 7).astype(float)
    heavy[0, ::50] = np.nan
    mixed = np.stack([heavy, wedge(system, "water", 20)], axis=-1)
    alone, among = (support.quietly(mect.estimate, counts, system, **options) for counts in (heavy, mixed))
    for name in ("sino", "status", "deviance", "iterations"):
        np.testing.assert_array_equal(getattr(alone, name), getattr(among, name)[..., 0])


def test_a_guess_that_leads_to_a_level_valley_below_light_matter_is_not_trusted():
    edges = [13.7441, 21.6463, np.inf]
    system = mect.System.binned(jobs.kramers(68.7205, 457799), edges, ["PMMA", "Al"], layers=[("CdTe", 0.1)])
    assert support.distance_from_float64(system, np.array([[210], [839]])) < 0.02


def test_nor_is_one_that_leads_far_below_polyethylene():
    tubes = [jobs.kramers(66.9955, 3854112), jobs.kramers(77.8539, 821524)]
    system = mect.System.integrating(tubes, ["photoelectric", "compton"])
    assert support.distance_from_float64(system, np.array([[15769.267], [3821.054]])) < 0.02


@pytest.mark.parametrize(("job", "seed"), [(jobs.bright_pair_job, 9522), (jobs.random_pair_job, 521433)])
def test_nor_is_any_where_light_matter_all_but_folds(job, seed):
    system, _ = job(seed, 1)
    heavier = system.basis.names[1]
    counts = wedge(system, heavier, 8 / jobs.typical_mu(system, heavier))
    assert not cascade_for(system).folding.possible
    assert support.distance_from_float64(system, counts).max() < 0.02


@pytest.mark.parametrize(
    "job",
    [
        pytest.param(lambda data: jobs.random_job(500419, 32, data), id="too close to tell"),
        pytest.param(lambda data: jobs.random_job(576951, 32, data), id="light matter just beyond a fold"),
        pytest.param(lambda _: jobs.random_pair_job(3605, 32), id="plastic at a fold of two metals"),
        pytest.param(lambda _: jobs.dim_pair_job(608138), id="two metals that are much alike"),
    ],
)
def test_both_precisions_take_the_same_twin(job, data):
    assert support.distance_from_float64(*job(data)).max() < 0.02
