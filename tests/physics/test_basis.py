import numpy as np
import pytest

import tomopy_mect as mect


def test_am_functions_have_unit_norm_and_the_papers_form():
    energies = np.arange(20.0, 201.0)
    values = mect.Basis()(energies)
    np.testing.assert_allclose(np.linalg.norm(values, axis=1), 1)
    np.testing.assert_allclose(values[[0, 2]], [4970.116 * energies**-3.088, 62.13827 * energies**-1.737], rtol=1e-6)
    # Klein-Nishina tends to 4/3 of the normalising factor at low energy.
    assert mect.Basis(["compton"])(1.0)[0] == pytest.approx(0.07488585 * 4 / 3 * (1 - 2 / 510.975), rel=1e-4)


def test_water_and_iron_have_their_known_coefficients(tube):
    basis = mect.Basis()
    np.testing.assert_allclose(basis.fit("water"), [1.21, 2.23, 0.07], atol=0.005)
    np.testing.assert_allclose(basis.fit("iron"), [431, 13.1, 26.5], rtol=0.005)
    seen = basis.fit("iron", system=mect.System.binned(tube, [30, 110, 140, 160]))
    assert (np.abs(seen - [485, 14.5, 11.8]) < [6, 0.15, 1]).all()


def test_a_material_is_its_own_density_in_a_material_basis():
    basis = mect.Basis(["water", "Gd", "compton"])
    np.testing.assert_allclose(basis.fit("Gd", density=0.01), [0, 0.01, 0], atol=1e-10)
    assert basis.units == ("g/cm^2", "g/cm^2", "1")
    assert basis.image_units == ("g/cm^3", "g/cm^3", "1/cm")


def test_a_table_is_interpolated_log_log_and_never_extrapolated():
    basis = mect.Basis.from_table([10, 100], [[1000.0, 1.0]], ["cube"])
    assert basis(20)[0] == pytest.approx(125)
    with pytest.raises(ValueError, match="tabulated from 10 to 100"):
        basis(120)
