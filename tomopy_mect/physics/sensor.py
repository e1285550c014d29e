"""Detector sensitivities D(E): the mean counts that one photon of each energy adds to each channel."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._checks import Floats, as_finite, as_grid, as_real, brief, refuse_other_units, rising
from .materials import Material, attenuation, material_name
from .spectrum import Samples, Spectrum, cut_at

ResponseAxes: TypeAlias = Literal["detected:incident", "incident:detected"]
Layer: TypeAlias = tuple[Material, float] | tuple[Material, float, float]

FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
_POINTS_PER_SAMPLE = 16
# A response may leave out this share of the counts.
_UNCOVERED = 1e-3


def as_edges(edges: ArrayLike) -> Floats:
    """M + 1 rising bin edges in keV, of which the last may be infinite."""
    array = as_real(edges, "edges").astype(np.float64)
    if array.ndim != 1 or array.size < 2 or not (array[1:] > array[:-1]).all() or array[0] < 0:
        raise ValueError(f"expected two or more rising, non-negative edges in keV, got {brief(array)}")
    refuse_other_units(max(array[np.isfinite(array)].max(), 1), "edges")
    return array


def ideal_bins(samples: Samples, edges: Floats) -> Floats:
    """`(M, K)`: the share of each energy sample that lies in each bin."""
    energies, start, end = samples[:3]
    width = np.where(end > start, end - start, 1.0)
    above = np.where(end > start, np.clip((end - edges[:, None]) / width, 0, 1), energies >= edges[:, None])
    return above[:-1] - above[1:]


def for_each_sample(resolution: ArrayLike, samples: Samples) -> Floats:
    """`(K,)`, from one FWHM or one for each of the spectrum's energies."""
    fwhm = as_finite(resolution, "resolution", nonnegative=True)
    count = samples.owner.max() + 1
    if fwhm.shape not in ((), (count,)):
        raise ValueError(f"expected one resolution or {count}, one per energy, got shape {fwhm.shape}")
    return np.broadcast_to(fwhm, count)[samples.owner]


def blurred_bins(samples: Samples, edges: Floats, resolution: ArrayLike) -> Floats:
    """`(M, K)`: bins seen through a Gaussian whose FWHM in keV is `resolution`, one or one per energy."""
    fwhm = for_each_sample(resolution, samples)
    if not fwhm.any():
        return ideal_bins(samples, edges)
    sigma = np.maximum(fwhm, 1e-9) / FWHM_PER_SIGMA
    start, end = samples.start, samples.end
    total = np.zeros((len(edges) - 1, len(start)))
    for position in (np.arange(_POINTS_PER_SAMPLE) + 0.5) / _POINTS_PER_SAMPLE:
        z = (edges[:, None] - (start + position * (end - start))) / sigma
        below, above = scipy.special.ndtr(z), scipy.special.ndtr(-z)
        # Subtract the small tails, never two numbers near 1: the sign test reads these values.
        total += np.where(z[:-1] > 0, above[:-1] - above[1:], below[1:] - below[:-1])
    return total / _POINTS_PER_SAMPLE


def response_bins(
    energies: Floats,
    edges: Floats,
    response: ArrayLike,
    axes: ResponseAxes | None,
    detected: ArrayLike | None,
    resolution: ArrayLike,
) -> Floats:
    """`(M, K)`: a response matrix summed over each bin, never normalised: charge sharing adds counts."""
    matrix = as_finite(response, "response", nonnegative=True)
    if matrix.ndim != 2 or len(energies) not in matrix.shape:
        raise ValueError(
            f"expected a response matrix with one axis of {len(energies)} incident energies, "
            f"like the spectrum, got shape {matrix.shape}"
        )
    if axes not in (None, "detected:incident", "incident:detected"):
        raise ValueError(f"expected response_axes 'detected:incident' or 'incident:detected', got {axes!r}")
    order = rising(energies)
    if (axes or _guess_axes(matrix[order, order], len(energies))) == "incident:detected":
        matrix = matrix.T
    grid = _continued(energies, len(matrix)) if detected is None else as_grid(detected)
    if matrix.shape != (len(grid), len(energies)):
        raise ValueError(
            f"expected a response over {len(grid)} detected and {len(energies)} incident energies, "
            f"got {matrix.shape[0]} and {matrix.shape[1]}"
        )
    detected_samples = cut_at(grid)
    return blurred_bins(detected_samples, edges, resolution) @ matrix[detected_samples.owner]


def resampled(bins: Floats, incident: Floats, spectrum: Spectrum) -> Floats:
    """Sensitivities at the `incident` energies, on a spectrum's own. They must cover all that is counted of it."""
    if incident.ndim != 1 or len(incident) < 2 or (np.diff(incident) <= 0).any():
        raise ValueError(f"expected rising incident_energies, got {brief(incident)}")
    energies = spectrum.energies
    found = np.array([np.interp(energies, incident, row) for row in bins])
    low, high = incident[[0, -1]] + np.diff(incident)[[0, -1]] * [-1, 1]
    counted = found.sum(axis=0) * spectrum.photons
    if (share := counted[(energies < low) | (energies > high)].sum()) > _UNCOVERED * counted.sum():
        raise ValueError(
            f"the response covers {incident[0]:g} to {incident[-1]:g} keV, and {share / counted.sum():.1%} of the "
            "counts would come from photons outside that"
        )
    return found


def _guess_axes(matrix: Floats, incident: int) -> ResponseAxes:
    if matrix.shape[0] != matrix.shape[1]:
        return "detected:incident" if matrix.shape[1] == incident else "incident:detected"
    if np.allclose(matrix, matrix.T, rtol=1e-6, atol=1e-9 * matrix.max()):
        return "detected:incident"
    # A photon loses energy in a detector far more often than it gains any.
    rows, columns = np.indices(matrix.shape)
    shift = matrix * (columns - rows)
    upper, lower = shift[shift > 0].sum(), -shift[shift < 0].sum()
    if max(upper, lower) < 5 * min(upper, lower):
        raise ValueError(
            "the response matrix is square and has no clear low-energy tail, so its orientation is "
            "ambiguous: pass response_axes='detected:incident' or 'incident:detected'"
        )
    return "detected:incident" if upper > lower else "incident:detected"


def _continued(energies: Floats, count: int) -> Floats:
    """The spectrum's grid, cut or continued to `count` energies."""
    if count == len(energies):
        return energies
    steps = np.diff(energies)
    if not steps.size or steps[0] < 0 or np.ptp(steps) > 1e-6 * steps[0]:
        raise ValueError(f"the spectrum's grid is uneven or falls: pass the response's {count} detected_energies")
    return energies[0] + steps.mean() * np.arange(count)


def as_layers(layers: Sequence[Layer]) -> list[tuple[str, float]]:
    """`(material, cm)` pairs, with any density written behind its material."""
    if not layers or any(not isinstance(layer, tuple | list) or len(layer) not in (2, 3) for layer in layers):
        raise ValueError(f"expected each layer as (material, cm) or (material, cm, density), got {brief(layers)}")
    return [
        ("@".join([material_name(material), *map(str, density)]), float(as_finite(cm, "thickness", nonnegative=True)))
        for material, cm, *density in layers
    ]


def absorbing_layers(energies: Floats, layers: Sequence[tuple[str, float]]) -> Floats:
    """`(layers, K)`: the share of photons that each layer stops, front to back."""
    depth = np.array([attenuation(material, energies) * cm for material, cm in layers])
    return np.exp(depth - depth.cumsum(axis=0)) * -np.expm1(-depth)
