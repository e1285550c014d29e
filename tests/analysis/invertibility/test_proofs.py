"""Each proof on its own: it must hold where it can, and never claim more than it has shown."""

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.analysis.invertibility import proofs, signs, verdict

TWO = mect.Basis(["photoelectric", "compton"])
LEVINE = mect.System([30, 60, 100], [[1, 1, 1], [0.93, 1.71, 0.30]], TWO)
THIN = np.zeros(3), np.array([0.3, 0.5, 0.05])


@pytest.fixture(scope="module")
def blurred(tube):
    """Invertible, with terms of det J in many blocks."""
    return mect.System.binned(tube, [30, 75, 100, 160], resolution=8)


def test_a_sign_test_that_was_cut_short_proves_nothing(blurred, monkeypatch):
    energies, weights, values = blurred.support
    test, _ = signs.sign_test(energies, values, weights, budget=0)
    assert len(test.product) == 1
    assert not test.passed
    monkeypatch.setattr(verdict, "_BUDGET", 1)
    report = mect.check_invertibility(blurred)
    assert report.verdict == "undecided"
    assert "is not finished" in str(report)


def test_dominance_over_some_of_the_terms_proves_nothing(blurred):
    energies, weights, values = blurred.support
    _, terms = signs.sign_test(energies, values, weights, budget=np.inf)
    assert proofs.dominance_margin(values, weights, *THIN, terms) > 1
    assert proofs.dominance_margin(values, weights, *THIN, 0.9 * terms) < 1


def test_intervals_decide_where_there_are_too_many_terms_to_visit(blurred, monkeypatch):
    monkeypatch.setattr(verdict, "_BUDGET", 1)
    report = mect.check_invertibility(blurred, THIN)
    assert report.verdict == "invertible"
    assert "the Jacobian's bounds" in report.reason


@pytest.mark.parametrize("cells", [1, 4, 4096])
@pytest.mark.parametrize("seed", range(8))
def test_neither_proof_holds_on_a_box_that_just_reaches_a_fold(seed, cells, monkeypatch):
    monkeypatch.setattr(proofs, "_CELLS", cells)
    _, weights, values = LEVINE.support
    lower, step = np.random.default_rng(seed).uniform([[0, 0], [0.001, 0]], [[0.1, 0.1], [0.002, 0.002]])
    corners = lower[:, None] + np.outer(step, np.arange(2000))
    sign = np.sign(np.linalg.det(LEVINE.jacobian(corners).T))
    beyond = corners[:, np.flatnonzero(sign != sign[0])[0]]
    assert proofs.dominance_margin(values, weights, lower, beyond, np.inf) < 1
    assert proofs.interval_margin(values, weights, 2, lower, beyond) < 1
    assert proofs.dominance_margin(values, weights, lower, lower + 20 * step, np.inf) > 1
    assert proofs.interval_margin(values, weights, 2, lower, lower + 20 * step) > 1


@pytest.mark.parametrize("cm", [[0, 0.55], [0.55, 0.55]])
def test_a_fold_behind_the_thick_end_of_a_per_pixel_filter_counts(cm):
    box = (-12, -4), (-8, -2)
    assert mect.check_invertibility(LEVINE, box).verdict == "invertible"
    bowtie = LEVINE.filtered("Al", cm)
    report = mect.check_invertibility(bowtie, box)
    assert report.verdict == "not_invertible"
    np.testing.assert_allclose(*(bowtie.forward(twin)[:, 1] for twin in report.witness), rtol=1e-9)


def test_a_domain_of_materials_is_the_box_around_their_stacks(tube):
    system = mect.System.binned(tube, [30, 70, 160], mect.Basis(["water", "bone"]))
    np.testing.assert_allclose(
        mect.check_invertibility(system, {"water": 30, "bone": 2}).domain, [[0, 0], [30, 2 * 1.92]], atol=1e-6
    )
    # Fat is water less a little bone, so the box reaches below zero.
    lower, upper = mect.check_invertibility(system, {"adipose": 10}).domain
    fat = mect.decompose(system.filtered("adipose", 10).air, system)
    np.testing.assert_allclose([upper[0], lower[1]], fat, rtol=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_the_cells_tile_the_box_and_their_bounds_hold_every_slope_in_it(seed, monkeypatch):
    rng, seen, bounds = np.random.default_rng(seed), [], proofs._slope_bounds
    monkeypatch.setattr(proofs, "_CELLS", 6)
    monkeypatch.setattr(proofs, "_slope_bounds", lambda *given: seen.append(given) or bounds(*given))
    values, weights, lower = rng.random((2, 7)), rng.random((2, 7)), rng.normal(size=2)
    upper = lower + rng.uniform(0.5, 2, 2)
    proofs.interval_margin(values, weights, 2, lower, upper)
    points = np.where(rng.random((500, 2)) < 0.3, upper, rng.uniform(lower, upper, (500, 2)))
    for _, functions, row, cells, half in seen:
        assert (np.abs(points[:, None] - cells) <= half + 1e-12).all(axis=2).any(axis=1).all()
        passed = row * np.exp(-points @ values)
        means = passed @ functions.T / passed.sum(axis=1, keepdims=True)
        least, most = bounds(values, functions, row, cells, half)
        assert (least <= means).all() and (means <= most).all()


@pytest.mark.parametrize("size", [1e2, 1e3, 1e4, 1e6])
@pytest.mark.parametrize("seed", range(6))
def test_factors_that_overflow_prove_nothing_about_a_box_with_a_fold(seed, size):
    rng = np.random.default_rng(seed)
    values, weights = rng.random((3, 6)), rng.random((3, 6)) ** 3
    lower, upper = -size * rng.random(3) ** 4, size * rng.random(3) ** 4
    points = np.clip(rng.normal(0, 8, (4000, 3)), lower, upper)
    dets = np.linalg.det(np.exp(-points @ values)[:, None] * weights @ values.T)
    assert dets.min() < 0 < dets.max()
    assert proofs.dominance_margin(values, weights, lower, upper, np.inf) < 1
    assert proofs.interval_margin(values, weights, 3, lower, upper) < 1
