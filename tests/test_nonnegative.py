import numpy as np
import pytest

from tomopy_mect._nonnegative import nonnegative_fit


@pytest.mark.parametrize("noise", [0, 1e-4, 1e-2])
@pytest.mark.parametrize("slabs", [12, 30, 150])
def test_a_spectrum_fitted_to_slabs_meets_the_conditions_of_an_optimum(slabs, noise):
    rng = np.random.default_rng(slabs)
    energies = np.linspace(20, 160, 141)
    passed = np.exp(-rng.uniform(0, [0.5, 4], (slabs, 2)) @ [(40 / energies) ** 3, (40 / energies) ** 0.3])
    terms = passed / (passed @ (160 - energies))[:, None] * 1e4
    targets = 1 + noise * rng.normal(size=slabs)
    x = nonnegative_fit(terms, targets)
    gradient = terms.T @ (terms @ x - targets)
    assert x.min() >= 0
    assert x[x > 0].min() > 1e-12
    assert gradient.min() > -1e-8
    np.testing.assert_allclose(gradient[x > 0], 0, atol=1e-8)
