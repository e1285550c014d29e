import numpy as np
import pytest
import scipy.stats

import tomopy_mect as mect

import support

TWO = mect.Basis(["photoelectric", "compton"])


def test_forward_is_beers_law_and_the_jacobian_its_derivative(paper):
    sino = np.array([[20.0, -3.0], [40.0, 5.0], [1.0, 2.0]])
    expected = paper.weights @ np.exp(-paper.basis(paper.energies).T @ sino)
    np.testing.assert_allclose(paper.forward(sino), expected, rtol=1e-12)
    for i, step in enumerate(1e-4 * np.eye(3)[..., None]):
        slope = (paper.forward(sino + step) - paper.forward(sino - step)) / 2e-4
        np.testing.assert_allclose(paper.jacobian(sino)[:, i], slope, rtol=1e-6)
    assert paper.forward(sino[:, 0]).shape == (3,)


def test_an_edge_inside_a_sample_splits_it():
    system = mect.System.binned(mect.Spectrum([40, 41, 42, 43], [8, 8, 8, 8]), [30, 41.25, np.inf], TWO)
    np.testing.assert_allclose(system.weights, [[8, 6, 0, 0], [0, 2, 8, 8]])


def test_a_line_falls_wholly_in_its_bin():
    system = mect.System.binned(mect.Spectrum([40, 80], [1e4, 2e4]), [35, 75, 85], TWO)
    np.testing.assert_array_equal(system.weights, [[1e4, 0], [0, 2e4]])


def test_resolution_is_a_gaussians_full_width_at_half_maximum():
    system = mect.System.binned(mect.Spectrum([60, 120], [1, 1]), [20, 65, np.inf], TWO, resolution=10)
    assert system.weights[1, 0] == pytest.approx(scipy.stats.norm.sf(5 / 4.24661), rel=1e-5)


def test_the_realistic_response_gives_its_authors_air_counts(data):
    np.testing.assert_allclose(support.realistic(data).air, [27956.8, 11813.5, 6581.1, 3452.8, 4169.8], atol=0.06)


@pytest.mark.parametrize("detected", [60, 75])
def test_a_response_is_read_in_either_orientation_and_not_normalised(detected):
    spectrum = mect.Spectrum(np.arange(20.0, 80.0), np.ones(60))
    response = np.eye(detected, 60) + 0.02 * np.triu(np.ones((detected, 60)), 1)
    ways = [mect.System.binned(spectrum, [19.5, 49.5, np.inf], TWO, response=r) for r in (response, response.T)]
    for system in ways:
        np.testing.assert_allclose(system.weights, [response[:30].sum(axis=0), response[30:].sum(axis=0)])


def test_a_square_response_without_a_tail_is_ambiguous():
    spectrum, response = mect.Spectrum(np.arange(20.0, 80.0), np.ones(60)), np.random.default_rng(0).random((60, 60))
    with pytest.raises(ValueError, match="ambiguous.*response_axes"):
        mect.System.binned(spectrum, [20, 50, 80], TWO, response=response)
    told = mect.System.binned(spectrum, [19.5, 49.5, 80], TWO, response=response, response_axes="incident:detected")
    np.testing.assert_allclose(told.weights[0], response[:, :30].sum(axis=1))


def test_a_sandwichs_back_layer_sees_what_the_front_passes():
    line, layers = mect.Spectrum([50, 90], [1e4, 1e4]), [("CsI", 0.02), ("CsI", 0.1)]
    system, mu = mect.System.integrating(line, TWO, layers=layers, gain=2), mect.attenuation("CsI", [50, 90])
    stopped = np.array([1 - np.exp(-0.02 * mu), np.exp(-0.02 * mu) * (1 - np.exp(-0.1 * mu))])
    np.testing.assert_allclose(system.weights, 1e4 * stopped * [100, 180])
    np.testing.assert_allclose(system.variance([0, 0]), 1e4 * stopped @ [100**2, 180**2])


def test_overlapping_windows_covary_by_the_photons_that_they_share(tube):
    system = mect.System.windows(tube, [(30, 80), (60, 110), (100, 160)])
    common = tube.photons[(tube.energies > 60) & (tube.energies < 80)].sum()
    np.testing.assert_allclose(system.covariance([0, 0, 0])[0], [system.air[0], common, 0])


def test_a_per_pixel_filter_is_each_pixels_own_system(paper):
    bowtie = paper.filtered("Al", [0.0, 0.5, 2.0])
    for x, cm in enumerate([0.0, 0.5, 2.0]):
        np.testing.assert_allclose(bowtie.forward([5, 9, 1])[:, x], paper.filtered("Al", cm).forward([5, 9, 1]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda tube: mect.System.binned(tube, [30, 75, 170, 200]), "bin 2, 170 to 200 keV, is empty"),
        (lambda tube: mect.System.binned(tube, [30e3, 75e3, 100e3]), "eV"),
        (lambda tube: mect.System.binned(tube, [30, 100, 75]), "rising"),
        (lambda tube: mect.Spectrum(1000 * tube.energies, tube.photons), "eV"),
        (lambda tube: mect.System.binned(tube, [30, 75, 160], mect.Basis(["water", "H2O"])), "linearly dependent"),
        (lambda tube: mect.System(tube.energies, np.ones((150, 3))), "Transpose"),
        (lambda tube: mect.System([40, 60], [[1, 1], [1, 2]], TWO, shared=True), "same photons"),
        (lambda tube: mect.System([40, 60], np.ones((5000, 2)), TWO), "1 to 4096"),
    ],
)
def test_bad_systems_are_named(tube, make, message):
    with pytest.raises(ValueError, match=message):
        make(tube)


def test_the_shipped_spectrum_is_spekpys(tube):
    pytest.importorskip("spekpy")
    computed = mect.tube_spectrum(160, filters_mm={"Al": 2.5}, photons=1e7)
    np.testing.assert_allclose(computed.photons[computed.energies > 10], tube.photons, rtol=1e-3)
    # SpekPy's own figure for this tube, with its own aluminium.
    assert mect.tube_spectrum(120, filters_mm={"Al": 2.5}, step=0.5).mean_energy == pytest.approx(54.439, abs=0.1)


COARSE = mect.Spectrum(np.arange(20.5, 60), np.linspace(2e4, 1e4, 40))
FINE = mect.Spectrum(np.arange(20.005, 60, 0.01), np.repeat(COARSE.photons, 100) / 100)
XENON = mect.Basis(["water", "Xe"])


@pytest.mark.parametrize(
    "make",
    [
        lambda tube: mect.System.binned(tube, [20, 34.56, 60], XENON),
        lambda tube: mect.System.binned(tube, [20, 34.5, 60], XENON, resolution=1),
        lambda tube: mect.System.windows(tube, [(20, 35), (30, 60)], XENON),
        lambda tube: mect.System.integrating(tube, XENON, layers=[("CsI", 0.005), ("CsI", 0.05)]),
        lambda tube: mect.System.binned(tube.filtered("Gd", 0.02), [20, 34.56, 60], XENON),
    ],
    ids=["ideal", "blurred", "windows", "sandwich", "filter"],
)
def test_a_k_edge_inside_an_energy_sample_is_where_a_fine_grid_has_it(make):
    coarse, fine = make(COARSE), make(FINE)
    np.testing.assert_allclose(coarse.air, fine.air, rtol=0.002)
    np.testing.assert_allclose(coarse.jacobian([2.5, 0.01]), fine.jacobian([2.5, 0.01]), rtol=0.002)


def test_falling_energies_give_the_same_system():
    def systems(order):
        tube = mect.Spectrum(COARSE.energies[order], COARSE.photons[order])
        response = (np.eye(40) + 0.02 * np.triu(np.ones((40, 40))))[order, order]
        table = mect.Basis.from_table(tube.energies, [1 / tube.energies], ["own"])
        yield mect.System.binned(tube.filtered("Gd", 0.01), [20, 35.2, 60], XENON, resolution=tube.energies / 10)
        yield mect.System.binned(tube, [20, 35, 60], XENON, response=response)
        yield mect.System.cix(tube)
        yield mect.System(tube.energies, [tube.photons, tube.energies], mect.Basis(["water", table]))

    for rising, falling in zip(systems(slice(None)), systems(slice(None, None, -1)), strict=True):
        sino = np.full(len(rising.basis), 0.1)
        np.testing.assert_allclose(falling.covariance(sino), rising.covariance(sino), rtol=1e-9)


def test_no_message_prints_a_whole_array(tube, paper):
    many = np.linspace(200, 30, 5000)
    for call in (
        lambda: mect.System.binned(tube, many),
        lambda: mect.System.windows(tube, many),
        lambda: mect.System.integrating(tube, gain=many),
        lambda: mect.System.integrating(tube, layers=many.tolist()),
        lambda: mect.check_invertibility(paper, many),
        lambda: mect.decompose(paper.air, paper, dead_time=many),
        lambda: mect.recon(np.ones((1, 9, 1, 9)), np.arange(9) / 3, pixel_size=1, center=many.tolist()),
    ):
        with pytest.raises(ValueError) as caught:
            call()
        assert len(str(caught.value)) < 250


def test_a_panel_is_not_told_to_move_a_threshold(tube):
    panel = mect.System.integrating([tube, tube.filtered("Al", 0.5)], mect.Basis(["water", "Gd"]))
    advice = " ".join(mect.check_invertibility(panel).advice)
    assert "Gd edge" in advice and "threshold" not in advice


def test_rows_of_a_stacked_system_keep_their_exposures_apart():
    energies = np.arange(20.5, 120)
    tubes = {kvp: mect.Spectrum(energies, 60 * np.maximum(kvp - energies, 0)) for kvp in (50, 120)}
    scans = [mect.System.binned(tube, [20, kvp], ["water", "Al"]) for kvp, tube in tubes.items()]
    whole = mect.System.stacked(scans).filtered("Al", np.linspace(0.1, 0.2, 32).reshape(4, 8))
    truth = np.multiply.outer([5.0, 1.0], np.ones((1, 4, 8)))
    arrived = whole.forward(truth)[:, :, 1:3]
    counted = arrived / (1 + 1e-6 * arrived)

    part = whole.for_rows(slice(1, 3))
    found = mect.decompose(counted, part, dead_time=1e-6, bias_correction=False)
    np.testing.assert_allclose(found, truth[:, :, 1:3], rtol=2e-3)
    assert len(part.instrument) == 2
