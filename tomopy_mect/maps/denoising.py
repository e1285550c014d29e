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
    covariance : (N, N) or (N, N, ...) array_like, optional
        The noise of one pixel, or of each, from `recon_covariance`. By default `noise_covariance` estimates it for each
        slice, which under a smooth `filter_name` is too low. The result has no such error bar.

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
    if given is not None and given.shape not in ((len(stack),) * 2, (len(stack), *stack.shape)):
        raise ValueError(
            f"expected a positive definite {len(stack)} × {len(stack)} covariance, or one for each pixel of "
            f"{stack.shape}, got shape {given.shape}"
        )
    result = np.array(stack, np.float32, order="C")
    for row in np.ndindex(stack.shape[1:-2]) if window else ():
        values = as_finite(result[:, *row], "images")
        own = noise_covariance(values) if given is None else given if given.ndim == 2 else given[:, :, *row]
        result[:, *row] = _denoise_slice(values, own, window)
    return result


def _typical(images: Floats, covariance: Floats) -> Floats:
    """`(N, N)`: the noise within the object."""
    if covariance.ndim > 2:
        quiet = np.tensordot(quiet_weights(images, covariance.mean(axis=(2, 3))), images, 1)
        covariance = covariance[:, :, quiet >= min(0.3 * np.quantile(quiet, 0.95), quiet.max())].mean(axis=2)
    if np.linalg.eigvalsh(definite(covariance))[0] <= 0:
        raise ValueError(
            f"expected a positive definite {len(images)} × {len(images)} covariance, got {brief(covariance)}"
        )
    return definite(covariance)


def _denoise_slice(images: Floats, noise: Floats, window: float) -> Floats:
    def blur(image: Floats) -> Floats:
        return scipy.ndimage.gaussian_filter(image, window, truncate=3)

    # Components with independent noise of unit variance, the quiet one first.
    covariance = _typical(images, noise)
    root = np.linalg.cholesky(covariance)
    axes = np.linalg.svd((quiet_weights(images, covariance) @ root)[:, None])[0]
    whiten = np.linalg.inv(root @ axes)
    guide, *others = np.tensordot(whiten, images, 1)
    # Outside a cone's field of view there is no noise at all.
    local = (
        np.maximum(np.einsum("ia,ab...,ib->i...", whiten, noise, whiten), 1e-6)
        if noise.ndim > 2
        else np.ones(len(root))
    )
    mean = blur(guide)
    spread = np.maximum(blur(guide**2) - mean**2, 0) + _CONTRAST**2 * local[0]
    filtered = [guide]
    for noisy, variance in zip(others, local[1:], strict=True):
        # The guided filter of He, Sun and Tang, with a Gaussian window.
        level = blur(noisy)
        slope = (blur(noisy * guide) - level * mean) / spread
        smooth = blur(slope) * guide + blur(level - slope * mean)
        removed = noisy - smooth
        size = np.abs(scipy.ndimage.gaussian_filter(removed, 1.0)) / (_SMOOTHED_NOISE * np.sqrt(variance))
        filtered.append(smooth + removed * np.clip(size / _SIGNIFICANT - 1, 0, 1))
    return np.tensordot(root @ axes, np.array(filtered), 1)
