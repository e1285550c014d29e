"""Each proof on its own: it must hold where it can, and never claim more than it has shown."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import tomopy_mect as mect
from tomopy_mect.analysis.invertibility import cells, monotone, neighbours, signs
from tomopy_mect.analysis.invertibility.domain import Domain

import scenes

TWO = mect.Basis(["photoelectric", "compton"])
LEVINE = mect.System([30, 60, 100], [[1, 1, 1], [0.93, 1.71, 0.30]], TWO)
K_EDGES = {"I": 33.2, "Gd": 50.2, "Au": 80.7}


def proved(system, lower, upper, budget=20_000):
    return monotone.prove(system.spectra, Domain.of((lower, upper), system), budget)


def all_determinants(matrix):
    tuples = np.array(list(itertools.combinations(range(matrix.shape[1]), len(matrix))))
    return tuples, np.linalg.det(matrix.T[tuples])


def test_a_sign_test_that_was_cut_short_proves_nothing(tube, monkeypatch):
    blurred = mect.System.binned(tube, [30, 75, 100, 160], resolution=8)
    monkeypatch.setattr(neighbours, "never_negative", lambda weights: False)
    assert mect.check_invertibility(blurred).sign_test.passed
    monkeypatch.setattr(signs, "_BUDGET", 1)
    report = mect.check_invertibility(blurred)
    assert (report.verdict, len(report.sign_test.product)) == ("undecided", 1)
    assert "is not finished" in str(report)
    assert mect.check_invertibility(blurred, {"water": 30, "bone": 3}).verdict == "invertible"


def test_neighbours_prove_det_p_only_where_all_energies_agree():
    rng, passed = np.random.default_rng(0), 0
    for _ in range(600):
        bins = rng.integers(2, 5)
        x, centres = np.sort(rng.random(8)), np.sort(rng.random(bins))[:, None]
        weights = np.exp(-((x - centres) ** 2) / 0.1) * (np.abs(x - centres) < rng.uniform(0.2, 1, (bins, 1)))
        weights *= np.exp(rng.choice([0, 0.02, 0.3]) * rng.normal(size=weights.shape))
        if weights.any(axis=0).all() and weights.any(axis=1).all() and neighbours.never_negative(weights):
            determinants, passed = all_determinants(weights)[1], passed + 1
            assert determinants.min() > -1e-15 and determinants.max() > 0
    assert 50 < passed < 400


def test_neighbours_prove_det_f_only_where_all_energies_agree():
    rng, passed = np.random.default_rng(0), 0
    for _ in range(300):
        bases, energies = rng.integers(2, 5), np.arange(1.0, 11)
        values = energies ** -rng.uniform(0, 3, (bases, 1)) * (1 + 3 * (energies > rng.integers(1, 25, (bases, 1))))
        weights = (np.searchsorted(np.sort(rng.choice(9, bases - 1, False)) + 1.5, energies) == np.c_[:bases]) * 1.0
        if sign := neighbours.constant_sign(values, weights):
            (tuples, det_f), passed = all_determinants(values), passed + 1
            assert (sign * det_f[np.linalg.det(weights.T[tuples]) != 0] > 0).all()
    assert 50 < passed < 280


@pytest.mark.parametrize("groups", [2, 64])
@pytest.mark.parametrize("seed", range(12))
def test_a_cells_doubts_bound_the_change_of_its_form(seed, groups, monkeypatch):
    monkeypatch.setattr(cells, "_GROUPS", groups)
    rng = np.random.default_rng(seed)
    weights, axes = rng.random((3, 9)) ** 6, np.sort(rng.random((3, 9)) ** 3) * 2
    functions, middle, half = rng.normal(size=(2, 9)), rng.normal(size=3), rng.random(3) * 10 ** rng.uniform(-1.5, 0.5)

    def slopes(points):
        passed = np.exp(-points @ axes)[:, None] * weights
        return passed @ functions.T / passed.sum(axis=2, keepdims=True)

    # With this mix, the form at the middle is the identity.
    mix = np.linalg.pinv(slopes(middle[None])[0])
    doubt = cells.Slopes(weights, axes, functions).doubts(mix, middle[None], half[None]).sum()
    forms = mix @ slopes(middle + half * np.clip(rng.uniform(-2, 2, (2000, 3)), -1, 1))
    assert np.abs(np.linalg.eigvalsh(forms + forms.swapaxes(1, 2)) / 2 - 1).max() <= doubt


def test_a_group_of_energies_counts_with_its_whole_width(monkeypatch):
    """Here all are one group, and the slope changes only to second order."""
    monkeypatch.setattr(cells, "_GROUPS", 0)
    u, functions = np.array([[-1.0, 0, 1]]), np.array([[2.0, -1, 2]])
    doubt = cells.Slopes(np.ones((1, 3)), u, functions).doubts(np.eye(1), np.zeros((1, 1)), np.ones((1, 1)))
    assert doubt.sum() >= functions[0] @ np.exp(-u[0]) / np.exp(-u).sum() - 1 > 0.2


def test_the_cells_that_pass_fill_the_domain():
    class Counting(cells.Slopes):
        volume = 0.0

        def doubts(self, mix, middles, halves):
            found = super().doubts(mix, middles, halves)
            passed = found.sum(axis=1) < 0.99
            assert (np.abs(middles - [15, 0.1]) + halves <= [15.001, 0.1001]).all()
            self.volume += (2 * halves[passed]).prod(axis=1).sum()
            return found

    spectra = scenes.counter(edges=(20, 50, 70, 120), basis=("water", "I")).spectra
    slopes, upper = Counting(spectra.weights, spectra.values, spectra.values), np.array([30, 0.2])
    mix = monotone.find_mix(slopes.at(upper * np.indices((9, 9)).reshape(2, -1).T / 8))
    search = monotone._Search(slopes, 0 * upper, upper, 1e5)
    assert not len(search.cover(mix, *search.whole))
    assert (search.budget < 1e5 - 10, slopes.volume) == (True, pytest.approx(6))
    assert monotone._Search(slopes, 0 * upper, upper, 3).cover(mix, *search.whole) is None


def test_objects_with_equal_signals_share_a_slab(monkeypatch):
    system, slabs = mect.System.binned(scenes.tube(120), [25, 33.2, 70, 120], ["water", "I"], resolution=5), []
    spectra, upper = system.spectra, np.array([30, 0.3])
    search = monotone._Search(cells.Slopes(spectra.weights, spectra.values, spectra.values), 0 * upper, upper, 1e5)
    monkeypatch.setattr(search, "_holds", lambda *slab: np.ptp(slab) < 2.5 * search.overlap and not slabs.append(slab))
    assert search.run() and len(slabs) > 3
    points = upper * np.indices((60, 60)).reshape(2, -1).T / 59
    thickness = points @ search.thickness
    within = np.array([(low - 1e-9 <= thickness) & (thickness <= high + 1e-9) for low, high in slabs], np.float32)
    hardest = np.log(system.forward(points.T)[2])
    alike = np.abs(hardest[:, None] - hardest) < 0.001
    assert (within.T @ within)[alike].all()


def test_three_voltages_need_slabs():
    spectra = [scenes.tube(70, 0.2), scenes.tube(100, 0.5), scenes.tube(140, 1.5)]
    system = mect.System.integrating(spectra, ["water", "Al", "Fe"], layers=[("CsI", 0.03)])
    assert mect.check_invertibility(system, {"water": 40, "bone": 8}).verdict == "invertible"


@pytest.mark.parametrize("seed", range(8))
def test_the_proof_fails_on_a_box_that_just_reaches_a_fold(seed):
    lower, step = np.random.default_rng(seed).uniform([[0, 0], [0.001, 0]], [[0.1, 0.1], [0.002, 0.002]])
    corners = lower[:, None] + np.outer(step, np.arange(2000))
    sign = np.sign(np.linalg.det(LEVINE.jacobian(corners).T))
    beyond = corners[:, np.flatnonzero(sign != sign[0])[0]]
    assert not proved(LEVINE, lower, beyond)
    assert proved(LEVINE, lower, lower + 0.9 * (beyond - lower))


@pytest.mark.parametrize("size", [1e2, 1e3, 1e4, 1e6])
@pytest.mark.parametrize("seed", range(6))
def test_factors_that_overflow_prove_nothing_about_a_box_with_a_fold(seed, size, capfd):
    rng = np.random.default_rng(seed)
    values, weights = rng.random((3, 6)), rng.random((3, 6)) ** 3
    lower, upper = -size * rng.random(3) ** 4, size * rng.random(3) ** 4
    points = np.clip(rng.normal(0, 8, (4000, 3)), lower, upper)
    dets = np.linalg.det(np.exp(-points @ values)[:, None] * weights @ values.T)
    assert dets.min() < 0 < dets.max()
    energies = np.linspace(30, 80, 6)
    system = mect.System(energies, weights, mect.Basis.from_table(energies, values, ["a", "b", "c"]))
    assert mect.check_invertibility(system, (lower, upper)).verdict != "invertible"
    assert capfd.readouterr() == ("", "")


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1))
def test_no_twins_lie_in_the_largest_box_that_is_proved(seed):
    rng = np.random.default_rng(seed)
    names = ["water", *rng.permutation(["bone", "I", "Gd", "Au"])[: rng.integers(1, 3)]]
    names += ["I"] * (names[1:] == ["bone"])
    near_edges = [K_EDGES.get(name, 65) + rng.normal(0, 2) for name in names[1:]]
    edges = [20, *np.sort([*near_edges, *rng.uniform(90, 100, rng.integers(2))]), 120]
    system = mect.System.binned(scenes.tube(120), edges, names, resolution=rng.uniform(3, 12))
    whole = np.array([{"water": 30, "bone": 8}.get(name, 0.2) for name in names]) * rng.uniform(0.3, 1, len(names))
    low, high = 1e-3, 8.0
    for _ in range(9):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if proved(system, -0.02 * middle * whole, middle * whole, 5000) else (low, middle)
    lower, upper = -0.02 * low * whole, low * whole
    assert low > 1e-3

    def logs(shares):
        return np.log(system.forward(shares * upper))

    shares = np.clip(rng.uniform(-0.2, 1.2, (len(names), 4000)), -0.02, 1)
    if len(edges) - 1 == len(names):
        dets = np.linalg.det(system.jacobian(shares * upper[:, None]).T)
        assert (dets > 0).all() or (dets < 0).all()
    for one, start in shares.T[:16].reshape(8, 2, -1):
        exactly = {"bounds": (lower / upper - 1e-9, 1 + 1e-9), "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
        fit = scipy.optimize.least_squares(lambda a, target: logs(a) - target, start, args=[logs(one)], **exactly)
        assert np.abs(fit.fun).max() > 1e-11 or np.abs(fit.x - one).max() < 1e-3


@pytest.mark.parametrize("cm", [[0, 0.55], [0.55, 0.55]])
def test_a_fold_behind_the_thick_end_of_a_per_pixel_filter_counts(cm):
    box = (-12, -4), (-8, -2)
    assert mect.check_invertibility(LEVINE, box).verdict == "invertible"
    bowtie = LEVINE.filtered("Al", cm)
    report = mect.check_invertibility(bowtie, box)
    assert report.verdict == "not_invertible"
    np.testing.assert_allclose(*(bowtie.forward(twin)[:, 1] for twin in report.witness), rtol=1e-9)
