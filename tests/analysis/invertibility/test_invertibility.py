import itertools

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import tomopy_mect as mect
from tomopy_mect.analysis.invertibility import minors, neighbours

import support

TWO = mect.Basis(["photoelectric", "compton"])
WITH_GD = mect.Basis(["photoelectric", "compton", "rayleigh", "Gd"])
LEVINE = mect.System([30, 60, 100], [[1, 1, 1], [0.93, 1.71, 0.30]], TWO)


def assert_witnessed(report, system):
    assert report.verdict == "not_invertible"
    a, b = report.witness
    np.testing.assert_allclose(system.forward(a), system.forward(b), rtol=1e-9)
    assert np.abs((a - b) @ system.support.values).max() > 0.01
    assert all((report.domain[0] <= point).all() and (point <= report.domain[1]).all() for point in (a, b))


def test_det_f_is_negative_for_all_rising_energies():
    values = mect.Basis()(np.arange(20.0, 201.0))
    triples = np.array(list(itertools.combinations(range(181), 3)))
    assert (np.linalg.det(values.T[triples]) < 0).all()
    assert neighbours.constant_sign(values, np.ones_like(values)) == -1


def test_the_terms_sum_to_det_j():
    rng = np.random.default_rng(0)
    values, weights = rng.random((4, 14)), rng.random((4, 14)) * (rng.random((4, 14)) < 0.6) + 0.1 * np.eye(4, 14)
    scale = minors.column_scales(values) * minors.column_scales(weights)
    total = sum(
        scale[first].prod(axis=1) @ (f * p) @ scale[last] for first, last, f, p in minors.terms(values, weights)
    )
    assert total == pytest.approx(np.linalg.det(weights @ values.T))


@pytest.mark.parametrize(
    ("make", "sign"),
    [
        (mect.System.cix, -1),
        (
            lambda tube: mect.System(
                tube.energies, (2 + np.sin(tube.energies)) * (tube.energies // 55 == [[0], [1], [2]])
            ),
            1,
        ),
        (lambda tube: mect.System.windows(tube, [(30, 80), (60, 110), (100, 160)]), 1),
        (lambda tube: mect.System.binned(tube, [30, 75, 100, 160], resolution=8), 1),
        (lambda tube: mect.System.weighted(tube, mect.Basis()(tube.energies)), -1),
    ],
    ids=["cix", "separate", "overlapping", "blurred", "p=f"],
)
def test_the_papers_detectors_are_invertible_with_its_signs(tube, make, sign):
    report = mect.check_invertibility(make(tube))
    assert (report.verdict, report.witness) == ("invertible", None)
    assert (report.sign_test.det_f, report.sign_test.det_p) == ({-1}, {sign})


def test_levines_spectra_fold():
    scale = minors.column_scales(LEVINE.weights)
    first, last, _, det_p = next(minors.terms(LEVINE.support.values, LEVINE.weights))
    dets = (det_p * scale[first] * scale[last])[det_p != 0]
    np.testing.assert_allclose(dets, [0.78, -0.63, -1.41])
    report = mect.check_invertibility(LEVINE)
    assert_witnessed(report, LEVINE)
    assert "(60, 100) keV" in str(report)
    assert "det P = -1.41" in str(report)


def test_a_realistic_detector_is_invertible_for_water_and_folds_behind_iron(data):
    system = support.realistic(data, [30, 55, 80, np.inf])
    report = mect.check_invertibility(system, ((-20, -5, -10), (100, 70, 10)))
    assert (report.verdict, report.sign_test.passed) == ("invertible", False)
    np.testing.assert_array_equal(report.domain, [(-20, -5, -10), (100, 70, 10)])
    assert mect.check_invertibility(system, {"water": 30}).verdict == "invertible"
    for domain in ({"iron": 2}, ((0, 0, 0), 2 * system.basis.fit("iron")), None):
        assert_witnessed(mect.check_invertibility(system, domain), system)


def test_fewer_bins_than_bases_are_not_invertible(data):
    system = support.thorax(data, 5)[0]
    assert_witnessed(mect.check_invertibility(system), system)


def test_an_all_zero_product_is_not_invertible(paper):
    system = mect.System(paper.energies, paper.weights[[0, 1, 1]] * [[1], [1], [3]])
    report = mect.check_invertibility(system)
    assert not report.sign_test.product
    assert_witnessed(report, system)


def test_a_k_edge_needs_a_threshold(tube):
    def system(edges):
        return mect.System(tube.energies, tube.photons * (np.digitize(tube.energies, edges) == np.c_[1:5]), WITH_GD)

    assert mect.check_invertibility(system([30, 50.3, 70, 100, 160])).sign_test.passed
    report = mect.check_invertibility(system([25, 40, 60, 90, 160]))
    assert not report.sign_test.passed
    assert "Move a threshold to the Gd edge at 50.2 keV." in report.advice


def test_one_invertible_choice_of_bins_is_enough():
    more = mect.System([30, 60, 100], [*LEVINE.weights, [0, 0, 1]], TWO)
    assert mect.check_invertibility(more).verdict == "invertible"


def test_five_bases_are_decided(tube):
    basis = mect.Basis(["photoelectric", "compton", "rayleigh", "I", "Gd"])
    assert (
        mect.check_invertibility(mect.System.binned(tube, [25, 33.169, 50.239, 70, 100, 160], basis)).verdict
        == "invertible"
    )


def test_without_proof_or_witness_the_verdict_is_undecided(data):
    report = mect.check_invertibility(support.thorax(data)[0])
    assert (report.verdict, report.witness) == ("undecided", None)
    assert "condition number" in report.reason


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1), st.integers(2, 3), st.integers(0, 1), st.sampled_from([0.3, 3.0, 10.0]))
def test_no_two_objects_have_equal_signals_where_the_verdict_is_invertible(seed, bases, spare, size):
    rng = np.random.default_rng(seed)
    energies = np.linspace(30, 120, bases + 3)
    basis = mect.Basis.from_table(
        energies, rng.random((bases, len(energies))) + 0.05, "abc"[:bases].replace("", " ").split()
    )
    system = mect.System(energies, rng.random((bases + spare, len(energies))) ** 4, basis)
    box = np.full(bases, -0.1 * size), np.full(bases, size)
    report = mect.check_invertibility(system, box)
    if report.verdict == "not_invertible":
        assert_witnessed(report, system)
    if report.verdict != "invertible":
        return
    if not spare:
        dets = np.linalg.det(system.jacobian(rng.uniform(*box, (2000, bases)).T).T)
        assert (dets > 0).all() or (dets < 0).all()
    for one, start in rng.uniform(*box, (6, 2, bases)):
        target = np.log(system.forward(one))
        fit = scipy.optimize.least_squares(
            lambda a, t=target: np.log(system.forward(a)) - t, start, bounds=box, xtol=1e-14, ftol=1e-14, gtol=1e-14
        )
        assert np.abs(fit.fun).max() > 1e-11 or np.abs(fit.x - one).max() < 1e-3 * size


def test_a_bad_domain_is_named(paper):
    with pytest.raises(ValueError, match="3 coefficients each"):
        mect.check_invertibility(paper, ((0, 0), (1, 1)))
