import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.physics import materials

NIST = {"bone": "bone", "pmma": "PMMA", "pvc": "PVC", "water": "water"}
NIST |= {"z13": "aluminium", "z26": "iron", "z53": "iodine", "z64": "Gd"}


@pytest.mark.parametrize(("file", "material"), NIST.items())
def test_attenuation_agrees_with_nist(data, file, material):
    MeV, expected, _ = np.loadtxt(data / "nist" / f"{file}.csv", delimiter=",").T
    edges = MeV[1:][np.diff(MeV) == 0]
    wanted = (MeV >= 0.02) & (MeV <= 0.2) & ~np.isin(MeV, edges)
    assert wanted.sum() >= 8
    np.testing.assert_allclose(mect.attenuation(material, 1000 * MeV[wanted], density=1), expected[wanted], rtol=0.005)


@pytest.mark.parametrize(("formula", "name"), [("CO", "Co"), ("TiN", "tin")])
def test_a_formula_is_not_mistaken_for_an_element(formula, name):
    assert mect.attenuation(formula, 40, density=1) < 0.5 * mect.attenuation(name, 40, density=1)


def test_a_mixture_attenuates_by_mass_fraction():
    parts = [mect.attenuation(name, [30, 60], density=1) for name in ("water", "I")]
    mixed = mect.attenuation({"water": 0.99, "I": 0.01}, [30, 60], density=1.01)
    np.testing.assert_allclose(mixed, 1.01 * (0.99 * parts[0] + 0.01 * parts[1]))


@pytest.mark.parametrize(
    ("material", "energy", "message"),
    [
        ("watr", 60, "Did you mean 'water'"),
        ("water", 60_000, "eV"),
        ("water", 0.06, "MeV"),
        ("water", 900, "tabulated"),
        ("CaCO3", 60, "'CaCO3@2.5'"),
        ("CaCO3@dense", 60, "behind @"),
        ("CU", 60, "ambiguous: it may be the element Cu"),
        ("PVP", 60, "ambiguous: it may be a plastic"),
        ("Al2O3.2SiO2", 60, "ambiguous: its dot"),
        ("water", 1250, "Pair production"),
        ({"water": 60, "bone": 40}, 60, "sum to 1"),
    ],
)
def test_bad_materials_and_energies_are_named(material, energy, message):
    with pytest.raises(ValueError, match=message):
        mect.attenuation(material, energy)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("GdCl3.6H2O", "GdCl3H12O6"),
        ("CuSO4·5H2O", "CuSO9H10"),
        ("Na2CO3.H2O", "Na2CO4H2"),
        ("Na2SO4.10H2O", "Na2SO14H20"),
        ("CaSO4.0.5H2O", "Ca2S2O9H2"),
        ("Cd0.9Zn0.1Te", "Cd9ZnTe10"),
        ("PP", "C3H6"),
        ("PS", "C8H8"),
        ("PC", "C16H14O3"),
        ("CWO", "CdWO4"),
        ("LuAG", "Lu3Al5O12"),
        ("KI", "K1I1"),
        ("calcite", "CaCO3"),
        ("Ti6Al4V", {"Ti": 0.9, "Al": 0.06, "V": 0.04}),
    ],
)
def test_hydrates_plastics_and_crystals_are_what_people_mean(name, formula):
    np.testing.assert_allclose(*(mect.attenuation(m, [20, 60], density=1) for m in (name, formula)), rtol=1e-9)


def test_every_name_has_a_density_and_can_be_read():
    for name in (*materials._KNOWN, *materials._ALIASES):
        assert 0 < mect.attenuation(name, 60) < 100, name


def test_a_density_may_follow_a_material_wherever_it_is_named(tube):
    mu = mect.attenuation("CaCO3", tube.energies, density=2.0)
    np.testing.assert_allclose(tube.filtered("CaCO3@2", 0.1).photons, tube.photons * np.exp(-0.1 * mu))
    for layer in (("CaCO3@2", 0.1), ("CaCO3", 0.1, 2)):
        panel = mect.System.integrating(tube, mect.Basis(["water"]), layers=[layer])
        assert panel.air[0] == pytest.approx(tube.photons * tube.energies @ -np.expm1(-0.1 * mu))
    system = mect.System.binned(tube, [30, 70, 160], mect.Basis(["water", "CaCO3"]))
    np.testing.assert_allclose(mect.check_invertibility(system, {"CaCO3@2": 3}).domain[1], [0, 6], atol=1e-6)
