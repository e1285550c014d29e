"""Fit each pixel's departure from the mean pixel."""

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from .polynomial import Polynomial, monomials, recipe, variables
from .reference import spanning

_MOST_DEGREE = 3
_PIXELS_AT_ONCE = 4096


def fit_pixels(y: Floats, mean: Floats, signals: Floats, projection: Floats) -> Polynomial:
    """The polynomials that take `y` `(M, S, P)` to the mean pixel's behind the same paths, `(M, S, P or 1)`.

    Its `signals` set the noise.
    """
    bins, slabs, pixels = y.shape
    mean = np.broadcast_to(mean, y.shape)
    y = mean + _denoised(y - mean, signals)
    projection = spanning(projection, y.reshape(bins, -1)[:, _typical(projection, y).ravel()])
    degree = max(d for d in range(_MOST_DEGREE + 1) if len(recipe(len(projection), d)) <= max(1, slabs / 2))
    count = len(recipe(len(projection), degree))
    penalty = 1e-8 * slabs * np.diag(np.arange(count) > 0)
    coefficients = np.empty((bins, count, pixels))
    for start in range(0, pixels, _PIXELS_AT_ONCE):
        own = y[..., start : start + _PIXELS_AT_ONCE]
        terms = monomials(variables(projection, own), degree).transpose(2, 0, 1)
        targets = (mean[..., start : start + _PIXELS_AT_ONCE] - own).T
        solution = np.linalg.solve(terms @ terms.swapaxes(1, 2) + penalty, terms @ targets)
        coefficients[..., start : start + _PIXELS_AT_ONCE] = solution.T
    return Polynomial(projection, degree, coefficients)


def _typical(projection: Floats, y: Floats) -> NDArray[np.bool_]:
    """`(S, P)`: false for the rare readings that are far from all others, and must not set the scale."""
    u = np.tensordot(projection[:, 1:], y, 1)
    low, high = (np.quantile(u, q, axis=(1, 2), keepdims=True, method="nearest") for q in (1e-4, 1 - 1e-4))
    return np.logical_and.reduce((u >= low) & (u <= high))


def _denoised(departure: Floats, signals: Floats) -> Floats:
    """Keep the few patterns, such as a shifted threshold, that stand out of the noise over all pixels.

    Noise left in a pixel's calibration would itself make a ring. The cut is Gavish and Donoho's, which
    takes the noise level from the median singular value.
    """
    root = np.sqrt(signals).reshape(-1, 1)
    table = departure.reshape(len(root), -1) * root
    short, long = sorted(table.shape)
    if short < 8 * len(departure):
        return departure
    powers, patterns = np.linalg.eigh(table @ table.T)
    sizes = np.sqrt(np.maximum(powers[-short:], 0))
    cut = np.polyval([0.56, -0.95, 1.82, 1.43], short / long) * np.median(sizes)
    kept = patterns[:, -short:][:, sizes > cut]
    return (kept @ (kept.T @ table) / root).reshape(departure.shape)
