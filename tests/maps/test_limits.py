"""Maps are right where the system determines them, and say so where it does not."""

import numpy as np
import pytest

import tomopy_mect as mect

import scenes
import support
from scenes import told, tube

BONE = mect.Basis(["water", "bone"])


def voltages(basis=BONE):
    return mect.System.integrating([tube(80, 0.6), tube(140, 0.6)], basis, layers=[("GOS", 0.1)])


def iodine(system, cm, model=None, materials=("water", "I"), **options):
    """The reading of 10 mg/ml, from two rays of which one crosses 1 cm of it."""
    model = model or system
    sino = support.quietly(mect.decompose, support.behind(system, {"water": [cm] * 2, "I@1": [0, 0.01]}), model)
    return told(lambda: mect.material_maps(np.diff(sino), model, materials, unit="mg/ml", **options)[-1, 0])


def calibrated(system, **options):
    slabs = support.wedge(np.linspace(0, 3, 5), np.linspace(0, 25, 6))
    return mect.calibrate(support.behind_slabs(system, slabs), slabs, ["Al", "PMMA"], **options)


@pytest.mark.parametrize(("cm", "options", "tolerance"), [(15, {}, 0.4), (25, {}, 1.3), (25, {"water_cm": 25}, 0.2)])
def test_iodine_from_water_and_bone_at_two_voltages_is_common_practice(cm, options, tolerance):
    assert iodine(voltages(), cm, **options) == (pytest.approx(10, abs=tolerance), [])


def test_a_k_edge_that_bins_see_and_the_basis_lacks_is_told_and_a_known_thickness_mends_it():
    system = mect.System.binned(tube(80, 0.1), [20, 33, 45, 80], resolution=2.5)
    _, (text,) = iodine(system, 2.5, materials=["water", "bone", "I"])
    assert "K-edge of I at 33.2 keV" in text and "water_cm" in text
    assert iodine(system, 2.5, materials=["water", "bone", "I"], water_cm=2.5) == (pytest.approx(10, abs=0.6), [])


def test_a_material_in_the_basis_or_at_monochromatic_lines_needs_no_warning():
    for system in (scenes.counter(basis=("water", "I")), scenes.lines(basis=["water", "Al"])):
        assert iodine(system, 3) == (pytest.approx(10, abs=0.05), [])


@pytest.mark.parametrize("prior", [False, True])
def test_a_calibration_sees_a_material_through_its_fitted_spectra(prior):
    counter = mect.System.binned(tube(120, 0.4), [20, 50, 65, 120], BONE, resolution=8)
    value, (text,) = iodine(counter, 15, calibrated(counter, prior=counter if prior else None))
    assert value == pytest.approx(10, abs=2)
    assert "K-edge of I" in text and "slabs of I" in text
    assert iodine(voltages(), 15, calibrated(voltages(), gain=60, prior=voltages() if prior else None)) == (
        pytest.approx(10, abs=1.5),
        [],
    )
    sino = mect.decompose(support.behind(counter, {"water": 12, "bone": 1}), model := calibrated(counter))
    np.testing.assert_allclose(mect.material_maps(sino, model, ["water", "bone"]), [12, 1.92], rtol=0.02)


def test_a_bare_basis_says_what_it_cannot_follow():
    with pytest.warns(UserWarning, match="misses the attenuation of I.*Pass the system"):
        mect.material_maps([1.0, 0], BONE, ["water", "I"])


def pixel(system, material, cm):
    return support.quietly(mect.decompose, support.behind(system, {material: [cm]}), system) / cm


@pytest.mark.parametrize("seed", range(30))
def test_effective_z_is_right_or_nan_and_told_on_any_system(seed):
    rng = np.random.default_rng(seed)
    kvp = rng.choice([30, 50, 80, 120, 160])
    names = [["photoelectric", "compton"], ["water", "bone"], ["water", "I"], mect.Basis().names, ["water", "Al", "I"]]
    basis = mect.Basis(names[rng.integers(5 if kvp > 40 else 2)])
    edges = np.append(np.linspace(0.3, 0.75, len(basis) + rng.integers(3) + 1)[:-1] * kvp, kvp)
    system = mect.System.binned(tube(kvp, kvp / 500, 1e9), edges, basis, resolution=rng.uniform(0, 0.08 * kvp))
    for material, z, electrons in (("water", 7.45, 1), ("C@2", 6, 1.8), ("Al", 13, 2.343), ("Fe", 26, 6.6)):
        image = pixel(system, material, 2.5 / mect.attenuation(material, 0.55 * kvp))
        (found,), warned = told(mect.effective_z, image, system)
        assert bool(warned) == np.isnan(found)
        assert found == pytest.approx(z, rel=0.03 if material == "water" else 0.1) or warned
        # With iodine beside it, the second component may be all K-edge.
        assert not warned or material != "water" or basis.names == ("water", "I")
        (density,), warned = told(mect.electron_density, image, system)
        assert bool(warned) == np.isnan(density)
        assert density == pytest.approx(electrons, rel=0.02 if material == "water" else 0.15) or warned


@pytest.mark.parametrize(
    "system",
    [
        mect.System.binned(tube(50, 0.1), [15, 30, 50], BONE),
        mect.System([33.1, 33.15], 1e6 * np.eye(2), ["water", "Al"]),
        mect.System([60], [[1e6]], ["water"]),
    ],
    ids=["saturated", "close", "one"],
)
def test_a_z_that_the_system_cannot_tell_is_nan_with_a_warning(system):
    with pytest.warns(UserWarning, match="1 of the 1 pixels.*not determined"):
        assert np.isnan(mect.effective_z(pixel(system, "Fe", 0.005), system)).all()


def test_iron_at_synchrotron_energies_is_not_taken_for_an_impossibly_dense_light_element():
    system = mect.System([15, 25], 1e6 * np.eye(2), ["photoelectric", "compton"])
    assert mect.effective_z(pixel(system, "Fe", 0.005), system) == pytest.approx(26, abs=0.1)
