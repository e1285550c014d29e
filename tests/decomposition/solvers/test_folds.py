"""The flag of rays at a fold."""

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect import Status
from tomopy_mect.decomposition.solvers import folds
from tomopy_mect.decomposition.solvers.cascade import cascade_for
from tomopy_mect.decomposition.solvers.judge import Judge

import jobs
import scenes
import support


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("flux", [1, 100])
def test_a_fold_within_the_data_is_flagged_and_one_far_from_it_is_not(data, flux, corrected):
    system = support.realistic(data, [30, 55, 80, np.inf], flux=flux)
    water = support.noisy(support.behind(system, {"water": np.linspace(0, 20, 3000)}))
    assert not support.quietly(mect.estimate, water, system, bias_correction=corrected).status.any()
    iron = np.linspace(0, 2, 400)
    result, told = scenes.told(
        lambda: mect.estimate(support.behind(system, {"iron": iron}), system, bias_correction=corrected)
    )
    folded = result.status & Status.FOLD
    assert "fold" in told[0]
    assert folded[iron > 1.08].all()
    assert not folded[iron < 0.7].any()


def test_counts_that_no_object_gives_lie_on_the_fold():
    system = mect.System([30, 60, 100], 1e6 * np.array([[1, 1, 1], [0.93, 1.71, 0.3]]), ["photoelectric", "compton"])
    counts = np.round(system.air[:, None] * np.random.default_rng(0).uniform(0.7, 1.3, (2, 500)))
    result = support.quietly(mect.estimate, counts, system, bias_correction=False)
    unmatched = (np.abs(system.forward(result.sino) - counts) > np.sqrt(counts)).any(axis=0)
    assert unmatched.sum() > 100
    assert result.status[unmatched].all()
    assert support.quietly(mect.estimate, counts, system).status[result.deviance > 25].all()


@pytest.mark.parametrize("dark_rays", [0, 3])
def test_bright_counts_that_no_object_gives_are_not_called_starved(dark_rays):
    system, _ = jobs.random_system(np.random.default_rng(1528))
    counts = np.array([[299797, 394451, 556847]] * 5 + [[0, 0, 1]] * dark_rays).T
    result, told = scenes.told(lambda: mect.estimate(counts, system))
    assert (result.status & Status.RUNAWAY).all()
    (warning,) = (words for words in told if "flagged" in words)
    assert "lie at a fold" in warning
    assert ("3 are starved" in warning) == ("more photons" in warning) == ("starved" in warning) == bool(dark_rays)


def one_bin_for_two_edges():
    """It folds behind about a centimetre of water."""
    return jobs.random_system(np.random.default_rng(3))[0]


def beyond_a_fold(system, sino):
    def orientation(at):
        return np.sign(np.linalg.det(support._whitened(system, at, 1.0)))

    return orientation(sino) != orientation(0 * sino)


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
@pytest.mark.parametrize("filtered", [False, True])
def test_the_flag_follows_the_sign_of_the_determinant(solver, filtered, passed_on):
    plain = one_bin_for_two_edges()
    water = np.linspace(0, 4, 2000) ** 2
    ahead = np.resize([0.0, 0.3, 3.0], water.size) * filtered
    system = plain.filtered("water", ahead) if filtered else plain
    counts = support.noisy(support.behind(plain, {"water": water + ahead}))
    status = support.quietly(mect.estimate, counts, system, solver=solver).status
    folded = status & Status.FOLD > 0
    assert folded[beyond_a_fold(plain, np.outer([1, 0, 0], water + ahead)) & (water > 0.5)].mean() > 0.97
    assert folded[~beyond_a_fold(plain, np.outer([2, 0, 0], water + ahead))].mean() < 0.03
    assert not (status & ~np.uint16(sum(Status))).any()
    assert solver == "safeguarded" or sum(passed_on) < 0.2 * water.size


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
def test_exact_ml_flags_a_twin_that_could_pass_for_plastic(solver):
    system = jobs.random_system(np.random.default_rng(171))[0]
    iodine = np.outer([0, 0, 1], np.linspace(0.2, 0.33, 50))
    assert beyond_a_fold(system, iodine).all()
    result = support.quietly(mect.estimate, system.forward(iodine), system, bias_correction=False, solver=solver)
    assert (result.status & Status.FOLD).all()


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
@pytest.mark.parametrize(
    ("system", "layers"),
    [
        (lambda: jobs.random_pair_job(433, 1)[0], {"polyethylene": np.linspace(8.5, 13, 50)}),
        (lambda: jobs.random_system(np.random.default_rng(32))[0], {"PVC": np.linspace(0.7, 1, 50)}),
    ],
    ids=["two bases", "three"],
)
def test_it_flags_an_optimum_across_a_fold_though_no_real_object_fits(system, layers, solver):
    system = system()
    counts = support.noisy(support.behind(system, layers))
    result = support.quietly(mect.estimate, counts, system, bias_correction=False, solver=solver)
    assert beyond_a_fold(system, result.sino.astype(float)).all()
    assert (result.status & Status.FOLD).all()


def read_wrongly(system, sino, **options):
    """Which rays are off by over 5% of their water, and which are flagged."""
    result = support.quietly(mect.estimate, support.noisy(system.forward(sino)), system, **options)
    return np.abs(result.sino[0] - sino[0]) > 0.05 * sino[0] + 0.1, result.status & Status.FOLD > 0


@pytest.mark.parametrize("options", [{}, {"solver": "safeguarded"}, {"bias_correction": False}], ids=str)
@pytest.mark.parametrize("seed", [80, 105])
def test_water_beyond_a_fold_that_reads_as_a_real_twin_with_iodine_is_flagged(seed, options):
    system, _ = jobs.bright_pair_job(seed, 1)
    wrong, flagged = read_wrongly(system, np.outer([1, 0], np.linspace(0, 30, 1000)), **options)
    assert wrong.any()
    assert flagged[wrong].all()


@pytest.mark.parametrize("corrected", [None, False])
def test_iodine_is_not_if_its_twin_is_no_real_object(corrected):
    system, _ = jobs.bright_pair_job(80, 1)
    sino = np.outer([0, 1], np.linspace(0.24, 0.25, 200))
    water = np.array([[8.5], [0]])
    assert beyond_a_fold(system, water)
    assert system.forward(water).sum() > system.forward(sino).sum(axis=0).max()
    result = support.quietly(mect.estimate, support.noisy(system.forward(sino)), system, bias_correction=corrected)
    assert not result.status.any()
    np.testing.assert_allclose(result.sino[1], sino[1], rtol=0.05)


@pytest.mark.parametrize("seed", [37, 62])
def test_an_optimum_beyond_a_fold_is_flagged_though_its_real_twin_is_short_of_it(seed):
    system, _ = jobs.bright_pair_job(seed, 1)
    sino = np.random.default_rng(0).uniform([[10], [0]], [[25], [0.3]], (2, 2000))
    wrong, flagged = read_wrongly(system, sino, bias_correction=False)
    assert wrong.any()
    assert flagged[wrong].all()


@pytest.mark.parametrize("plastic", ["PMMA", "polyethylene"])
def test_plastic_is_no_twin_for_its_negative_bone(plastic, passed_on, monkeypatch):
    system = jobs.random_system(np.random.default_rng(171))[0]
    assert cascade_for(system).folding.possible
    monkeypatch.setattr(Judge, "at_fold", lambda _, batch: passed_on.append(len(batch.depth)) or False)
    result = support.quietly(
        mect.estimate, support.noisy(support.behind(system, {plastic: np.arange(2000) / 100})), system
    )
    assert not result.status.any()
    assert sum(passed_on) < 40


def test_nor_because_water_of_its_attenuation_is_at_a_fold(scan_alone, monkeypatch):
    system = jobs.random_job(40104, 1)[0]
    judged = []
    monkeypatch.setattr(Judge, "at_fold", lambda _, batch: judged.append(len(batch.depth)) or False)
    support.quietly(mect.estimate, support.noisy(support.behind(system, {"PMMA": np.linspace(5, 6.5, 1000)})), system)
    assert sum(judged) < 100


def test_nor_for_its_negative_iodine_if_no_twin_has_any(scan_alone, monkeypatch):
    system = jobs.random_system(np.random.default_rng(605))[0]
    assert cascade_for(system).folding.possible
    monkeypatch.setattr(Judge, "at_fold", lambda *_: pytest.fail("no ray is in doubt"))
    counts = support.noisy(support.behind(system, {"polyethylene": np.linspace(0, 19, 500)}))
    for solver in ("tuned", "safeguarded"):
        assert not support.quietly(mect.estimate, counts, system, solver=solver).status.any()


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
def test_where_twins_have_negative_parts_such_a_ray_is_judged(solver):
    system = jobs.random_system(np.random.default_rng(627))[0]
    # Polyethylene gives these counts.
    result = support.quietly(mect.estimate, np.array([[18705], [47737], [34620]]), system, solver=solver)
    assert result.sino[2] < -0.3
    assert result.status == Status.FOLD


def test_metal_that_is_too_thin_for_a_fold_is_not_judged(data, scan_alone, monkeypatch):
    system, counts = jobs.random_job(127, 2, data, heavy=True)
    assert cascade_for(system).folding.possible
    monkeypatch.setattr(Judge, "at_fold", lambda *_: pytest.fail("no ray is thick enough"))
    assert not support.quietly(mect.estimate, counts, system).status.any()


@pytest.mark.parametrize("seed", [484, 627, 2357])
def test_no_ray_is_too_thin_that_would_be_flagged(seed, monkeypatch):
    system = jobs.random_system(np.random.default_rng(seed))[0]
    cascade = cascade_for(system)
    objects = folds.any_objects(cascade.system)
    counts = np.hstack([support.noisy(system.forward(objects / 10)), jobs.random_job(seed, 4)[1]])
    status = support.quietly(mect.estimate, counts, system).status
    monkeypatch.setattr(cascade, "folding", cascade.folding._replace(thinnest=-np.inf))
    np.testing.assert_array_equal(status, support.quietly(mect.estimate, counts, system).status)


def test_a_bow_tie_is_no_twin_either(monkeypatch):
    plain = jobs.random_system(np.random.default_rng(171))[0]
    copper = np.resize([0, 0.03, 0.09], 600)
    counts = support.noisy(support.behind(plain, {"water": np.linspace(0, 3, 600), "Cu": copper}))
    monkeypatch.setattr(Judge, "at_fold", lambda *_: pytest.fail("no ray is in doubt"))
    assert not support.quietly(mect.estimate, counts, plain.filtered("Cu", copper)).status.any()


def test_noise_in_a_weak_basis_is_no_fold(data, passed_on):
    # That check solves rays of its own, with inserts.
    system = support.realistic(data, [30, 55, 80, np.inf], mect.Basis(["water", "bone", "I"]))
    assert cascade_for(system).folding.possible
    counts = support.noisy(support.behind(system, {"water": np.linspace(0, 35, 20000)}))
    assert not (support.quietly(mect.estimate, counts, system).status & Status.FOLD).any()
    assert sum(passed_on) < 0.02 * counts.shape[1]


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
def test_by_default_counts_beyond_the_models_reach_keep_their_anchor(solver, passed_on):
    system = jobs.with_photons(jobs.random_system(np.random.default_rng(239))[0], 2e5)
    counts = support.noisy(support.behind(system, {"PMMA": 4}), 500)
    assert np.median(support.quietly(mect.estimate, counts, system, bias_correction=False).deviance) > 100
    passed_on.clear()
    result = support.quietly(mect.estimate, counts, system, solver=solver)
    assert (result.status == Status.FOLD | Status.REGULARIZED | Status.RUNAWAY).all()
    assert (result.deviance > 25).all()
    assert result.sino[0] == pytest.approx(4.4, rel=0.25)
    assert solver == "safeguarded" or sum(passed_on) < 50


@pytest.mark.parametrize("corrected", [None, False])
def test_a_ray_that_is_stranded_at_a_fold_beyond_real_objects_is_flagged(corrected, data):
    system, counts = jobs.random_ray(41372, [2048, 11654], data)
    result = support.quietly(mect.estimate, counts, system, solver="safeguarded", bias_correction=corrected)
    assert support.deviance(system, result.sino.astype(float), counts) > 1000
    assert result.status == mect.Status.FOLD


@pytest.mark.parametrize("solver", ["tuned", "safeguarded"])
@pytest.mark.parametrize("seed", [1, 221, 321, 594, 622, 672])
def test_neither_the_step_nor_its_correction_runs_away_right_at_a_fold(seed, solver):
    system, counts = jobs.bright_pair_job(seed, 4)
    sino = support.quietly(mect.decompose, counts, system, solver=solver)
    # The discs, and their twins, are under 25 g/cm² of water and 1 of iodine.
    assert np.abs(sino[0]).max() < 25
    assert np.abs(sino[1]).max() < 1


@pytest.mark.parametrize("seed", [290, 535])
def test_nor_does_the_step_run_away_at_a_fold_with_few_counts(seed):
    system, counts = jobs.random_pair_job(seed, 4)
    assert np.abs(support.quietly(mect.decompose, counts, system)[0]).max() < 60
    assert support.distance_from_float64(system, counts).max() < 0.02


@pytest.mark.parametrize("seed", [107, 279, 469, 499, 3138, 9152])
def test_where_light_matter_is_at_a_fold_both_precisions_take_the_same_twin(seed):
    assert support.distance_from_float64(*jobs.bright_pair_job(seed, 4)).max() < 0.02


@pytest.mark.parametrize(
    "seed", [37, 263, 561, 370], ids=["unflagged", "brightest", "out of reach", "barely out of reach"]
)
def test_bright_rays_near_a_fold_are_not_left_to_rounding(seed):
    assert support.distance_from_float64(*jobs.bright_pair_job(seed, 4)).max() < 0.02


def test_nor_are_those_behind_metal_that_read_as_less_than_no_water():
    assert support.distance_from_float64(*jobs.bright_pair_job(7173, 4)).max() < 0.02


@pytest.mark.parametrize(
    ("seed", "mean"),
    [
        pytest.param(11336, [12, 185_000], id="no fold"),
        pytest.param(7632, [15, 1_900_000], id="no fold, and brighter"),
        pytest.param(155, [49_930_000, 50_680_000], id="a fold"),
        pytest.param(11399, [0, 167_000], id="starved at a fold"),
    ],
)
def test_nor_are_bright_ones_with_a_negative_part_or_an_empty_bin(seed, mean):
    system, _ = jobs.bright_pair_job(seed, 1)
    assert support.distance_from_float64(system, support.noisy(np.array(mean), 2000)).max() < 0.015


def test_nor_is_a_ray_in_air_if_the_fold_passes_through_there():
    system, _ = jobs.bright_pair_job(4141, 1)
    assert support.distance_from_float64(system, support.noisy(system.air, 3000)).max() < 0.02


def test_nor_one_whose_step_is_barely_wild(data):
    system, _ = jobs.random_ray(91167, [0], data)
    assert support.distance_from_float64(system, support.noisy(np.array([14694, 26900, 48267]), 2000)).max() < 0.02


def test_a_fold_that_only_plastic_meets_is_flagged():
    """With aluminium and iron at 50 kV, no mix of the two folds."""
    system, counts = jobs.random_pair_job(3605, 8)
    apart = support.distance_from_float64(system, counts) > 0.02
    status = support.quietly(mect.estimate, counts, system).status
    assert (status & Status.FOLD).any()
    assert status[apart].all()
