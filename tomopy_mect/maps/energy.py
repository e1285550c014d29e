"""Images and sinograms at one energy."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, as_coefficients, as_grid
from ..physics import Basis, attenuation
from ..physics.basis import within_reach
from ..reconstruction import noise_covariance


def combine(weights: Floats, coefficients: NDArray[Any]) -> NDArray[Any]:
    """Σ weights[i, ...] · coefficients[i], pixel by pixel, in float32 for float32 coefficients."""
    weights = weights.astype(np.result_type(coefficients, np.float32))
    total = np.multiply.outer(weights[0], coefficients[0])
    for weight, image in zip(weights[1:], coefficients[1:], strict=True):
        total += np.multiply.outer(weight, image)
    return total


def monochromatic(coefficients: ArrayLike, basis: Basis, energy: ArrayLike) -> NDArray[Any]:
    """µ(E) in 1/cm of images `(N, ...)`, or τ(E) of sinograms, at `energy` keV.

    Returns
    -------
    ndarray
        With the shape of one image or sinogram, behind that of `energy`.

    Examples
    --------
    >>> print(f"{mect.monochromatic([1.0], mect.Basis(['water']), 60):.3f}")
    0.206
    """
    if not isinstance(basis, Basis):
        raise ValueError(f"expected a Basis, such as system.basis, got {type(basis).__name__}")
    return combine(basis(energy), as_coefficients(coefficients, basis.names, "coefficients"))


def hounsfield(images: ArrayLike, basis: Basis, energy: float) -> NDArray[Any]:
    """The image at `energy` keV in Hounsfield units: 0 for water and −1000 for vacuum.

    Returns
    -------
    ndarray
        With the shape of one image.
    """
    return 1000 * (monochromatic(images, basis, energy) / float(attenuation("water", energy)) - 1)


def least_noise_energy(coefficients: ArrayLike, basis: Basis, energies: ArrayLike | None = None) -> float:
    """The energy in keV at which these images or sinograms have the least noise, relative to water's µ.

    The candidates are `energies`, by default 20 to 200 keV in steps of 0.5, as far as the basis reaches.

    Returns
    -------
    float
        One of the candidates.
    """
    covariance = noise_covariance(as_coefficients(coefficients, basis.names, "coefficients"))
    grid = within_reach(basis, np.arange(20, 200.1, 0.5)) if energies is None else as_grid(energies)
    relative = basis(grid) / attenuation("water", grid)
    return float(grid[(covariance @ relative * relative).sum(axis=0).argmin()])
