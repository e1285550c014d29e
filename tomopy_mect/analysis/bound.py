"""The Fisher matrix and the Cramér-Rao bound."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats, as_coefficients, as_real
from ..physics.model import ForwardModel

_CHUNK_VALUES = 1 << 20


def fisher_information(sino: ArrayLike, system: ForwardModel, flat: ArrayLike | None = None) -> Floats:
    """The Fisher matrix Jᵀ Σ⁻¹ J of each ray, equation 32 of Ding, Clarkson and Ashok. See `crlb` for the arguments.

    Returns
    -------
    (N, N, ...) ndarray
    """
    return _per_ray(lambda fisher: fisher, sino, system, flat)


def crlb(sino: ArrayLike, system: ForwardModel, flat: ArrayLike | None = None) -> Floats:
    """Cramér-Rao bound on the covariance of each ray's coefficients: equation 33 of Ding, Clarkson and Ashok.

    Integrating channels and those that share photons get their own covariance, not Poisson's. The bound
    is infinite where the signals do not determine the coefficients, as at a dead pixel.

    Parameters
    ----------
    sino : (N, ...) array_like
        Line integrals of the basis coefficients.
    system : System or Calibration
    flat : (M, frames, y, x), (M, y, x) or (M,) array_like, optional
        Each pixel's air signals, less the dark field; the system's own by default.

    Returns
    -------
    (N, N, ...) ndarray

    Examples
    --------
    >>> system = mect.System([60], [[1e4]], ["water"])
    >>> print(f"σ in air is {np.sqrt(mect.crlb([0], system)[0, 0]):.3f} g/cm²")
    σ in air is 0.049 g/cm²
    """
    if len(system.air) < len(system.basis):
        raise ValueError(f"{len(system.air)} bins cannot determine {len(system.basis)} bases: there is no bound")
    return _per_ray(invert, sino, system, flat)


def monochromatic_std(sino: ArrayLike, system: ForwardModel, energy: float, flat: ArrayLike | None = None) -> Floats:
    """The least standard deviation of τ(E) for each ray, at `energy` keV. The rest is as for `crlb`.

    Returns
    -------
    ndarray
        With the shape of the rays.
    """
    values = system.basis(energy)
    if values.ndim != 1:
        raise ValueError(f"expected one energy, got shape {np.shape(energy)}")
    bound = crlb(sino, system, flat)
    singular = np.isinf(bound[0, 0])
    variance = np.einsum("i,ij...,j->...", values, np.where(singular, 0, bound), values)
    return np.where(singular, np.inf, np.sqrt(np.abs(variance)))


def invert(fisher: Floats) -> Floats:
    """The inverses of `(..., N, N)`: infinite where singular, and NaN where that came in."""
    size = np.sqrt(np.einsum("...ii->...i", fisher))
    scale = size[..., None] * size[..., None, :]
    with np.errstate(all="ignore"):
        unit = fisher / scale
        regular = np.linalg.det(np.nan_to_num(unit, posinf=0, neginf=0))[..., None, None] > 0
        inverse = np.linalg.inv(np.where(regular, unit, np.eye(fisher.shape[-1])))
        regular &= np.abs(inverse).max(axis=(-2, -1), keepdims=True) < 1e14
        return np.where(regular, inverse / scale, np.where(np.isnan(fisher), np.nan, np.inf))


def _per_ray(
    finish: Callable[[Floats], Floats], sino: ArrayLike, system: ForwardModel, flat: ArrayLike | None
) -> Floats:
    rays = as_coefficients(sino, system.basis.names)
    flux = _relative_flux(system, flat)
    try:
        shape = np.broadcast_shapes(rays.shape[1:], flux.shape[:-1], system.air.shape[1:])
    except ValueError:
        raise ValueError(f"expected sino to end in the pixels {flux.shape[:-1]}, got {rays.shape}") from None
    pixels = shape[len(shape) - max(flux.ndim, system.air.ndim) + 1 :]
    frames = np.array([np.broadcast_to(row, shape) for row in rays]).reshape(len(rays), -1, *pixels)
    result = np.empty((len(rays), *frames.shape))
    step = max(1, _CHUNK_VALUES // (len(system.air) * len(rays) * math.prod(pixels)))
    for start in range(0, frames.shape[1], step):
        with np.errstate(all="ignore"):
            fisher = _fisher(frames[:, start : start + step], system, flux)
        result[:, :, start : start + step] = np.moveaxis(finish(fisher), (-2, -1), (0, 1))
    return result.reshape(len(rays), len(rays), *shape)


def _fisher(rays: Floats, system: ForwardModel, flux: Floats) -> Floats:
    """`(..., N, N)`. A flat scales a signal's mean and its variance alike."""
    jacobian = np.moveaxis(system.jacobian(rays), (0, 1), (-2, -1))
    variance = np.moveaxis(system.variance(rays), 0, -1)
    weight = np.where(variance == 0, 0, np.sqrt(flux / variance))
    whitened = jacobian * weight[..., None]
    if not system.spectra.shared:
        return whitened.swapaxes(-2, -1) @ whitened
    size = np.sqrt(variance)
    correlation = np.moveaxis(system.covariance(rays), (0, 1), (-2, -1)) / size[..., None] / size[..., None, :]
    precision = np.linalg.pinv(np.nan_to_num(correlation, posinf=0), rcond=1e-13, hermitian=True)
    return whitened.swapaxes(-2, -1) @ precision @ whitened


def _relative_flux(system: ForwardModel, flat: ArrayLike | None) -> Floats:
    """The flat over the system's air, `(*pixels, M)`, and zero at dead pixels."""
    if flat is None:
        return np.ones(len(system.air))
    field = as_real(flat, "flat")
    if field.shape[:1] != system.air.shape[:1] or field.ndim > 4:
        raise ValueError(
            f"expected flat of shape (M, frames, y, x), (M, y, x) or (M,) with M = {len(system.air)}, got {field.shape}"
        )
    mean = field.mean(axis=1, dtype=np.float64) if field.ndim == 4 else field
    with np.errstate(all="ignore"):
        flux = np.moveaxis(mean, 0, -1) / np.moveaxis(system.air, 0, -1)
    return np.where(np.isfinite(flux) & (flux > 0), flux, 0.0)
