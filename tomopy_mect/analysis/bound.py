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

    The flat is taken as exact.

    Returns
    -------
    (N, N, ...) ndarray
    """
    return per_ray(lambda rays, flux: _fisher(rays, system, flux), sino, system, flat)


def crlb(sino: ArrayLike, system: ForwardModel, flat: ArrayLike | None = None) -> Floats:
    """Cramér-Rao bound on the covariance of each ray's coefficients: equation 33 of Ding, Clarkson and Ashok.

    Integrating channels and those that share photons get their own covariance, not Poisson's. The bound
    is infinite where the signals do not determine the coefficients, as at a dead pixel.

    It is meant for true coefficients. For a measured sinogram, whose noise it would magnify, use `ray_covariance`.

    Parameters
    ----------
    sino : (N, ...) array_like
        Line integrals of the basis coefficients.
    system : System or Calibration
    flat : (M, frames, y, x), (M, y, x) or (M,) array_like, optional
        Each pixel's air signals, less the dark field; the system's own by default. Measured frames add their own noise,
        and a single one doubles the variance in air. A mean adds none, nor do frames of identical fractions.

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
    frames = measured_frames(flat)
    return per_ray(lambda rays, flux: np.add(*ray_noise(rays, system, flux, frames)), sino, system, flat)


def measured_frames(flat: ArrayLike | None) -> float:
    """How many frames a flat's noise is that of: infinitely many if it is a mean or a model."""
    if flat is None or (frames := as_real(flat, "flat")).ndim != 4:
        return np.inf
    with np.errstate(invalid="ignore"):
        whole = frames.dtype.kind != "f" or not (np.abs(frames - frames.round()) > 0).any()
        return frames.shape[1] if whole or (np.abs(frames - frames[:, :1]) > 0).any() else np.inf


def ray_noise(
    rays: Floats, system: ForwardModel, flux: Floats, frames: Floats | float, damping: Floats | None = None
) -> tuple[Floats, Floats]:
    """`(..., N, N)`: the bound from each ray's own signals, and what a flat of so many `frames` like them adds.

    `flux` is the air over the system's. It and `frames` broadcast to `(..., M)`. `damping` is a precision of each
    coefficient `(..., N)`, which is added to that of the signals.
    """
    whitened, weighted, variance = _whitened(rays, system, flux)
    fisher = whitened.swapaxes(-2, -1) @ weighted
    own = invert(fisher if damping is None else fisher + damping[..., None] * np.eye(len(rays)))
    if np.isinf(frames).all():
        return own, np.zeros(own.shape[-2:])
    # A relative error of the flat is one of the signal, here in σ of that.
    air = np.zeros(len(rays))
    relative = np.moveaxis(np.sqrt(system.variance(air)) / system.air, 0, -1) / np.sqrt(frames)
    sizes = np.nan_to_num(np.moveaxis(system.forward(rays), 0, -1) * relative / np.sqrt(variance), posinf=0)
    effect = np.nan_to_num(own, posinf=0) @ (weighted * sizes[..., None]).swapaxes(-2, -1)
    return own, (effect @ _correlation(air, system) if system.spectra.shared else effect) @ effect.swapaxes(-2, -1)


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


def per_ray(
    each: Callable[[Floats, Floats], Floats], sino: ArrayLike, system: ForwardModel, flat: ArrayLike | None
) -> Floats:
    """`(N, N, ...)`, from matrices `(..., N, N)` that `each` makes of some rays and their `relative_flux`."""
    rays = as_coefficients(sino, system.basis.names)
    flux = relative_flux(system, flat)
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
            found = each(frames[:, start : start + step], flux)
        result[:, :, start : start + step] = np.moveaxis(found, (-2, -1), (0, 1))
    return result.reshape(len(rays), len(rays), *shape)


def _fisher(rays: Floats, system: ForwardModel, flux: Floats) -> Floats:
    whitened, weighted, _ = _whitened(rays, system, flux)
    return whitened.swapaxes(-2, -1) @ weighted


def _whitened(rays: Floats, system: ForwardModel, flux: Floats) -> tuple[Floats, Floats, Floats]:
    """`(..., M, N)`: the Jacobian in σ, and that over the signals' correlation; and the system's own variances.

    A flat scales a signal's mean and its variance alike.
    """
    jacobian = np.moveaxis(system.jacobian(rays), (0, 1), (-2, -1))
    variance = np.moveaxis(system.variance(rays), 0, -1)
    whitened = jacobian * np.where(variance == 0, 0, np.sqrt(flux / variance))[..., None]
    if not system.spectra.shared:
        return whitened, whitened, variance
    return whitened, np.linalg.pinv(_correlation(rays, system), rcond=1e-13, hermitian=True) @ whitened, variance


def _correlation(rays: Floats, system: ForwardModel) -> Floats:
    covariance = np.moveaxis(system.covariance(rays), (0, 1), (-2, -1))
    size = np.sqrt(np.einsum("...ii->...i", covariance))
    return np.nan_to_num(covariance / size[..., None] / size[..., None, :], posinf=0)


def relative_flux(system: ForwardModel, flat: ArrayLike | None) -> Floats:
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
