"""What a verdict says of the user's own objects."""

import numpy as np
import pytest

import tomopy_mect as mect

import scenes
import support

AGENTS = {"water": 30, "I": 0.02, "Gd": 0.012}


@pytest.fixture(scope="module")
def folding():
    return mect.System.binned(scenes.tube(140), [25, 33.2, 50.2, 140], ["water", "I", "Gd"], resolution=10)


def behind(system, stack):
    """From the tables, and not from the basis."""
    return support.behind(system, {name: np.array(cm) for name, cm in stack.items()})


def test_a_domain_of_materials_reports_the_box_around_their_stacks(tube):
    system = mect.System.binned(tube, [30, 70, 160], mect.Basis(["water", "bone"]))
    np.testing.assert_allclose(
        mect.check_invertibility(system, {"water": 30, "bone": 2}).domain, [[0, 0], [30, 2 * 1.92]], atol=1e-6
    )
    # Fat is water less a little bone, so the box reaches below zero.
    lower, upper = mect.check_invertibility(system, {"adipose": 10}).domain
    fat = mect.decompose(system.filtered("adipose", 10).air, system)
    np.testing.assert_allclose([upper[0], lower[1]], fat, rtol=0.02)


def test_stacks_are_invertible_where_the_box_around_them_is_not(folding):
    report = mect.check_invertibility(folding, {"water": 3, "Gd": 0.002, "water:0.99+I:0.01@1": 30})
    assert report.verdict == "invertible"
    assert mect.check_invertibility(folding, report.domain).verdict == "not_invertible"


@pytest.mark.parametrize("more", [{}, {"water@0.5": 4}])
def test_the_witness_is_two_stacks_with_equal_signals(folding, more):
    report = mect.check_invertibility(folding, AGENTS | more)
    first, second = report.stacks
    np.testing.assert_allclose(behind(folding, first), behind(folding, second), rtol=1e-6)
    assert abs(first["Gd"] - second["Gd"]) > 1e-4
    assert all(0 <= stack[name] <= cm for stack in report.stacks for name, cm in (AGENTS | more).items())
    assert f"{first['water']:.10g} cm of water with" in str(report)


@pytest.mark.parametrize("domain", [None, AGENTS])
def test_it_says_how_far_the_system_is_proved(folding, domain):
    report = mect.check_invertibility(folding, domain)
    assert report.verdict == "not_invertible"
    assert f"invertible up to {report.proved['water']:g} cm of water" in str(report)
    assert mect.check_invertibility(folding, report.proved).verdict == "invertible"
    further = {name: 1.5 * cm for name, cm in report.proved.items()}
    assert mect.check_invertibility(folding, further).verdict == "not_invertible"


def test_sigma_is_that_at_the_thick_end():
    """With two lines it is known: each −ln I has the variance 1 / I."""
    system = mect.System([40, 80], np.diag([1e4, 1e4]), ["water", "Al"])
    mu = system.basis([40, 80]).T
    expected = np.sqrt(np.linalg.inv(mu) ** 2 @ (1 / behind(system, {"water": 10, "Al": 1})))
    report = mect.check_invertibility(system, {"water": 10, "Al": 1})
    assert report.sigma == pytest.approx(expected, rel=1e-3)
    assert f"{expected[0]:.2g} g/cm^2 of water" in " ".join(str(report).split())
    assert not report.advice
    assert "more photons" in mect.check_invertibility(system, {"water": 60, "Al": 1}).advice[0]


@pytest.mark.parametrize("domain", [None, {"water": 10}, {"water": 10, "bone": 1}, (0, 1e-4), ((0, 0, 0), (0, 5, 0))])
@pytest.mark.parametrize("edges", [(30, 160), (30, 70, 160)])
def test_too_few_bins_always_have_a_witness(tube, edges, domain):
    system = mect.System.binned(tube, edges)
    report = mect.check_invertibility(system, domain)
    assert report.verdict == "not_invertible"
    first, second = report.witness
    np.testing.assert_allclose(system.forward(first), system.forward(second), rtol=1e-10)
    assert np.abs(first - second).max() > 1e-6


def test_the_report_explains_its_determinants_and_gives_no_false_advice(folding):
    report = mect.check_invertibility(folding, AGENTS)
    assert "det F is the determinant of the N basis functions" in " ".join(str(report).split())
    assert not [text for text in report.advice if "Move a threshold" in text]


@pytest.mark.parametrize(
    ("edges", "basis", "resolution", "domain", "verdict"),
    [
        ([30, 75, 100, 160], None, 8, None, "invertible"),
        ([25, 50.239, 70, 100, 160], ["photoelectric", "compton", "rayleigh", "Gd"], None, None, "invertible"),
        ([25, 33.2, 50.2, 80, 160], ["water", "bone", "I", "Gd"], 5, AGENTS | {"bone": 4}, "invertible"),
        ([25, 33.2, 160], ["water", "I"], 10, {"water": 30, "I": 0.02}, "not_invertible"),
    ],
)
def test_a_grid_ten_times_finer_has_the_same_verdict(tube, edges, basis, resolution, domain, verdict, monkeypatch):
    # Visiting terms one by one decides none of the fine grids, and takes long.
    monkeypatch.setattr("tomopy_mect.analysis.invertibility.signs._BUDGET", 1e5)
    for count in 140, 1400:
        energies = np.linspace(20, 160, count)
        spectrum = mect.Spectrum(energies, np.interp(energies, tube.energies, tube.photons))
        system = mect.System.binned(spectrum, edges, basis, resolution=resolution)
        assert mect.check_invertibility(system, domain).verdict == verdict
