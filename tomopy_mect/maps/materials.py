"""The density of each material in the object."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._caching import remembered
from .._checks import Floats, as_coefficients, as_finite
from .._findings import Finding, warn
from ..physics import Basis, ForwardModel
from ..physics.basis import TYPICAL_ATTENUATION, within_reach
from ..physics.materials import Material, k_edges, mass_attenuation, material_name
from .energy import combine
from .signatures import Sight

_UNITS = {"g/cm^3": 1.0, "mg/ml": 1000.0}
# A reading is tried behind this much less and more water, relative to the object's, and for a calibration, whose
# spectra are only fitted, with each edge this much lower and higher.
_THICKNESS_DOUBT = 1 / 3
_EDGE_DOUBT = 1.1
# How far it may then move. Broad spectra always harden, and iodine at two voltages is common practice all the same.
_MOST_DRIFT = 0.05
_MOST_DRIFT_UNSORTED = 0.2
# A bare basis follows a material if the RMS of its relative error is below this.
_MOST_MISFIT = 0.05
_SINGULAR = 1e12


def material_maps(
    images: ArrayLike,
    system: ForwardModel | Basis,
    materials: Sequence[Material],
    *,
    unit: str = "g/cm^3",
    water_cm: float | None = None,
) -> NDArray[Any]:
    """The density of each material, from basis images.

    With fewer materials than bases the fit is weighted by the system's noise, and is the quieter for it.
    An object that is none of the materials shows as a mix of them, which may have a negative part. A material that
    the basis cannot follow, as at a K-edge that it lacks, gets a warning.

    Parameters
    ----------
    images : (N, ...) array_like
    system : System, Calibration or Basis
        A system or a calibration fits the materials as it sees them, which is the most accurate.
    materials : sequence of materials
    unit : {"g/cm^3", "mg/ml"}
    water_cm : float, optional
        The object's thickness, as water. It matters only for a material that the basis does not follow. By default
        it is what passes 5% of the signal: about 14 cm at 120 kV.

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
    names = tuple(map(material_name, [materials] if isinstance(materials, str) else materials))
    unmixing = unmix(
        system, names, None if water_cm is None else float(as_finite(water_cm, "water_cm", nonnegative=True))
    )
    densities = unmixing.apply(as_coefficients(images, unmixing.names, "images"), unit)
    warn(unmixing.findings)
    return densities


class Unmixing(NamedTuple):
    names: tuple[str, ...]
    """Of the basis."""
    weights: Floats
    """`(materials, N)`: from basis coefficients to densities."""
    findings: tuple[Finding, ...]

    def apply(self, images: NDArray[Any], unit: str) -> NDArray[Any]:
        if unit not in _UNITS:
            raise ValueError(f"expected unit {' or '.join(map(repr, _UNITS))}, got {unit!r}")
        return combine(self.weights.T * _UNITS[unit], images)


@remembered
def unmix(system: ForwardModel | Basis, materials: tuple[str, ...], water_cm: float | None) -> Unmixing:
    depth = TYPICAL_ATTENUATION if water_cm is None else _depth_of(system, water_cm)
    sight = Sight(system, depth)
    basis = sight.basis
    if not 1 <= len(materials) <= len(basis):
        raise ValueError(f"{len(basis)} basis images give 1 to {len(basis)} materials, got {len(materials)}")
    columns = np.transpose([sight.signature(name) for name in materials])
    metric = sight.metric()
    normal = columns.T @ metric @ columns
    if np.linalg.cond(normal / np.sqrt(np.outer(np.diag(normal), np.diag(normal)))) > _SINGULAR:
        raise ValueError(f"{', '.join(materials)} cannot be told apart in the basis {', '.join(basis.names)}")
    weights = np.linalg.solve(normal, columns.T @ metric)
    if sight.model is None:
        return Unmixing(basis.names, weights, tuple(_check_basis(basis, materials)))
    # An object of known thickness is still not as thick along every ray.
    doubt = depth * (_THICKNESS_DOUBT if water_cm is None else _THICKNESS_DOUBT / 2)
    others = [Sight(system, depth + sign * doubt) for sign in (-1, 1)]
    return Unmixing(basis.names, weights, tuple(_check_drift(sight, others, materials, weights)))


def _depth_of(system: ForwardModel | Basis, water_cm: float) -> float:
    sight = Sight(system, 0)
    if sight.model is None:
        raise ValueError("water_cm needs the spectra of a system, and a bare basis has none")
    signal = sight.passed.sum(axis=0)
    return float(np.log(signal.sum() / (signal @ np.exp(-water_cm * sight.attenuation("water")))))


def _check_drift(sight: Sight, others: list[Sight], materials: tuple[str, ...], weights: Floats) -> Iterator[Finding]:
    assert sight.model is not None
    spectra = sight.model.spectra
    for name, row in zip(materials, weights, strict=True):
        thin, thick = (float(row @ other.signature(name)) for other in others)
        drift = abs(thick - thin) / 2
        size = (
            f"The map of {name} reads {thin:.2f} times the truth in {others[0].grams:.2g} cm of water, "
            f"and {thick:.2f} times in {others[1].grams:.2g} cm."
        )
        remedy = f"Decompose with {name} in the basis, or pass the object's water_cm."
        if not spectra.physical:
            unsure = max(abs(row @ sight.signature(name, _EDGE_DOUBT**sign) - 1) for sign in (-1, 1))
            drift += unsure
            size = f"The map of {name} may be off by {drift:.0%}."
            remedy = f"Calibrate with slabs of {name} too."
        if drift > (_MOST_DRIFT if spectra.has_thresholds else _MOST_DRIFT_UNSORTED):
            yield Finding("material", size, _cause(sight, name), remedy)


def _check_basis(basis: Basis, materials: tuple[str, ...]) -> Iterator[Finding]:
    energies = within_reach(basis, np.arange(20.0, 201.0))
    for name in materials:
        fitted = basis.fit(name, density=1.0) @ basis(energies)
        if (misfit := np.sqrt(np.mean((fitted / mass_attenuation(name, energies) - 1) ** 2))) > _MOST_MISFIT:
            size = f"The basis misses the attenuation of {name} by {misfit:.0%}, and its map may be off by far more."
            yield Finding("material", size, _cause(Sight(basis), name), "Pass the system in place of its basis.")


def _cause(sight: Sight, material: str) -> str:
    symbol, keV = max(k_edges(material), key=lambda edge: edge[1], default=("", 0.0))
    if keV > min(sight.lowest_energy(1e-3), 20):
        return f"The basis lacks the K-edge of {symbol} at {keV:.1f} keV."
    return "The basis cannot follow its attenuation across these spectra."
