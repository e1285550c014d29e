"""What the object is made of: materials, electron density and effective atomic number."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, as_coefficients
from ..analysis import fisher_information
from ..physics import Basis
from ..physics.basis import TYPICAL_ATTENUATION, within_reach
from ..physics.materials import Material, electrons_per_gram, element, material_name
from ..physics.model import ForwardModel
from .energy import combine

_UNITS = {"g/cm^3": 1.0, "mg/ml": 1000.0}
# Up to zirconium, whose K-edge is still below 20 keV.
_ELEMENTS = np.arange(1, 41)
# Below this electron density, relative to water's, a pixel is air.
_AIR = 0.1


def material_maps(
    images: ArrayLike, system: ForwardModel | Basis, materials: Sequence[Material], *, unit: str = "g/cm^3"
) -> NDArray[Any]:
    """The density of each material, from basis images.

    With fewer materials than bases the fit is weighted by the system's noise, and is the quieter for it.
    An object that is none of the materials shows as a mix of them, which may have a negative part.

    Parameters
    ----------
    images : (N, ...) array_like
    system : System, Calibration or Basis
        A `System` fits the materials as it sees them, which is the most accurate.
    materials : sequence of materials
    unit : {"g/cm^3", "mg/ml"}

    Returns
    -------
    (len(materials), ...) ndarray
        In `unit`.

    Examples
    --------
    >>> basis = mect.Basis(["water", "I"])
    >>> mect.material_maps([1, 0.01], basis, ["water", "I"], unit="mg/ml").round().tolist()
    [1000.0, 10.0]
    """
    if unit not in _UNITS:
        raise ValueError(f"expected unit {' or '.join(map(repr, _UNITS))}, got {unit!r}")
    names = tuple(map(material_name, [materials] if isinstance(materials, str) else materials))
    weights = _unmixing(system, names) * _UNITS[unit]
    return combine(weights.T, as_coefficients(images, _basis(system).names, "images"))


def electron_density(images: ArrayLike, system: ForwardModel | Basis) -> NDArray[np.float32]:
    """Electrons per volume relative to water (3.343e23 /cm³), and 0 in air. See `effective_z`.

    Returns
    -------
    ndarray
        With the shape of one image.
    """
    return _match_element(images, system)[0]


def effective_z(images: ArrayLike, system: ForwardModel | Basis) -> NDArray[np.float32]:
    """The atomic number of the element that attenuates as each pixel does, from 1 to 40, and NaN in air.

    Attenuation is matched in its two best-measured components, as `material_maps` does for water and
    aluminium. Their ratio gives Z, between whole numbers as a mix of the two neighbouring elements, and
    their size the electron density. A pixel with under a tenth of water's electrons is air.

    Returns
    -------
    ndarray
        With the shape of one image.
    """
    return _match_element(images, system)[1]


def _match_element(images: ArrayLike, system: ForwardModel | Basis) -> tuple[NDArray[np.float32], ...]:
    water, aluminium = material_maps(images, system, ("water", "Al"))
    shares, totals, atomic_numbers = _element_curve(system)
    total = water + aluminium
    share = aluminium / np.where(total > 0, total, np.inf)
    density = total / np.interp(share, shares, totals)
    matter = ~(density < _AIR)
    z = np.interp(share, shares, atomic_numbers)
    return np.where(matter, density, 0).astype(np.float32), np.where(matter, z, np.nan).astype(np.float32)


@functools.lru_cache(maxsize=8)
def _element_curve(system: ForwardModel | Basis) -> tuple[Floats, Floats, Floats]:
    """At water's electron density: each Z's share of aluminium, and its grams of water and aluminium."""
    symbols = [element(z) for z in _ELEMENTS.tolist()]
    grams = electrons_per_gram("water") / np.array([electrons_per_gram(symbol) for symbol in symbols])
    pure = _unmixing(system, ("water", "Al")) @ np.array([_per_gram(system, s) for s in symbols]).T * grams
    z = np.arange(_ELEMENTS[0], _ELEMENTS[-1], 0.05)
    water, aluminium = (np.interp(z, _ELEMENTS, row) for row in pure)
    share = aluminium / (water + aluminium)
    rising = np.cumprod(np.append(True, (np.diff(share) > 0) & ((water + aluminium)[1:] > 0))).astype(bool)
    return share[rising], (water + aluminium)[rising], z[rising]


def _basis(system: ForwardModel | Basis) -> Basis:
    return system if isinstance(system, Basis) else system.basis


def _per_gram(system: ForwardModel | Basis, material: str) -> Floats:
    return _basis(system).fit(material, density=1.0, system=None if isinstance(system, Basis) else system)


@functools.lru_cache(maxsize=32)
def _unmixing(system: ForwardModel | Basis, materials: tuple[str, ...]) -> Floats:
    """`(materials, N)`: from basis coefficients to densities."""
    basis = _basis(system)
    if not 1 <= len(materials) <= len(basis):
        raise ValueError(f"{len(basis)} basis images give 1 to {len(basis)} materials, got {len(materials)}")
    columns = np.array([_per_gram(system, name) for name in materials]).T
    if not isinstance(system, Basis) and system.spectra.physical:
        # The information behind a typical object: 15 g/cm² of water for hard beams, and less for soft ones.
        water = _per_gram(system, "water")
        slope = -(system.jacobian(0 * water).reshape(len(system.air), len(basis), -1).sum(axis=(0, 2)) @ water)
        metric = fisher_information(TYPICAL_ATTENUATION * water * system.air.sum() / slope, system)
        metric = metric.reshape(len(basis), len(basis), -1).mean(axis=2)
    else:
        values = basis(within_reach(basis, np.arange(40.0, 121.0)))
        metric = values @ values.T
    normal = columns.T @ metric @ columns
    if np.linalg.cond(normal / np.sqrt(np.outer(np.diag(normal), np.diag(normal)))) > 1e12:
        raise ValueError(f"{', '.join(materials)} cannot be told apart in the basis {', '.join(basis.names)}")
    return np.linalg.solve(normal, columns.T @ metric)
