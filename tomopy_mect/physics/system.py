"""The forward model: from basis coefficients to the mean and the noise of each measurement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._caching import remembered
from .._checks import MAX_BINS, Floats, as_coefficients, as_finite, as_grid, as_positive, settle
from . import sensor
from .basis import Basis
from .bins import BinSpectra, counts_per_signal
from .materials import Material, attenuation
from .model import ForwardModel, PixelFilter
from .spectrum import Spectrum

# Tube models list 1e-100 photons at 2 keV. Times exp(-τ) for a noisy, negative τ, that would swamp a bin.
_NEGLIGIBLE = 1e-12
_CHUNK_VALUES = 1 << 18


class Support(NamedTuple):
    """A system on the energies that carry weight: `(K,)` keV, `(M, K)` weights and `(N, K)` basis values."""

    energies: Floats
    weights: Floats
    values: Floats


@dataclass(frozen=True, eq=False, init=False, repr=False)
class System(ForwardModel):
    """M energy-weighted measurements, whose means are I_m = Σ_k weights[m, k] exp(−A·f(E_k)).

    Parameters
    ----------
    energies : (K,) array_like
        Rising, in keV.
    weights : (M, K) array_like
        The mean air signal of each measurement from each energy.
    basis : Basis, optional
        Photoelectric, Compton and Rayleigh by default.
    gain : float, (M,) or (M, K) array_like, optional
        The signal that one detected photon adds. The default, 1, is a counter. It sets the noise.
    shared : bool
        The channels weigh the same photons, as overlapping windows do, so their noise is correlated.
    pixel_filter : (µ, cm), optional
        A filter that varies across the detector, as `filtered` makes one.
    """

    energies: Floats
    weights: Floats
    basis: Basis
    gain: Floats
    shared: bool
    pixel_filter: PixelFilter | None
    spectra: BinSpectra
    correction = None

    def __init__(
        self,
        energies: ArrayLike,
        weights: ArrayLike,
        basis: Basis | Sequence[Material] | None = None,
        *,
        gain: ArrayLike | None = None,
        shared: bool = False,
        pixel_filter: PixelFilter | None = None,
    ) -> None:
        grid = as_grid(energies)
        table = _as_weights(weights, grid)
        settle(
            self,
            energies=grid,
            weights=table,
            basis=basis if isinstance(basis, Basis) else Basis() if basis is None else Basis(basis),
            gain=_as_gain(1.0 if gain is None else gain, table, shared),
            shared=bool(shared),
            pixel_filter=None if pixel_filter is None else _as_pixel_filter(pixel_filter, grid),
        )
        settle(self, spectra=self._spectra_in_use())
        _check_independent(self.basis, self.spectra.values)

    def _spectra_in_use(self) -> BinSpectra:
        used = self.weights.any(axis=0)
        mu, cm = self.pixel_filter or (np.zeros_like(self.energies), np.zeros(1))
        return BinSpectra(
            energies=self.energies[used],
            weights=self.weights[:, used],
            values=self.basis(self.energies[used]),
            gain=self.gain[:, used],
            shared=self.shared,
            air=self.weights.sum(axis=1),
            counts_per_signal=counts_per_signal(self.weights, self.gain, self.shared),
            filter=mu[used],
            filter_range=np.unique([cm.min(), cm.max()]),
        )

    @classmethod
    def binned(
        cls,
        spectrum: Spectrum,
        edges: ArrayLike,
        basis: Basis | None = None,
        *,
        resolution: ArrayLike | None = None,
        response: ArrayLike | None = None,
        response_axes: sensor.ResponseAxes | None = None,
        detected_energies: ArrayLike | None = None,
    ) -> System:
        """A photon-counting detector with separate bins.

        Parameters
        ----------
        spectrum : Spectrum
        edges : (M + 1,) array_like
            In keV; the last may be `inf`. An edge inside an energy sample splits it.
        basis : Basis, optional
        resolution : float or (K,) array_like, optional
            The FWHM of a Gaussian energy blur, in keV.
        response : 2-D array_like, optional
            Counts at each detected energy for one photon at each of the spectrum's energies.
        response_axes : {"detected:incident", "incident:detected"}, optional
            Needed only where neither the shape nor the low-energy tail tells.
        detected_energies : array_like, optional
            The response's detected axis in keV. By default it continues the spectrum's grid.

        Returns
        -------
        System
            With a measurement for each bin.

        Examples
        --------
        >>> tube = mect.Spectrum(np.arange(20.5, 100), np.full(80, 1000))
        >>> mect.System.binned(tube, [20, 50, 100], mect.Basis(["water", "bone"])).air.tolist()
        [30000.0, 50000.0]
        """
        energies = _as_spectrum(spectrum).energies
        limits = sensor.as_edges(edges)
        fwhm = 0.0 if resolution is None else resolution
        if response is None:
            bins = sensor.blurred_bins(energies, limits, fwhm)
        else:
            bins = sensor.response_bins(energies, limits, response, response_axes, detected_energies, fwhm)
        weights = _trimmed(bins * spectrum.photons)
        for m in np.flatnonzero(~weights.any(axis=1)):
            low, high = energies[spectrum.photons > 0][[0, -1]]
            raise ValueError(
                f"bin {m}, {limits[m]:g} to {limits[m + 1]:g} keV, is empty: "
                f"the spectrum has photons from {low:g} to {high:g} keV"
            )
        return cls(energies, weights, basis)

    @classmethod
    def integrating(
        cls,
        spectra: Spectrum | Sequence[Spectrum],
        basis: Basis | None = None,
        *,
        layers: Sequence[sensor.Layer] | None = None,
        gain: float = 1.0,
    ) -> System:
        """An energy-integrating panel, with one measurement for each spectrum and layer.

        Parameters
        ----------
        spectra : Spectrum or sequence of them
            One for each exposure.
        basis : Basis, optional
        layers : sequence of (material, cm), optional
            The absorbers, front to back: one for a plain panel, more for a sandwich. By default one
            layer stops every photon.
        gain : float
            The signal for each keV absorbed.

        Returns
        -------
        System
            With the layers of the first spectrum, then those of the next.
        """
        exposures = []
        for spectrum in [spectra] if isinstance(spectra, Spectrum) else spectra:
            energies = _as_spectrum(spectrum).energies
            stopped = [1.0] if layers is None else sensor.absorbing_layers(energies, layers)
            signal = as_positive(gain, "gain") * energies
            weights = _trimmed(np.atleast_2d(stopped * spectrum.photons * signal))
            exposures.append((energies, weights, np.broadcast_to(signal, weights.shape)))
        return cls._merged(exposures, basis)

    @classmethod
    def weighted(cls, spectrum: Spectrum, sensitivities: ArrayLike, basis: Basis | None = None) -> System:
        """Channels that weigh the same photons: one of energy k adds `sensitivities[m, k]` to channel m.

        Returns
        -------
        System
            With channels that are `shared`.
        """
        table = _as_weights(sensitivities, _as_spectrum(spectrum).energies, "sensitivities")
        return cls(spectrum.energies, _trimmed(table * spectrum.photons), basis, gain=table, shared=True)

    @classmethod
    def cix(cls, spectrum: Spectrum, basis: Basis | None = None) -> System:
        """The paper's CIX detector, which sums 1, E and √E over the same photons.

        Returns
        -------
        System
            With channels that are `shared`.
        """
        energies = _as_spectrum(spectrum).energies
        return cls.weighted(spectrum, [np.ones_like(energies), energies, np.sqrt(energies)], basis)

    @classmethod
    def windows(cls, spectrum: Spectrum, windows: ArrayLike, basis: Basis | None = None) -> System:
        """Counting windows `[(low, high), ...]` in keV, which may overlap and then share photons.

        A sample that an edge cuts counts as a photon of that fractional weight, which understates its noise.

        Returns
        -------
        System
            With channels that are `shared`.
        """
        if np.ndim(windows) != 2 or np.shape(windows)[1] != 2:
            raise ValueError(f"expected windows as [(low, high), ...], got {windows!r}")
        energies = _as_spectrum(spectrum).energies
        bins = [sensor.ideal_bins(energies, sensor.as_edges(pair))[0] for pair in np.asarray(windows)]
        return cls.weighted(spectrum, bins, basis)

    @classmethod
    def stacked(cls, systems: Sequence[System]) -> System:
        """The measurements of several systems with one basis, taken as separate exposures.

        Returns
        -------
        System
            With the measurements in the order given.
        """
        if any(s.shared or s.pixel_filter or s.basis != systems[0].basis for s in systems):
            raise ValueError("expected systems with one basis, independent channels and no per-pixel filter")
        exposures = [(s.energies, s.weights, s.gain) for s in systems]
        return cls._merged(exposures, systems[0].basis if systems else None)

    @classmethod
    def _merged(cls, exposures: Sequence[tuple[Floats, Floats, Floats]], basis: Basis | None) -> System:
        """One system from the `(energies, weights, gain)` of each exposure, on the union of their grids."""
        if not exposures:
            raise ValueError("expected at least one exposure, got none")
        grid = np.unique(np.concatenate([energies for energies, _, _ in exposures]))
        parts = []
        for energies, weights, gain in exposures:
            parts.append(np.zeros((2, len(weights), len(grid))))
            parts[-1][:, :, np.searchsorted(grid, energies)] = weights, gain
        weights, gain = np.concatenate(parts, axis=1)
        return cls(grid, weights, basis, gain=gain)

    def filtered(self, material: Material, thickness: ArrayLike, *, density: float | None = None) -> System:
        """This system behind `thickness` cm of a material: one number, or a `(y, x)` map for a bow-tie.

        A map may also be `(x,)` or `(y, 1)`. It leaves `weights` as they are, and shows in `air`,
        `forward` and all that follows from them.

        Returns
        -------
        System
        """
        cm = as_finite(thickness, "thickness", nonnegative=True)
        mu = attenuation(material, self.energies, density=density)
        if cm.ndim and self.pixel_filter is not None:
            raise ValueError("this system has a per-pixel filter already, and can have only one")
        weights = self.weights if cm.ndim else self.weights * np.exp(-mu * cm)
        pixel_filter = PixelFilter(mu, cm) if cm.ndim else self.pixel_filter
        return System(self.energies, weights, self.basis, gain=self.gain, shared=self.shared, pixel_filter=pixel_filter)

    def __repr__(self) -> str:
        energies, weights, _ = self.support
        means = np.array2string(weights @ energies / weights.sum(axis=1), precision=1, threshold=8)
        return f"<System: {len(weights)} measurements at mean energies {means} keV, basis {self.basis.names}>"

    @property
    def support(self) -> Support:
        """Energies, weights and basis values, without the energies that no measurement sees."""
        return Support(self.spectra.energies, self.spectra.weights, self.spectra.values)

    @property
    @remembered
    def air(self) -> Floats:
        """The mean signals with no object: `(M,)`, or `(M, *pixels)` behind a per-pixel filter."""
        return as_finite(self.forward(np.zeros(len(self.basis))), "air")

    def forward(self, sino: ArrayLike) -> Floats:
        """The mean signals behind line integrals `(N, ...)`: equation 5 of Ding, Clarkson and Ashok.

        Returns
        -------
        (M, ...) ndarray
        """
        return self._transmit(self.spectra.weights, sino)

    def jacobian(self, sino: ArrayLike) -> Floats:
        """The derivatives of the mean signals by the line integrals.

        Returns
        -------
        (M, N, ...) ndarray
        """
        return self._transmit(-self.spectra.weights[:, None] * self.spectra.values, sino)

    def variance(self, sino: ArrayLike) -> Floats:
        """The variance of each signal. For a counter it is the mean.

        Returns
        -------
        (M, ...) ndarray
        """
        return self._transmit(self.spectra.weights * self.spectra.gain, sino)

    def covariance(self, sino: ArrayLike) -> Floats:
        """The covariance of the signals. It is diagonal unless the channels are `shared`.

        Returns
        -------
        (M, M, ...) ndarray
        """
        pairs = 1.0 if self.shared else np.eye(len(self.weights))[..., None]
        return self._transmit(pairs * self.spectra.weights[:, None] * self.spectra.gain, sino)

    def _transmit(self, terms: Floats, sino: ArrayLike) -> Floats:
        """Σ_k terms[..., k] exp(−τ_k) for each ray, in bounded memory."""
        rays = as_coefficients(sino, self.basis.names)
        values = self.spectra.values
        if self.pixel_filter is not None:
            # The filter is one more basis function, whose coefficient is known.
            values = np.vstack([values, self.spectra.filter])
            thickness = self.pixel_filter.thickness
            try:
                rays = np.stack(np.broadcast_arrays(*rays, thickness))
            except ValueError:
                raise ValueError(
                    f"expected sino to end in the filter's shape {thickness.shape}, got {rays.shape}"
                ) from None
        flat = rays.reshape(len(rays), -1)
        matrix = terms.reshape(-1, terms.shape[-1])
        result = np.empty((len(matrix), flat.shape[1]))
        step = max(1, _CHUNK_VALUES // values.shape[1])
        for start in range(0, flat.shape[1], step):
            tau = values.T @ flat[:, start : start + step]
            # Kept finite, so that an energy outside a bin adds 0 to it and not 0·∞.
            result[:, start : start + step] = matrix @ np.exp(np.minimum(-tau, 600.0))
        return result.reshape(terms.shape[:-1] + rays.shape[1:])


def _as_spectrum(spectrum: Spectrum) -> Spectrum:
    if not isinstance(spectrum, Spectrum):
        raise ValueError(f"expected a Spectrum, got {type(spectrum).__name__}: see read_spectrum")
    return spectrum


def _as_weights(weights: ArrayLike, energies: Floats, name: str = "weights") -> Floats:
    table = as_finite(weights, name, nonnegative=True)
    if table.ndim != 2 or table.shape[1] != len(energies):
        hint = " Transpose it." if table.ndim == 2 and len(table) == len(energies) else ""
        raise ValueError(f"expected {name} of shape (M, {len(energies)}), got {table.shape}.{hint}")
    if not 1 <= len(table) <= MAX_BINS:
        raise ValueError(f"expected 1 to {MAX_BINS} measurements, got {len(table)}")
    for m in np.flatnonzero(~table.any(axis=1)):
        raise ValueError(f"bin {m} is empty: its {name} are all zero")
    return table


def _as_pixel_filter(pixel_filter: PixelFilter, energies: Floats) -> PixelFilter:
    mu, cm = (as_finite(part, "pixel_filter", nonnegative=True) for part in pixel_filter)
    if cm.ndim > 2:
        raise ValueError(f"expected a thickness map (y, x), got shape {cm.shape}")
    if mu.shape != energies.shape:
        raise ValueError(f"expected the filter's µ at {len(energies)} energies, got shape {mu.shape}")
    return PixelFilter(mu, cm)


def _as_gain(gain: ArrayLike, weights: Floats, shared: bool) -> Floats:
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


def _trimmed(weights: Floats) -> Floats:
    """`weights`, zero at the energies that are negligible in every measurement."""
    return weights * (weights > _NEGLIGIBLE * weights.sum(axis=1, keepdims=True)).any(axis=0)


def _check_independent(basis: Basis, values: Floats) -> None:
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
