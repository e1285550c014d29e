"""Detector sensitivities D(E): the mean counts that one photon of each energy adds to each channel."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._checks import MAX_ENERGY, Floats, as_finite, as_grid, as_real
from .materials import Material, attenuation
from .spectrum import sample_limits

ResponseAxes: TypeAlias = Literal["detected:incident", "incident:detected"]
Layer: TypeAlias = tuple[Material, float]

_FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
_POINTS_PER_SAMPLE = 16


def as_edges(edges: ArrayLike) -> Floats:
    """M + 1 rising bin edges in keV, of which the last may be infinite."""
    array = as_real(edges, "edges").astype(np.float64)
    if array.ndim != 1 or array.size < 2 or not (array[1:] > array[:-1]).all() or array[0] < 0:
        raise ValueError(f"expected two or more rising, non-negative edges in keV, got {array.tolist()}")
    if array[np.isfinite(array)].max() > MAX_ENERGY:
        raise ValueError(f"expected edges in keV, got {array.tolist()}. If they are in eV, divide by 1000.")
    return array


def ideal_bins(energies: Floats, edges: Floats) -> Floats:
    """`(M, K)`: the share of each energy sample that lies in each bin."""
    start, end = sample_limits(energies)
    width = np.where(end > start, end - start, 1.0)
    above = np.where(end > start, np.clip((end - edges[:, None]) / width, 0, 1), energies >= edges[:, None])
    return above[:-1] - above[1:]


def blurred_bins(energies: Floats, edges: Floats, resolution: ArrayLike) -> Floats:
    """`(M, K)`: bins seen through a Gaussian whose FWHM in keV is `resolution`, one or one per energy."""
    fwhm = as_finite(resolution, "resolution", nonnegative=True)
    if fwhm.shape not in ((), energies.shape):
        raise ValueError(f"expected one resolution or {len(energies)}, one per energy, got shape {fwhm.shape}")
    if not fwhm.any():
        return ideal_bins(energies, edges)
    sigma = np.maximum(fwhm, 1e-9) / _FWHM_PER_SIGMA
    start, end = sample_limits(energies)
    total = np.zeros((len(edges) - 1, len(energies)))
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
    if (axes or _guess_axes(matrix, len(energies))) == "incident:detected":
        matrix = matrix.T
    grid = _continued(energies, len(matrix)) if detected is None else as_grid(detected)
    if matrix.shape != (len(grid), len(energies)):
        raise ValueError(
            f"expected a response over {len(grid)} detected and {len(energies)} incident energies, "
            f"got {matrix.shape[0]} and {matrix.shape[1]}"
        )
    return blurred_bins(grid, edges, resolution) @ matrix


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
    if not steps.size or np.ptp(steps) > 1e-6 * steps[0]:
        raise ValueError(f"the spectrum's grid is uneven: pass the response's {count} detected_energies")
    return energies[0] + steps.mean() * np.arange(count)


def absorbing_layers(energies: Floats, layers: Sequence[Layer]) -> Floats:
    """`(layers, K)`: the share of photons that each `(material, cm)` layer stops, front to back."""
    if not layers or any(not isinstance(layer, tuple | list) or len(layer) != 2 for layer in layers):
        raise ValueError(f"expected each layer as (material, thickness in cm), got {layers!r}")
    depth = np.array(
        [attenuation(material, energies) * as_finite(cm, "thickness", nonnegative=True) for material, cm in layers]
    )
    return np.exp(depth - depth.cumsum(axis=0)) * -np.expm1(-depth)
