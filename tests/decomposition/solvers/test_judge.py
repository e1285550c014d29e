"""The search for the real object by which a ray at a fold is judged."""

import numpy as np
import pytest
import scipy.optimize

import tomopy_mect as mect
from tomopy_mect import Status
from tomopy_mect.decomposition.solvers.cascade import cascade_for
from tomopy_mect.decomposition.solvers.safeguarded import RayBatch
from tomopy_mect.decomposition.solvers.safeguarded_kernel import Signals

import jobs
import support

SYSTEMS = pytest.mark.parametrize("seed", [605, 171, 29], ids=["two bases", "three", "four"])


def folding(seed, photons):
    system = jobs.with_photons(jobs.random_system(np.random.default_rng(seed))[0], photons)
    assert cascade_for(system).folding.possible
    return system


def verdicts_on(system, counts):
    cascade = cascade_for(system)
    air = np.repeat(system.air[:, None], counts.shape[1], axis=1)
    return cascade.judge._verdicts(RayBatch(cascade.system, Signals(counts, air, 0 * air[:1]), air))


def plain_fit(system, counts, start, lowest):
    """The least deviance that SciPy's bounded least squares finds."""

    def residuals(sino):
        mean = system.forward(sino)
        return np.sign(mean - counts) * np.sqrt(np.maximum(2 * scipy.special.kl_div(counts, mean), 0))

    return 2 * scipy.optimize.least_squares(residuals, np.maximum(start, lowest + 1e-9), bounds=(lowest, np.inf)).cost


@SYSTEMS
@pytest.mark.parametrize("photons", [1e5, 1e8])
@pytest.mark.parametrize("matter", [{"PMMA": 5}, {"Al": 1.5}, {"iron": 0.15}], ids=str)
def test_a_plain_solver_finds_no_better_real_object_nearby(seed, photons, matter):
    system = folding(seed, photons)
    counts = support.noisy(support.behind(system, {name: np.linspace(0.1, cm, 8) for name, cm in matter.items()}))
    found = verdicts_on(system, counts.astype(float))
    lowest = np.outer(cascade_for(system).system.floor, np.log(system.air.sum() / counts.sum(axis=0)))
    searched = np.flatnonzero(found.twinned[0] == 0)
    assert searched.size
    for ray in searched:
        real = found.real[:, ray].astype(float)
        assert (real > lowest[:, ray] - 1e-4).all()
        own = support.deviance(system, real[:, None], counts[:, [ray]])[0]
        assert own < 1.02 * plain_fit(system, counts[:, ray], real, lowest[:, ray]) + 2


@SYSTEMS
def test_no_verdict_depends_on_another_ray(seed):
    system, rng = folding(seed, 1e6), np.random.default_rng(0)
    layers = {name: rng.uniform(0, cm, 500) * (rng.random(500) < 0.5) for name, cm in {"water": 20, "Ti": 1}.items()}
    counts = support.noisy(support.behind(system, layers)).astype(float)
    some = rng.permutation(500)[:333]
    for among_all, among_some in zip(verdicts_on(system, counts), verdicts_on(system, counts[:, some]), strict=True):
        np.testing.assert_array_equal(among_all[:, some], among_some)


@pytest.mark.parametrize("photons", [1e8, 1e14])
def test_a_twin_is_found_however_bright_the_beam(photons):
    system = jobs.with_photons(jobs.bright_pair_job(80, 1)[0], photons)
    water = np.linspace(0, 30, 200)
    result = support.quietly(mect.estimate, system.forward(np.outer([1, 0], water)), system, bias_correction=False)
    wrong = np.abs(result.sino[0] - water) > 0.05 * water + 0.1
    assert wrong.any()
    assert (result.status[wrong] & Status.FOLD).all()


def test_a_filter_for_each_pixel_is_no_part_of_the_object():
    plain, ahead = folding(171, 1e7), np.resize([0.0, 0.1, 0.3], 16)
    cascade = cascade_for(plain.filtered("Al", ahead))
    counts = support.behind(plain, {"water": 4, "bone": 1, "Al": ahead})
    air = np.repeat(plain.air[:, None], 16, axis=1)
    batch = RayBatch(cascade.system, Signals(counts, air, ahead[None]), support.behind(plain, {"Al": ahead}))
    real = cascade.judge._verdicts(batch).real
    np.testing.assert_allclose(real, np.broadcast_to(real[:, :1], real.shape), atol=0.03)


def test_metal_throughout_a_scan_is_judged_without_a_search_in_float64(scan_alone, monkeypatch):
    system, counts = jobs.random_job(3, 2, heavy=True)
    fitted, fit = [], RayBatch.fit
    monkeypatch.setattr(RayBatch, "fit", lambda batch, *more: fitted.append(len(batch.depth)) or fit(batch, *more))
    support.quietly(mect.estimate, counts, system)
    assert sum(fitted) < 0.1 * counts.shape[1]
