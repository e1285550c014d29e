"""The noise that the bases share, estimated from sinograms or images themselves."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, as_real

_MOST_SAMPLES = 200_000
_KEPT = 0.9


def noise_covariance(coefficients: ArrayLike) -> Floats:
    """The `(N, N)` covariance of the pixel-to-pixel noise within the object, in images or sinograms.

    It comes from second differences along the last axis, with those at edges left out. They reach two
    pixels, since interpolation makes next neighbours alike.

    Returns
    -------
    (N, N) ndarray
    """
    lines = _some_lines(coefficients)
    bases = len(lines)
    differences = ((lines[..., :-4] - 2 * lines[..., 2:-2] + lines[..., 4:]) / np.sqrt(6)).reshape(bases, -1)
    covariance = _robust_covariance(differences)
    # Rays through air have less noise, and another mix of it.
    quiet = np.tensordot(quiet_weights(lines, covariance), lines[..., 2:-2], 1).ravel()
    inside = quiet > 0.3 * np.quantile(quiet, 0.95)
    return _robust_covariance(differences[:, inside]) if inside.sum() > 50 * bases else covariance


def quiet_combination(coefficients: ArrayLike) -> NDArray[np.float32]:
    """The combination of sinograms or images `(N, ...)` with the most signal for its noise, in no unit.

    Returns
    -------
    ndarray
        With the shape of one sinogram or image, scaled to unit noise.
    """
    weights = quiet_weights(_some_lines(coefficients), noise_covariance(coefficients))
    return np.tensordot(weights.astype(np.float32), np.asarray(coefficients, np.float32), 1)


def quiet_weights(coefficients: NDArray[Any], covariance: Floats) -> Floats:
    """The weights of that combination, scaled to give it unit noise and a positive mean."""
    values = coefficients.reshape(len(coefficients), -1)
    whiten = np.linalg.inv(np.linalg.cholesky(definite(covariance)))
    white = whiten @ values
    direction = np.linalg.eigh(white @ white.T)[1][:, -1]
    return direction @ whiten * (-1 if (direction @ white).sum() < 0 else 1)


def definite(covariance: Floats) -> Floats:
    """`covariance`, kept invertible where there is no noise in some direction, or none at all."""
    variances = np.diag(covariance)
    return covariance + np.diag(1e-10 * variances + 1e-20 * variances.max() + 1e-30)


def _some_lines(coefficients: ArrayLike) -> Floats:
    values: Any = as_real(coefficients, "coefficients")
    if values.ndim < 3 or values.shape[-1] < 5 or not values.size:
        raise ValueError(f"expected images or sinograms of shape (N, ..., rows, columns), got {values.shape}")
    count = values[0].size // values.shape[-1]
    chosen = np.unique(np.linspace(0, count - 1, max(1, _MOST_SAMPLES // values.shape[-1])).astype(int))
    lines = values[:, *np.unravel_index(chosen, values.shape[1:-1])].astype(np.float64)
    if not np.isfinite(lines).all():
        raise ValueError("expected finite images or sinograms, got NaN or infinite values")
    return lines


def _robust_covariance(samples: Floats) -> Floats:
    """Again and again, the covariance of the samples that the last estimate finds ordinary."""
    bases = len(samples)
    if (varying := samples.any(axis=0)).any():
        samples = samples[:, varying]
    cut, middle = scipy.special.chdtri(bases, [1 - _KEPT, 0.5])
    shrinkage = scipy.special.chdtr(bases + 2, cut) / _KEPT
    covariance = samples @ samples.T / samples.shape[1]
    for _ in range(12):
        distance = (np.linalg.inv(definite(covariance)) @ samples * samples).sum(axis=0)
        kept = samples[:, distance <= cut / middle * np.median(distance)]
        covariance = kept @ kept.T / kept.shape[1] / shrinkage
    return covariance
