"""Remove the noise that the basis images share."""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, as_finite, as_real, brief
from ..reconstruction.noise import definite, noise_covariance, quiet_weights

# The σ of the Gaussian window at strength 1, in pixels.
_WINDOW = 4.0
# Contrast in the guide below this many σ of its noise is not followed.
_CONTRAST = 1.0
# What the filter removes is put back where it is this many σ, and all of it at twice that.
_SIGNIFICANT = 6.0
# Over a Gaussian of σ = 1 pixel, white noise falls to 1 / (2 √π) of its size.
_SMOOTHED_NOISE = 0.28


def denoise(images: ArrayLike, *, strength: float = 1.0, covariance: ArrayLike | None = None) -> NDArray[np.float32]:
    """Basis images `(N, y, n, n)` or `(N, n, n)` without the noise that they share, slice by slice.

    One combination of the images has little noise. It is kept as it is, and guides a filter on the rest:
    within a small window, each image becomes a linear function of it. A faint, small feature that has no
    contrast in the quiet image is blurred.

    Parameters
    ----------
    images : array_like
    strength : float
        Scales the window, whose σ is 4 pixels at 1. At 0 nothing changes.
    covariance : (N, N) array_like, optional
        The noise of one pixel. By default `noise_covariance` estimates it for each slice.

    Returns
    -------
    ndarray
        With the shape of `images`, in float32.
    """
    stack = as_real(images, "images")
    if stack.ndim not in (3, 4) or len(stack) < 2:
        raise ValueError(f"expected two or more basis images, (N, y, n, n) or (N, n, n), got shape {stack.shape}")
    window = _WINDOW * float(as_finite(strength, "strength", nonnegative=True))
    given = None if covariance is None else as_finite(covariance, "covariance")
    if given is not None and (given.shape != (len(stack),) * 2 or np.linalg.eigvalsh(definite(given))[0] <= 0):
        raise ValueError(f"expected a positive definite {len(stack)} × {len(stack)} covariance, got {brief(given)}")
    result = np.array(stack, np.float32, order="C")
    for section in result.reshape(len(stack), -1, *stack.shape[-2:]).swapaxes(0, 1) if window else ():
        values = as_finite(section, "images")
        section[:] = _denoise_slice(values, definite(noise_covariance(values) if given is None else given), window)
    return result


def _denoise_slice(images: Floats, covariance: Floats, window: float) -> Floats:
    def blur(image: Floats) -> Floats:
        return scipy.ndimage.gaussian_filter(image, window, truncate=3)

    # Components with independent noise of unit variance, the quiet one first.
    root = np.linalg.cholesky(covariance)
    axes = np.linalg.svd((quiet_weights(images, covariance) @ root)[:, None])[0]
    guide, *others = np.tensordot(np.linalg.inv(root @ axes), images, 1)
    mean = blur(guide)
    spread = np.maximum(blur(guide**2) - mean**2, 0) + _CONTRAST**2
    filtered = [guide]
    for noisy in others:
        # The guided filter of He, Sun and Tang, with a Gaussian window.
        level = blur(noisy)
        slope = (blur(noisy * guide) - level * mean) / spread
        smooth = blur(slope) * guide + blur(level - slope * mean)
        removed = noisy - smooth
        size = np.abs(scipy.ndimage.gaussian_filter(removed, 1.0)) / _SMOOTHED_NOISE
        filtered.append(smooth + removed * np.clip(size / _SIGNIFICANT - 1, 0, 1))
    return np.tensordot(root @ axes, np.array(filtered), 1)
