"""`calibrate`: check the slabs, and fit first the mean pixel and then each pixel."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats, as_finite, as_real
from ..decomposition.counts import layout
from ..decomposition.counts.acquisition import Acquisition
from ..decomposition.counts.readout import Readout
from ..decomposition.solvers.normalized import NormalizedSystem
from ..physics import Basis, ForwardModel
from ..physics.materials import Material, density_of
from ..reconstruction.geometry import ConeBeam, FanBeam, slant
from .correction import SlabCorrection
from .model import Calibration
from .pixels import fit_pixels
from .reference import MeanPixel, fit_mean_pixel

# A cross-validated error beyond this share of a material's range deserves a warning.
_POOR = 0.1


def calibrate(
    counts: ArrayLike,
    thicknesses: ArrayLike,
    materials: Sequence[Material],
    *,
    densities: Sequence[float | None] | None = None,
    flat: ArrayLike | None = None,
    prior: ForwardModel | None = None,
    dark: ArrayLike | None = None,
    cumulative: bool = False,
    gain: ArrayLike | None = None,
    geometry: FanBeam | ConeBeam | None = None,
) -> Calibration:
    """Measure a detector's response from scans of slabs of known thickness.

    Parameters
    ----------
    counts : (M, slabs), (M, slabs, x) or (M, slabs, y, x) array_like
        The mean signal behind each stack of slabs, at the exposure of the scans to come. With pixel axes,
        each pixel gets its own calibration.
    thicknesses : (N, slabs) or (N, slabs, *pixels) array_like
        In cm. They should cover the objects to come: a grid of 5 × 6 is a good start. With pixel axes, which may be 1
        long, they are each pixel's own path.
    materials : N materials
        The result's basis is ``Basis(materials)``, so its sinograms are in g/cm².
    densities : N floats, optional
        In g/cm³; the materials' usual ones by default.
    flat, dark : array_like, optional
        As for `decompose`. The flat serves as one more slab, so leave it out if it saturates.
    prior : System, optional
        Roughly what the spectra are. It helps most where the slabs are few.
    cumulative : bool
        As for `decompose`.
    gain : float or (M,) array_like, optional
        The signal for each photon of an integrating detector; the prior's, or 1, by default.
    geometry : FanBeam or ConeBeam, optional
        The slabs are flat and square to its central ray, so each other ray's path is longer.

    Returns
    -------
    Calibration
        It stands in for a `System`.

    Examples
    --------
    >>> detector = mect.System([40, 60, 80], [[1e6, 1e6, 0], [0, 1e6, 1e6]], ["water", "Al"])
    >>> cm = np.reshape(np.meshgrid([0, 4, 8, 12], [0, 1, 2, 3]), (2, -1))
    >>> calibration = mect.calibrate(detector.forward(cm * [[1], [2.7]]), cm, ["water", "Al"])
    >>> mect.decompose(detector.forward([5, 4]), calibration).round().tolist()
    [5.0, 4.0]
    """
    basis = Basis(materials)
    raw = as_real(counts, "counts")
    paths = _as_paths(thicknesses, raw.shape, geometry)
    cm = paths.mean(axis=2)
    _check_shapes(raw.shape, cm, basis, prior)
    given = [None] * len(basis) if densities is None else list(densities)
    if len(given) != len(basis):
        raise ValueError(f"expected {len(basis)} densities, one for each material, got {len(given)}")
    density = np.array([density_of(name, value) for name, value in zip(basis.names, given, strict=True)])
    _check_span(cm, basis)

    readout = Readout(len(raw), cumulative, counts_photons=gain is None)
    if prior is not None:
        readout = Readout.of(prior.spectra, Acquisition(cumulative=cumulative))
    signals = _read_slabs(raw, flat, dark, readout)
    paths = np.pad(paths * density[:, None, None], ((0, 0), (0, signals.shape[1] - cm.shape[1]), (0, 0)))
    good = np.isfinite(signals).all(axis=(0, 1)) & (signals.sum(axis=1) > 0).all(axis=0)
    if not good.any():
        faulty = ~np.any(np.logical_and.reduce(np.isfinite(signals) & (signals > 0)), axis=1)
        raise ValueError(
            "no pixel is usable: the counts are NaN, zero or saturated behind slabs "
            f"{np.flatnonzero(faulty).tolist()}. Leave those out; a flat counts as the last slab."
        )
    signals = signals[..., good]
    paths = paths[..., good] if paths.shape[2] > 1 else paths
    slabs = paths.mean(axis=2)
    # Half a count removes the logarithm's bias, but only counts have a natural size.
    half = 0.5 if raw.dtype.kind != "f" and gain is None else 0.0
    mean = signals.mean(axis=2)
    if (mean <= 0).any():
        bin_, slab = np.argwhere(mean <= 0)[0]
        raise ValueError(f"bin {bin_} has no signal behind slab {slab}: leave that slab out, or expose longer")
    if gain is None:
        gain = 1.0 if prior is None else np.average(prior.spectra.gain, axis=1, weights=prior.spectra.weights)

    setting = slabs, basis, prior, as_finite(gain, "gain"), signals.shape[2]
    fit = fit_mean_pixel(mean, *setting)
    longer: Floats = np.zeros(1)
    for _ in range(2 if np.ptp(paths, axis=2).any() else 0):
        # The mean pixel sees the mean path, and each pixel is taken there by the last fit.
        longer = _longer(fit, slabs, paths)
        mean = (signals * np.exp(longer)).mean(axis=2)
        fit = fit_mean_pixel(mean, *setting)
    NormalizedSystem.of(fit.reference)  # It refuses bins that cannot tell the materials apart.
    level = fit.reference.air
    corrections = [fit.correction]
    if raw.ndim > 2:
        own_level = level[:, None] * signals.sum(axis=1) / mean.sum(axis=1)[:, None]
        y = np.log(own_level[:, None] / np.maximum(signals + half, 1e-3 * mean[..., None]))
        own = fit_pixels(y, np.log(level[:, None] / mean)[..., None] + longer, mean, fit.correction.projection)
        if not fit.correction.degree:  # A mere constant is not worth a pass of its own over every ray.
            own.coefficients[:, 0] += corrections.pop().coefficients
        level = _on_detector(own_level, good, raw.shape[2:])
        corrections.insert(
            0, dataclasses.replace(own, coefficients=_on_detector(own.coefficients, good, raw.shape[2:]))
        )
    calibration = Calibration(
        basis, fit.error / density, SlabCorrection(fit.reference, level, tuple(corrections), slabs)
    )

    if not good.all():
        warnings.warn(
            f"{np.count_nonzero(~good)} of {good.size} pixels are dead: their rays will be flagged", stacklevel=2
        )
    if (calibration.error > _POOR * np.ptp(cm, axis=1)).any():
        warnings.warn(
            f"the slabs are fitted poorly. Are the thicknesses in the order of the counts? {calibration}", stacklevel=2
        )
    return calibration


def _as_paths(thicknesses: ArrayLike, shape: tuple[int, ...], geometry: FanBeam | ConeBeam | None) -> Floats:
    """`(N, slabs, P)`, with P = 1 where all pixels are alike. `shape` is that of the counts."""
    cm, pixels = as_finite(thicknesses, "thicknesses", nonnegative=True), shape[2:]
    if cm.ndim < 2:
        raise ValueError(f"expected thicknesses of shape (materials, slabs), got {cm.shape}")
    if geometry is not None:
        if not isinstance(geometry, FanBeam | ConeBeam):
            raise ValueError(
                f"expected a FanBeam or ConeBeam as the geometry, or none for a parallel beam, got {geometry!r}"
            )
        if cm.ndim > 2 or not pixels:
            raise ValueError("a geometry needs counts with the detector's columns, and one thickness for each slab")
        cm = np.multiply.outer(cm, slant(geometry, pixels))
    if math.prod(cm.shape[2:]) == 1:
        return cm.reshape(*cm.shape[:2], 1)
    try:
        return np.array([[np.broadcast_to(slab, pixels).ravel() for slab in material] for material in cm])
    except ValueError:
        raise ValueError(f"expected thicknesses for the counts' pixels {pixels}, got {cm.shape[2:]}") from None


def _longer(fit: MeanPixel, slabs: Floats, paths: Floats) -> Floats:
    """`(M, S, P)`: what each pixel's own path adds to the mean pixel's −ln signal."""
    found = []
    for mean, own in zip(slabs.T, paths.swapaxes(0, 1), strict=True):
        distinct, index = np.unique(np.column_stack([mean, own]), axis=1, return_inverse=True)
        ideal = -np.log(fit.reference.forward(distinct) / fit.reference.air[:, None])
        # Far from the slabs the polynomial has no inverse, and the reference stands in.
        logs = fit.correction.invert(ideal)
        logs = (logs if np.isfinite(logs).all() else ideal)[:, index.ravel()]
        found.append(logs[:, 1:] - logs[:, :1])
    return np.stack(found, axis=1)


def _check_shapes(shape: tuple[int, ...], cm: Floats, basis: Basis, prior: ForwardModel | None) -> None:
    if not 2 <= len(shape) <= 4:
        raise ValueError(f"expected counts of shape (M, slabs), (M, slabs, x) or (M, slabs, y, x), got {shape}")
    if cm.shape != (len(basis), shape[1]):
        raise ValueError(
            f"expected thicknesses of shape {(len(basis), shape[1])}, for {len(basis)} materials and the "
            f"{shape[1]} slabs in counts {shape}, got {cm.shape}"
        )
    if shape[0] < len(basis):
        raise ValueError(f"{shape[0]} bins cannot tell {len(basis)} materials apart: fewer bins than bases")
    if prior is not None and not prior.spectra.physical:
        raise ValueError("expected a system as the prior, got a calibration, whose spectra are no true ones")
    if prior is not None and len(prior.air) != shape[0]:
        raise ValueError(f"the prior has {len(prior.air)} bins, but counts has {shape[0]}")


def _check_span(cm: Floats, basis: Basis) -> None:
    spread = (cm - cm.mean(axis=1, keepdims=True)) / np.maximum(np.ptp(cm, axis=1, keepdims=True), 1e-12)
    sizes = np.linalg.svd(spread, compute_uv=False)
    if len(sizes) < len(cm) or sizes[-1] <= 0.02 * sizes[0]:
        raise ValueError(
            f"the slabs do not span {', '.join(basis.names)}: their thicknesses lie on one line or plane. "
            "Vary each material on its own."
        )
    distinct = np.unique(cm, axis=1).shape[1]
    if distinct < len(cm) + 2:
        raise ValueError(f"expected at least {len(cm) + 2} different slabs, got {distinct}")


def _read_slabs(raw: np.ndarray, flat: ArrayLike | None, dark: ArrayLike | None, readout: Readout) -> Floats:
    """`(M, S, P)` signals, with the flat as the last slab."""
    pixels = raw.shape[2:]

    def field(values: ArrayLike, name: str) -> Floats:
        array = as_real(values, name)
        if array.ndim == raw.ndim:  # Frames stand where counts has its slabs.
            array = readout.mean_frame(array.swapaxes(0, 1))
        mean = readout.mean_frame(layout.as_field(array, name, (len(raw), *pixels), 0).swapaxes(0, 1))
        return np.broadcast_to(layout.per_pixel(mean, pixels), (len(raw), int(np.prod(pixels))))[:, None]

    stack = readout.valid(raw)[0].reshape(*raw.shape[:2], -1).astype(np.float64, copy=False)
    if flat is not None:
        stack = np.concatenate([stack, field(flat, "flat")], axis=1)
    return readout.signals(stack, None if dark is None else field(dark, "dark"))[0]


def _on_detector(values: Floats, good: np.ndarray, pixels: tuple[int, ...]) -> Floats:
    """`(..., good pixels)` as `(..., *pixels)`, with zeros at the dead ones."""
    whole = np.zeros((*values.shape[:-1], good.size))
    whole[..., good] = values
    return whole.reshape(*values.shape[:-1], *pixels)
