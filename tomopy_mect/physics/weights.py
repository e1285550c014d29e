"""The tables that a `System` is made of: sampling them, and refusing those that cannot be."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import MAX_BINS, Floats, Indices, as_finite, as_real
from .basis import Basis
from .materials import Material
from .model import PixelFilter
from .spectrum import Samples, Spectrum, cut_at

# Tube models list 1e-100 photons at 2 keV. Times exp(-τ) for a noisy, negative τ, that would swamp a bin.
_NEGLIGIBLE = 1e-12
# A sample with less than this share of the brightest one is not worth cutting at an edge.
_WORTH_CUTTING = 1e-6


class Part(NamedTuple):
    """Some measurements of a system, on their own energies."""

    energies: Floats
    weights: Floats
    gain: Floats
    exposures: Indices


def merged(parts: Sequence[Part]) -> Part:
    """Separate exposures, on the union of their grids."""
    if not parts:
        raise ValueError("expected at least one exposure, got none")
    grid = np.unique(np.concatenate([part.energies for part in parts]))
    tables = []
    exposures: list[int] = []
    for part in parts:
        tables.append(np.zeros((2, len(part.weights), len(grid))))
        tables[-1][:, :, np.searchsorted(grid, part.energies)] = part.weights, part.gain
        exposures += list(len(exposures) + part.exposures)
    weights, gain = np.concatenate(tables, axis=1)
    return Part(grid, weights, gain, np.array(exposures))


def as_spectrum(spectrum: Spectrum) -> Spectrum:
    if not isinstance(spectrum, Spectrum):
        raise ValueError(f"expected a Spectrum, got {type(spectrum).__name__}: see read_spectrum")
    return spectrum


def sampled(spectrum: Spectrum, edges: Iterable[float]) -> tuple[Samples, Floats]:
    """A spectrum's samples, cut at those absorption edges that have photons, and the photons of each."""
    whole = cut_at(as_spectrum(spectrum).energies)
    lit = spectrum.photons[whole.owner] > _WORTH_CUTTING * spectrum.photons.max()
    samples = cut_at(spectrum.energies, [keV for keV in edges if (lit & (whole.start < keV) & (keV < whole.end)).any()])
    return samples, spectrum.photons[samples.owner] * samples.share


def as_basis(basis: Basis | Sequence[Material] | None) -> Basis:
    if basis is None:
        return Basis()
    return basis if isinstance(basis, Basis) else Basis(basis)


def as_exposures(exposures: ArrayLike, count: int) -> Indices:
    """Numbered from 0 without gaps."""
    labels = as_real(exposures, "exposures")
    if labels.shape != (count,):
        raise ValueError(f"expected {count} numbers in exposures, one for each measurement, got shape {labels.shape}")
    return np.unique(labels, return_inverse=True)[1]


def as_weights(weights: ArrayLike, energies: Floats, name: str = "weights") -> Floats:
    table = as_finite(weights, name, nonnegative=True)
    if table.ndim != 2 or table.shape[1] != len(energies):
        hint = " Transpose it." if table.ndim == 2 and len(table) == len(energies) else ""
        raise ValueError(f"expected {name} of shape (M, {len(energies)}), got {table.shape}.{hint}")
    if not 1 <= len(table) <= MAX_BINS:
        raise ValueError(f"expected 1 to {MAX_BINS} measurements, got {len(table)}")
    for m in np.flatnonzero(~table.any(axis=1)):
        raise ValueError(f"bin {m} is empty: its {name} are all zero")
    return table


def as_pixel_filter(pixel_filter: PixelFilter, energies: Floats) -> PixelFilter:
    mu, cm = (as_finite(part, "pixel_filter", nonnegative=True) for part in pixel_filter)
    if cm.ndim > 2:
        raise ValueError(f"expected a thickness map (y, x), got shape {cm.shape}")
    if mu.shape != energies.shape:
        raise ValueError(f"expected the filter's µ at {len(energies)} energies, got shape {mu.shape}")
    return PixelFilter(mu, cm)


def as_gain(gain: ArrayLike, weights: Floats, shared: bool) -> Floats:
    """The gain as `(M, K)`, zero wherever the weight is."""
    given = as_finite(gain, "gain", nonnegative=True)
    if given.shape not in ((), weights.shape[:1], weights.shape):
        raise ValueError(f"expected one gain, {len(weights)} or shape {weights.shape}, got shape {given.shape}")
    seen = weights > 0
    table = as_finite(np.where(seen, given[:, None] if given.ndim == 1 else given, 0.0), "gain")
    if (table[seen] == 0).any():
        raise ValueError("expected a positive gain wherever there is weight, got 0")
    if shared:
        photons = np.divide(weights, table, out=np.zeros_like(table), where=seen)
        if not np.allclose(photons, seen * photons.max(axis=0), rtol=1e-6, atol=1e-300):
            raise ValueError(
                "shared channels weigh the same photons, so weights / gain must agree between them: see System.weighted"
            )
    return table


def trimmed(weights: Floats) -> Floats:
    """`weights`, zero at the energies that are negligible in every measurement."""
    return weights * (weights > _NEGLIGIBLE * weights.sum(axis=1, keepdims=True)).any(axis=0)


def check_independent(basis: Basis, values: Floats) -> None:
    # With fewer energies than bases the fault is the system's, and check_invertibility says so.
    if values.shape[1] < len(values):
        return
    scaled = values / np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
    scaled /= np.maximum(np.abs(scaled).max(axis=0), 1e-300)
    vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    if sizes[-1] <= 1e-10 * sizes[0]:
        names = [name for name, share in zip(basis.names, vectors[:, -1], strict=True) if abs(share) > 1e-6]
        raise ValueError(
            f"the basis functions {', '.join(names)} are linearly dependent on this system's energies: leave one out"
        )
