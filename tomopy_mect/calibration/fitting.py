"""`calibrate`: check the slabs, and fit first the mean pixel and then each pixel."""

from __future__ import annotations

import dataclasses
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
from .correction import SlabCorrection
from .model import Calibration
from .pixels import fit_pixels
from .reference import fit_mean_pixel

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
) -> Calibration:
    """Measure a detector's response from scans of slabs of known thickness.

    Parameters
    ----------
    counts : (M, slabs), (M, slabs, x) or (M, slabs, y, x) array_like
        The mean signal behind each stack of slabs, at the exposure of the scans to come. With pixel axes,
        each pixel gets its own calibration.
    thicknesses : (N, slabs) array_like
        In cm. They should cover the objects to come: a grid of 5 × 6 is a good start.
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
    cm = as_finite(thicknesses, "thicknesses", nonnegative=True)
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
    slabs = np.pad(cm * density[:, None], ((0, 0), (0, signals.shape[1] - cm.shape[1])))
    good = np.isfinite(signals).all(axis=(0, 1)) & (signals.sum(axis=1) > 0).all(axis=0)
    if not good.any():
        faulty = ~np.any(np.logical_and.reduce(np.isfinite(signals) & (signals > 0)), axis=1)
        raise ValueError(
            "no pixel is usable: the counts are NaN, zero or saturated behind slabs "
            f"{np.flatnonzero(faulty).tolist()}. Leave those out; a flat counts as the last slab."
        )
    signals = signals[..., good]
    # Half a count removes the logarithm's bias, but only counts have a natural size.
    half = 0.5 if raw.dtype.kind != "f" and gain is None else 0.0
    mean = signals.mean(axis=2)
    if (mean <= 0).any():
        bin_, slab = np.argwhere(mean <= 0)[0]
        raise ValueError(f"bin {bin_} has no signal behind slab {slab}: leave that slab out, or expose longer")
    if gain is None:
        gain = 1.0 if prior is None else np.average(prior.spectra.gain, axis=1, weights=prior.spectra.weights)

    fit = fit_mean_pixel(mean, slabs, basis, prior, as_finite(gain, "gain"))
    NormalizedSystem.of(fit.reference)  # It refuses bins that cannot tell the materials apart.
    level = fit.reference.air
    corrections = [fit.correction]
    if raw.ndim > 2:
        own_level = level[:, None] * signals.sum(axis=1) / mean.sum(axis=1)[:, None]
        y = np.log(own_level[:, None] / np.maximum(signals + half, 1e-3 * mean[..., None]))
        own = fit_pixels(y, np.log(level[:, None] / mean), mean, fit.correction.projection)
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
