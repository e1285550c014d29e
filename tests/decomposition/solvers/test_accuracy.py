"""Exact maximum likelihood."""

import functools

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import tomopy_mect as mect
from tomopy_mect.decomposition.solvers import safeguarded

import jobs
import support

TWO = mect.Basis(["photoelectric", "compton"])
SOLVERS = ["tuned", "safeguarded"]
decompose, estimate = (functools.partial(call, bias_correction=False) for call in (mect.decompose, mect.estimate))


def mixtures(system, rays=6000, noise=True, **most):
    rng = np.random.default_rng(0)
    layers = {name: cm * rng.random(rays) ** (1 if name == "water" else 3) for name, cm in most.items()}
    mean = support.behind(system, layers)
    return support.noisy(mean) if noise else mean


def test_a_ray_is_the_optimum_that_scipy_finds_from_zero(tube):
    system = mect.System.binned(tube.scaled(1e6), [30, 50, 70, 100, 160])
    counts = support.noisy(support.behind(system, {"water": 15}))

    def residuals(sino):
        mean = system.forward(sino)
        return np.sign(counts - mean) * np.sqrt(2 * np.abs(mean - counts + counts * np.log(counts / mean)))

    best, result = scipy.optimize.least_squares(residuals, np.zeros(3), xtol=1e-14), estimate(counts, system)
    assert np.linalg.norm(best.jac @ (result.sino - best.x)) < 0.01
    assert result.deviance == pytest.approx(2 * best.cost, abs=0.01)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("photons", [1e5, 1e7, 1e9])
def test_every_ray_of_the_papers_system_is_the_optimum(tube, solver, photons):
    system = mect.System.binned(tube.scaled(photons), [30, 75, 100, 160])
    counts = mixtures(system, water=20 if photons < 1e6 else 30, bone=2)
    result = estimate(counts, system, solver=solver)
    assert result.sino.dtype == np.float32
    assert (result.sino < 0).any()
    assert support.distance_from_optimum(system, result.sino, counts).max() < 0.01
    assert result.iterations.max() < 15


@pytest.mark.parametrize(
    ("edges", "basis", "resolution", "layers"),
    [
        ([30, 110, 140, 160], mect.Basis(), 0, {"iron": 3}),
        ([20, 60, 160], mect.Basis(["water", "bone"]), 8, {"water": 25, "bone": 5}),
        ([20, 160], mect.Basis(["water"]), 0, {"water": 30}),
        (
            [25, 35, 43, 50.2, 60, 72, 88, 110, 160],
            mect.Basis([*mect.Basis().names, "Gd"]),
            5,
            {"water": 20, "Gd": 0.02},
        ),
        (np.linspace(30, 140, 45), mect.Basis(), 2, {"water": 20}),
    ],
    ids=["iron", "two", "one", "k-edge", "many"],
)
def test_every_ray_of_other_detectors_is_the_optimum_on_the_tuned_path(
    tube, edges, basis, resolution, layers, in_float64
):
    system = mect.System.binned(tube, edges, basis, resolution=resolution)
    counts = mixtures(system, **layers)
    result = estimate(counts, system)
    assert support.distance_from_optimum(system, result.sino, counts).max() < 0.01
    assert sum(in_float64) < 0.02 * counts.shape[1]
    # The basis does not follow water exactly, which adds a little to what noise gives.
    misfit = estimate(mixtures(system, noise=False, **layers), system).deviance.mean()
    assert result.deviance.mean() - misfit == pytest.approx(len(counts) - len(basis), rel=0.03, abs=1e-3)


@given(st.integers(0, 2**32 - 1), st.integers(2, 5), st.floats(3, 9))
def test_sound_rays_of_random_systems_are_the_optimum(tube, seed, bins, exponent):
    rng = np.random.default_rng(seed)
    edges = np.linspace(25, 150, bins + 1) + rng.uniform(-9, 9, bins + 1)
    system = mect.System.binned(tube.scaled(10**exponent), edges, TWO, resolution=rng.uniform(0, 15))
    counts = support.noisy(system.forward(rng.uniform([0, 0], [60, 40], (300, 2)).T), seed=seed)
    result = support.quietly(estimate, counts, system)
    sound = (result.status == 0) & (counts.min(axis=0) > 5)
    assert np.isfinite(result.sino).all()
    assert support.distance_from_optimum(system, result.sino[:, sound], counts[:, sound]).max(initial=0) < 0.01


def test_soft_photons_that_the_object_absorbs_utterly_add_nothing(tube):
    """A blurred bin has nodes at 10 keV, whose share behind a body is far below the least float32."""
    system = mect.System.binned(tube.scaled(1e3), [25, 95, 143], TWO, resolution=14)
    sino = np.stack(np.meshgrid(np.linspace(0, 45, 60), np.linspace(20, 45, 10))).reshape(2, -1)
    np.testing.assert_allclose(support.quietly(decompose, system.forward(sino), system), sino, atol=0.05)


def test_an_optimum_far_from_its_guess_is_as_exact_as_others(tube):
    system = mect.System.binned(tube.scaled(1e5), [30, 75, 100, 160])
    counts = np.array([[838, 879, 899, 797], [361, 353, 403, 349], [510, 494, 570, 495]])
    sino = support.quietly(mect.decompose, counts, system, bias_correction=False)
    assert support.distance_from_optimum(system, sino, counts).max() < 0.005


@pytest.mark.parametrize(
    ("seed", "counts", "solver"),
    [
        pytest.param(39, [477, 661, 573, 1035, 715, 311], "tuned", id="a long last step"),
        pytest.param(104, [1830, 2420, 3211, 3677, 3037, 2037], "tuned", id="flat along the last step"),
        pytest.param(378, [27, 50, 54, 28, 24], "tuned", id="flat across it"),
        pytest.param(20234, [201551, 237859, 157097, 106224], "tuned", id="far from the guess, near a fold"),
        pytest.param(40116, [30292, 77832, 45706, 106600, 42555], "tuned", id="level between twins"),
        pytest.param(432, [105, 177, 221, 225, 114], "safeguarded", id="on a shoulder"),
        pytest.param(438, [130, 273, 333, 394, 487, 471, 463], "safeguarded", id="just before one"),
    ],
)
def test_a_sound_ray_in_a_flat_valley_is_at_its_bottom(seed, counts, solver, data):
    system, counts = jobs.random_ray(seed, counts, data)
    result = support.quietly(estimate, counts, system, solver=solver)
    distance = support.distance_by_simplex(system, result.sino[:, 0], counts[:, 0])
    assert result.status == mect.Status.RUNAWAY or (result.status == 0 and distance < 0.01)


@pytest.mark.parametrize("edges", [[30, 75, 100, 160], [30, 60, 75, 100, 160]])
def test_signals_that_are_not_counts_are_inverted_exactly(tube, edges):
    system, sino = mect.System.binned(tube.scaled(1.0), edges), np.outer([1.2, 2.2, 0.1], [0, 5, 30])
    np.testing.assert_allclose(mect.decompose(system.forward(sino), system), sino, atol=1e-4)


@pytest.mark.parametrize(("solver", "steps"), [("tuned", 2), ("safeguarded", 15)])
def test_a_bow_tie_is_solved_with_each_pixels_own_spectrum(paper, solver, steps):
    cm = 3 * np.linspace(-1, 1, 40) ** 2
    water = np.linspace(0, 20, 50)[:, None, None] * np.ones((2, 40))
    counts = support.noisy(support.behind(paper, {"water": water, "Al": cm}))
    result = estimate(
        counts, paper.filtered("Al", cm), support.behind(paper, {"Al": cm * np.ones((2, 1))}), solver=solver
    )
    for x in range(0, 40, 3):
        own = paper.filtered("Al", cm[x])
        assert support.distance_from_optimum(own, result.sino[:, :, 0, x], counts[:, :, 0, x]).max() < 0.01
    assert np.percentile(result.iterations, 99) <= steps


@pytest.mark.parametrize("corrected", [False, True])
def test_results_do_not_depend_on_threads_chunks_or_neighbours(tube, corrected):
    for edges in ([30, 75, 100, 160], np.linspace(30, 160, 11)):
        system = mect.System.binned(tube, edges)
        counts = mixtures(system, rays=20_000, water=30, iron=6).astype(np.float32)
        whole, order = (
            support.quietly(estimate, counts, system, ncore=1, bias_correction=corrected),
            np.random.default_rng(0).permutation(20_000),
        )
        for index in (order, order[:1], order[:33], order[:5001]):
            part = support.quietly(estimate, counts[:, index], system, ncore=3, bias_correction=corrected)
            for name in ("sino", "status", "deviance", "iterations"):
                np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[..., index])


def test_a_ray_inherits_nothing_from_the_slow_one_before_it_in_its_lane(tube):
    system = mect.System.binned(tube.scaled(1e4), [30, 50, 70, 100, 160], resolution=10)
    counts = mixtures(system, rays=400, water=30, iron=1)
    counts[0, ::5] += 1000
    whole = support.quietly(estimate, counts, system, solver="safeguarded")
    assert whole.iterations.max() > 10 * np.median(whole.iterations)
    for ray in range(400):
        alone = support.quietly(estimate, counts[:, ray], system, solver="safeguarded")
        for name in ("sino", "status", "deviance", "iterations"):
            np.testing.assert_array_equal(getattr(alone, name), getattr(whole, name)[..., ray])


def test_the_nonnegative_estimate_is_the_constrained_optimum_and_no_clip(tube):
    system = mect.System.binned(tube.scaled(1e5), [30, 50, 70, 160], mect.Basis(["water", "bone"]))
    counts = support.noisy(support.behind(system, {"water": 10}), 40)
    free, bound = decompose(counts, system), mect.decompose(counts, system, nonnegative=True)
    negative = free[1] < 0
    assert 5 < negative.sum() < 35
    np.testing.assert_array_equal(bound[:, ~negative], free[:, ~negative])
    water_only = mect.System(system.energies, system.weights, mect.Basis(["water"]))
    assert not bound[1, negative].any()
    assert support.distance_from_optimum(water_only, bound[:1, negative], counts[:, negative]).max() < 0.01


@pytest.mark.parametrize(
    ("seed", "counts"), [(20185, [9, 8, 15, 46]), (20287, [752, 961, 1067, 1101, 1784, 1860, 1239])]
)
def test_a_flat_valley_does_not_toss_it_between_two_bounds(seed, counts, data):
    system, counts = jobs.random_ray(seed, counts, data)
    result = support.quietly(mect.estimate, counts, system, nonnegative=True)
    best = scipy.optimize.minimize(
        lambda sino: support.deviance(system, sino[:, None], counts)[0],
        result.sino[:, 0].astype(float),
        method="SLSQP",
        bounds=[(0, None)] * len(system.basis),
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert result.status == 0
    assert result.deviance == pytest.approx(best.fun, abs=1e-3)


def test_a_step_that_overshoots_onto_a_bound_does_not_end_there(tube, monkeypatch):
    system = mect.System.binned(tube.scaled(1e5), [20, 160], mect.Basis(["iron"]))
    regularized = safeguarded.RayBatch.regularized

    def far_off(batch, lowest):
        found = regularized(batch, lowest)
        return found._replace(sino=found.sino + 30)

    monkeypatch.setattr(safeguarded.RayBatch, "regularized", far_off)
    truth = np.array([[0.05, 0.2, 0.5]])
    found = decompose(system.forward(truth), system, nonnegative=True, solver="safeguarded")
    np.testing.assert_allclose(found, truth, atol=1e-4)


def test_a_wrong_spectrum_shows_in_the_deviance(tube):
    edges = [30, 50, 70, 100, 160]
    counts = mixtures(mect.System.binned(tube, np.add(edges, [0, 3, -3, 3, 0])), water=20)
    with pytest.warns(UserWarning, match="does not fit: .* The spectra"):
        decompose(counts, mect.System.binned(tube, edges))


@pytest.mark.parametrize("ncore", [1, 2])
def test_spikes_in_a_few_rays_are_not_blamed_on_the_spectra(tube, ncore):
    system = mect.System.binned(tube, [30, 50, 70, 100, 160], ["water", "bone"])
    counts = np.random.default_rng(0).poisson(system.forward(np.outer([1, 0.1], np.linspace(5, 15, 40_000))))
    counts[1, ::100] = 1.3 * counts[1, ::100]
    with pytest.warns(UserWarning, match="does not fit 1% of the rays.* spikes"):
        found = mect.estimate(counts, system, ncore=ncore)
    np.testing.assert_array_equal(np.flatnonzero(found.deviance > 40), np.arange(0, 40_000, 100))


def test_gain_puts_the_deviance_in_photons(tube):
    counter = mect.System.binned(tube, [30, 50, 70, 100, 160])
    amplified = mect.System(counter.energies, 25 * counter.weights, gain=25)
    assert estimate(25 * mixtures(counter, water=20), amplified).deviance.mean() == pytest.approx(1, rel=0.06)


def test_the_yardstick_of_these_tests_sees_a_wrong_valley():
    # Levine's two spectra give these twins the same signals, and a weak third bin prefers the first.
    system = mect.System([30, 60, 100], [[1e15, 1e15, 1e15], [0.93e15, 1.71e15, 0.3e15], [1e6, 0, 0]], TWO)
    true, twin = np.array([[[0.3215], [0.2955]], [[0.5954], [0.1270]]])
    counts = system.forward(true)
    valley = support.plain_optimum(system, counts, start=twin)
    np.testing.assert_allclose(valley, twin, atol=0.05)
    assert support.distance_from_optimum(system, valley, counts) > 10


def test_a_heavy_object_is_not_left_in_the_valley_of_light_ones(tube):
    system = mect.System.binned(tube.scaled(3e6), [23, 39, 47, 93, 160], mect.Basis([*TWO.names, "W"]), resolution=3)
    sino = np.array([[2.15], [0.38], [0.2]])
    np.testing.assert_allclose(decompose(system.forward(sino), system, solver="safeguarded"), sino, rtol=1e-3)


def test_exact_ml_holds_where_hardening_takes_a_pivot_through_zero():
    system, _ = jobs.random_pair_job(61, 1)
    counts = support.noisy(system.forward(np.outer([5.12, 0.389], np.linspace(0.99, 1.01, 20000))))
    assert support.distance_from_float64(system, counts, bias_correction=False).max() < 0.01
