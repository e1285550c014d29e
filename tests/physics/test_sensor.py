"""A counting sensor, against formulas, a plain Monte Carlo and two outside responses."""

import numpy as np
import pytest
import scipy.io
import xraydb
from scipy.special import ndtr

import tomopy_mect as mect


def above(thresholds, keV, material, cm, **numbers):
    """The counts above each threshold from one photon."""
    line, options = mect.Spectrum([keV], [1.0]), {"layers": [(material, cm)], **numbers}
    return np.array([mect.System.binned(line, [t, np.inf], ["water"], **options).air[0] for t in thresholds])


def test_silicon_absorbs_as_the_tables_say():
    photo, compton = (xraydb.mu_elam("Si", 20e3, kind) * 2.329 for kind in ("photo", "incoh"))
    (counted,) = above([10], 20, "Si", 0.045, charge_cloud=0)
    # A Compton recoil at 20 keV is under 1.5 keV, so only the photoelectric part counts, and some scattered photons.
    least = -np.expm1(-0.045 * (photo + compton)) * photo / (photo + compton)
    assert least < counted < 1.02 * least


def test_a_thick_germanium_crystal_has_the_escape_peak_of_axels_formula():
    edge, ratio = xraydb.xray_edge("Ge", "K"), np.divide(*mect.attenuation("Ge", [9.88, 20]))
    escape = edge.fyield * (1 - 1 / edge.jump_ratio) * (1 - ratio * np.log1p(1 / ratio)) / 2
    both, full = above([5, 15], 20, "Ge", 1, pitch=1e3, charge_cloud=0, resolution=0.5)
    assert 1 - full / both == pytest.approx(escape, rel=0.08)


def test_charge_is_shared_as_in_a_monte_carlo():
    rng, thresholds = np.random.default_rng(0), [3, 6, 10, 14, 18]
    x, y = np.diff(
        ndtr((np.arange(-1.5, 2)[:, None, None] - rng.uniform(-0.5, 0.5, (2, 100_000))) / 0.15), axis=0
    ).swapaxes(0, 1)
    seen = 20 * x[:, None] * y + rng.normal(0, 1 / 2.355, (3, 3, 100_000))
    expected = [(seen > t).sum() / 100_000 for t in thresholds]
    # 20 keV is below cadmium's edge, and all of it stops in 2 mm.
    assert above(thresholds, 20, "CdTe", 0.2, pitch=0.01, charge_cloud=0.0015, resolution=1) == pytest.approx(
        expected, abs=0.015
    )


def test_it_matches_xcists_response_with_three_numbers(data):
    response, thresholds = np.load(data / "xcist/counting.npz")["response"], np.arange(20, 120, 10)
    for keV in (40.5, 70.5, 100.5):
        own = thresholds[thresholds < keV]
        # Their table is for photons that leave some energy, as all do here in a perfect pixel.
        (stopped,) = above([0], keV, "CZT", 0.16, pitch=1e3, charge_cloud=0, resolution=0.5)
        found = above(own, keV, "CZT", 0.16, pitch=0.029, charge_cloud=0.003, resolution=8.9) / stopped
        assert found == pytest.approx([response[int(keV), t:].sum() for t in own], abs=0.04)


def test_by_default_it_has_the_shape_of_the_other_outside_response(data):
    response, thresholds = (
        scipy.io.loadmat(data / "response/detectorResponse.mat")["detectorResponse"],
        np.arange(30, 120, 10),
    )
    for keV in (50, 70, 100):
        own = thresholds[thresholds < keV]
        found, theirs = above(own + 0.5, keV, "CdTe", 0.2), np.array([response[t:, keV - 1].sum() for t in own])
        assert found / found[0] == pytest.approx(theirs / theirs[0], abs=0.13)


def test_a_file_states_the_sensor_in_millimetres(tmp_path):
    text = 'basis = ["water", "I"]\n[source]\nkvp = 80\n[detector]\nedges = [15, 34, 80]\nlayers_mm = [["GaAs", 0.5]]\n'
    (tmp_path / "s.toml").write_text(text + "pitch_mm = 0.11\ncharge_cloud_mm = 0.012\n")
    numbers = {"layers": [("GaAs", 0.05)], "pitch": 0.011, "charge_cloud": 0.0012}
    expected = mect.System.binned(mect.tube_spectrum(80), [15, 34, 80], ["water", "I"], **numbers)
    np.testing.assert_allclose(mect.read_system(tmp_path / "s.toml").weights, expected.weights, rtol=1e-9, atol=1e-15)


def test_beside_a_response_a_sensor_only_absorbs():
    spectrum = mect.Spectrum([30, 31, 32], [1, 1, 1])
    system = mect.System.binned(spectrum, [0, 99], ["water"], response=np.eye(3), layers=[("Si", 0.1)])
    mu = 2.329 * sum(xraydb.mu_elam("Si", 1e3 * spectrum.energies, kind) for kind in ("photo", "incoh"))
    np.testing.assert_allclose(system.weights[0], -np.expm1(-0.1 * mu), rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pitch": 0.01}, "only with a sensor"),
        ({"layers": [("Al", 0.01), ("Si", 0.1)]}, "one sensor"),
        ({"layers": [("Si", 0)]}, "thickness"),
        ({"layers": [("Si", 0.1)], "charge_cloud": 15}, "smaller than the pitch"),
    ],
)
def test_a_sensor_that_cannot_be_is_refused(tube, options, message):
    with pytest.raises(ValueError, match=message):
        mect.System.binned(tube, [20, 50, 80, 160], **options)
