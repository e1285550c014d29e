import numpy as np
import pytest

import tomopy_mect as mect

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
        ("CaCO3", 60, "density="),
        ({"water": 60, "bone": 40}, 60, "sum to 1"),
    ],
)
def test_bad_materials_and_energies_are_named(material, energy, message):
    with pytest.raises(ValueError, match=message):
        mect.attenuation(material, energy)
