"""The forward model: from basis coefficients to the mean and the noise of each measurement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._caching import remembered
from .._checks import (
    Floats,
    Indices,
    as_coefficients,
    as_energies,
    as_finite,
    as_grid,
    as_positive,
    brief,
    settle,
)
from . import sensor
from .basis import Basis, edges_of
from .bins import BinSpectra, counts_per_signal
from .instrument import Counter, Exposure, Panel, Response
from .materials import Material, attenuation
from .model import ForwardModel, PixelFilter
from .sharing import worth_of_shared
from .spectrum import Samples, Spectrum
from .weights import (
    Part,
    as_basis,
    as_exposures,
    as_gain,
    as_pixel_filter,
    as_spectrum,
    as_weights,
    check_independent,
    merged,
    sampled,
    trimmed,
)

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
        In keV, in any order. The system keeps them rising.
    weights : (M, K) array_like
        The mean air signal of each measurement from each energy.
    basis : Basis, optional
        Photoelectric, Compton and Rayleigh by default.
    gain : float, (M,) or (M, K) array_like, optional
        The signal that one detected photon adds. The default, 1, is a counter. It sets the noise.
    shared : bool
        The channels weigh the same photons, as overlapping windows do, so their noise is correlated.
    exposures : (M,) array_like of int, optional
        Measurements with the same number were counted together by the same pixel, and so share its dead time.
        By default all were, unless each is one monochromatic line.
    pixel_filter : (µ, cm), optional
        A filter that varies across the detector, as `filtered` makes one.
    instrument : sequence of exposures, optional
        The sources and detectors behind the weights, as `binned` and `integrating` note them for `fit_system`.
    """

    energies: Floats
    weights: Floats
    basis: Basis
    gain: Floats
    shared: bool
    exposures: Indices | None
    pixel_filter: PixelFilter | None
    instrument: tuple[Exposure, ...]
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
        exposures: ArrayLike | None = None,
        pixel_filter: PixelFilter | None = None,
        instrument: Sequence[Exposure] = (),
    ) -> None:
        given = as_energies(energies)
        order = np.argsort(given) if given.ndim == 1 else slice(None)
        grid = as_grid(given[order])
        table = as_weights(weights, grid)
        settle(
            self,
            energies=grid,
            weights=as_finite(table[:, order], "weights"),
            basis=as_basis(basis),
            gain=as_finite(as_gain(1.0 if gain is None else gain, table, shared)[:, order], "gain"),
            exposures=None if exposures is None else as_exposures(exposures, len(table)),
            shared=bool(shared),
            pixel_filter=None if pixel_filter is None else as_pixel_filter(pixel_filter, grid),
            instrument=tuple(instrument),
        )
        settle(self, spectra=self._spectra_in_use())
        check_independent(self.basis, self.spectra.values)

    def _spectra_in_use(self) -> BinSpectra:
        used = self.weights.any(axis=0)
        mu, cm = self.pixel_filter or (np.zeros_like(self.energies), np.zeros(1))
        energies, weights, gain = self.energies[used], self.weights[:, used], self.gain[:, used]
        values = self.basis(energies)
        worth = worth_of_shared(energies, weights, gain, values) if self.shared else 1
        return BinSpectra(
            energies=energies,
            weights=weights,
            values=values,
            gain=gain,
            shared=self.shared,
            exposures=self.exposures,
            air=self.weights.sum(axis=1),
            counts_per_signal=counts_per_signal(self.weights, self.gain) * worth,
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
        incident_energies: ArrayLike | None = None,
        layers: Sequence[sensor.Layer] | None = None,
        pitch: float | None = None,
        charge_cloud: float | None = None,
    ) -> System:
        """A photon-counting detector with separate bins.

        Parameters
        ----------
        spectrum : Spectrum
        edges : (M + 1,) array_like
            In keV; the last may be `inf`. An edge inside an energy sample splits it.
        basis : Basis, optional
            An energy sample that holds one of its absorption edges becomes two.
        resolution : float or (K,) array_like, optional
            The FWHM of a Gaussian energy blur, in keV. By default there is none, but a sensor of silicon
            has 2, and any other 6.
        response : 2-D array_like, optional
            Counts at each detected energy for one photon at each of the spectrum's energies.
        response_axes : {"detected:incident", "incident:detected"}, optional
            Needed only where neither the shape nor the low-energy tail tells.
        detected_energies : array_like, optional
            The response's detected axis in keV. By default it continues the incident one.
        incident_energies : array_like, optional
            Its incident axis, if that is not the spectrum's grid. Each bin's sensitivity is then interpolated.
        layers : [(material, cm)] or [(material, cm, density)], optional
            The sensor, such as Si, CdTe, CZT or GaAs, with its absorption, K-escape and charge sharing. Beside a
            `response` it adds the absorption alone, for a matrix that lacks it. By default every photon counts once.
        pitch, charge_cloud : float, optional
            In cm: the side of the sensor's own pixels, 0.03 by default, and the σ of its charge cloud. By default
            that is 20 µm in 1.6 mm, and grows as the root of the thickness.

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
        basis = as_basis(basis)
        matrix = (
            None
            if response is None
            else Response.checked(spectrum, response, response_axes, detected_energies, incident_energies)
        )
        counter = Counter.checked(edges, resolution, matrix, layers, pitch=pitch, charge_cloud=charge_cloud)
        exposure, limits = Exposure(spectrum, counter), counter.edges
        samples, photons = sampled(spectrum, edges_of(basis) + exposure.edges)
        weights = trimmed(counter.detected(spectrum, samples) * photons)
        for m in np.flatnonzero(~weights.any(axis=1)):
            low, high = samples.energies[photons > 0][[0, -1]]
            raise ValueError(
                f"bin {m}, {limits[m]:g} to {limits[m + 1]:g} keV, is empty: "
                f"the spectrum has photons from {low:g} to {high:g} keV"
            )
        return cls(samples.energies, weights, basis, exposures=np.zeros(len(weights), int), instrument=[exposure])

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
        layers : sequence of (material, cm) or (material, cm, density), optional
            The absorbers, front to back: one for a plain panel, more for a sandwich. By default one
            layer stops every photon.
        gain : float
            The signal for each keV absorbed.

        Returns
        -------
        System
            With the layers of the first spectrum, then those of the next.
        """
        basis = as_basis(basis)
        panel = Panel([] if layers is None else sensor.as_layers(layers), as_positive(gain, "gain"))
        instrument = [Exposure(own, panel) for own in ([spectra] if isinstance(spectra, Spectrum) else spectra)]
        parts = []
        for exposure in instrument:
            samples, photons = sampled(exposure.spectrum, edges_of(basis) + exposure.edges)
            signal = panel.signal(samples.energies)
            weights = trimmed(panel.detected(exposure.spectrum, samples) * photons * signal)
            # Each layer has pixels of its own.
            parts.append(
                Part(samples.energies, weights, np.broadcast_to(signal, weights.shape), np.arange(len(weights)))
            )
        return cls._merged(parts, basis, instrument)

    @classmethod
    def weighted(cls, spectrum: Spectrum, sensitivities: ArrayLike, basis: Basis | None = None) -> System:
        """Channels that weigh the same photons: one of energy k adds `sensitivities[m, k]` to channel m.

        Returns
        -------
        System
            With channels that are `shared`.
        """
        table = as_weights(sensitivities, as_spectrum(spectrum).energies, "sensitivities")
        basis = as_basis(basis)
        samples, photons = sampled(spectrum, edges_of(basis))
        return cls._sharing(samples, photons, table[:, samples.owner], basis)

    @classmethod
    def _sharing(cls, samples: Samples, photons: Floats, sensitivities: Floats, basis: Basis) -> System:
        weights = trimmed(sensitivities * photons)
        together = np.zeros(len(weights), int)
        return cls(samples.energies, weights, basis, gain=sensitivities, shared=True, exposures=together)

    @classmethod
    def cix(cls, spectrum: Spectrum, basis: Basis | None = None) -> System:
        """The paper's CIX detector, which sums 1, E and √E over the same photons.

        Returns
        -------
        System
            With channels that are `shared`.
        """
        energies = as_spectrum(spectrum).energies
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
            raise ValueError(f"expected windows as [(low, high), ...], got {brief(windows)}")
        basis = as_basis(basis)
        samples, photons = sampled(spectrum, edges_of(basis))
        bins = [sensor.ideal_bins(samples, sensor.as_edges(pair))[0] for pair in np.asarray(windows)]
        return cls._sharing(samples, photons, np.array(bins), basis)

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
        parts = [Part(s.energies, s.weights, s.gain, s.spectra.counted_together()) for s in systems]
        instrument = [own for s in systems for own in s.instrument] if all(s.instrument for s in systems) else []
        return cls._merged(parts, systems[0].basis if systems else None, instrument)

    @classmethod
    def _merged(cls, parts: Sequence[Part], basis: Basis | None, instrument: Sequence[Exposure]) -> System:
        whole = merged(parts)
        return cls(
            whole.energies, whole.weights, basis, gain=whole.gain, exposures=whole.exposures, instrument=instrument
        )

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
        instrument = [
            own if cm.ndim else own._replace(spectrum=own.spectrum.filtered(material, float(cm), density=density))
            for own in self.instrument
        ]
        return self._with(weights, pixel_filter, instrument)

    def _with(self, weights: Floats, pixel_filter: PixelFilter | None, instrument: Sequence[Exposure]) -> System:
        return System(
            self.energies,
            weights,
            self.basis,
            gain=self.gain,
            shared=self.shared,
            exposures=self.exposures,
            pixel_filter=pixel_filter,
            instrument=instrument,
        )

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

    def for_rows(self, rows: slice) -> System:
        """The system of these rows of the detector.

        Returns
        -------
        System
        """
        if self.pixel_filter is None:
            return self
        own = self.pixel_filter._replace(thickness=self.rows(rows).filter_cm)  # type: ignore[arg-type]
        return self._with(self.weights, own, self.instrument)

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
