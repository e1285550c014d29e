"""A system's weights as a function of what its owner does not know."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..._checks import Floats
from ...physics import Spectrum, System, attenuation
from ...physics.basis import edges_of
from ...physics.instrument import Counter, Exposure, Panel
from ...physics.materials import absorption_edges
from ...physics.semiconductor import PITCH, Sensor
from ...physics.spectrum import Samples
from ...physics.weights import Part, merged, sampled
from . import Unknowns

# The priors' σ. Of the source: its voltage and each stated filter as shares, and more aluminium as attenuation.
_VOLTAGE, _FILTER, _ALUMINIUM = 0.03, 0.2, 0.15
# Of ln(photons) over ln(E), for each power of that from the first: in a source, and then in each measurement.
_SOURCE_SHAPE, _OWN_SHAPE = (0.2, 0.2), (0.05, 0.08)
# Of the logarithm of the detector's efficiency, in each of so many stretches.
_EFFICIENCY, _BUMPS = 0.15, 8
# Of its jumps at the K-edges of CsI, GOS, LuAG and CdWO₄, in keV: a scintillator may be another than stated.
_JUMP, _SCINTILLATOR_EDGES = 0.4, (34.6, 50.24, 63.31, 69.53)
# Of the thresholds in keV, together and each on its own, for a beam of the third number's mean energy; and their gain.
_OFFSET, _EACH_THRESHOLD, _AT_KEV, _GAIN = 2.0, 0.7, 50.0, 0.025
# Of logarithms: the blur, the charge cloud, the pitch, a counter's thickness and a scintillator's.
_BLUR, _CLOUD, _PITCH, _SENSOR, _SCINTILLATOR = 0.6, 0.7, 0.7, 0.2, 0.5
# A counter that was described as ideal starts with this blur in keV, and this cloud in pixels.
_SOME_BLUR, _SOME_CLOUD = 3.0, 0.025

# With more measurements than this, they get no unknowns of their own.
_FEW = 12
# The grid reaches this much beyond the voltage, and Kramers's law takes over from the second share of it.
_HEADROOM, _KRAMERS_FROM = 1.12, 0.93
# Taking a filter away brightens no energy by more than e to this power. The faintest ones are not known so well.
_BRIGHTEST = 3.0


@dataclass(frozen=True, eq=False)
class _Source:
    """One exposure on its own energies. A system of bare weights has no `exposure`."""

    name: str
    part: Part
    photons: Floats
    exposure: Exposure | None = None
    samples: Samples | None = None
    kvp: float = np.inf

    @property
    def mean_energy(self) -> float:
        return float(np.average(self.part.energies, weights=self.part.weights.sum(axis=0)))


class Adjustable:
    def __init__(self, system: System, materials: list[str]) -> None:
        """The grid is cut at the edges of `materials` too."""
        self.system = system
        edges = edges_of(system.basis) + [keV for name in materials for keV in absorption_edges(name)]
        self.sources = [_prepared(f"source {i}", own, system, edges) for i, own in enumerate(system.instrument)]
        if not self.sources:
            part = Part(
                system.spectra.energies, system.spectra.weights, system.spectra.gain, system.spectra.counted_together()
            )
            self.sources = [_Source("source", part, np.ones(len(part.energies)))]
        self.whole = merged([source.part for source in self.sources])
        self.energies = self.whole.energies
        self._aluminium_cm = _ALUMINIUM / float(attenuation("Al", min(own.mean_energy for own in self.sources)))
        self._bumps = _EFFICIENCY * _bumps(self.energies, self.whole.weights)
        if not system.spectra.counts_photons:
            jumps = [(self.energies > keV) * (keV / self.energies) ** 2 for keV in _SCINTILLATOR_EDGES]
            self._bumps = np.vstack([self._bumps, _JUMP * np.array(jumps)])
        self._known: dict[tuple[str, str], Floats] = {}

    def weights(self, z: Unknowns) -> Floats:
        """`(M, K)`. It reads every unknown that it has, so a first call lists them in `z`."""
        parts = [own.part._replace(weights=self._photons(own, z) * self._detected(own, z)) for own in self.sources]
        weights = merged(parts).weights
        weights *= np.exp(np.array([z[f"efficiency {k}"] for k in range(len(self._bumps))]) @ self._bumps)
        if len(weights) <= _FEW and not self.system.shared:
            for m, (row, first) in enumerate(zip(weights, self.whole.weights, strict=True)):
                row *= _shaped(self.energies, first, _OWN_SHAPE, f"bin {m}", z)
        return weights

    def _photons(self, source: _Source, z: Unknowns) -> Floats:
        energies = source.part.energies
        photons = source.photons
        if source.kvp < np.inf:
            photons = _at_voltage(energies, photons, source.kvp, source.kvp * (1 + _VOLTAGE * z[f"{source.name} kV"]))
        depth = z["aluminium"] * self._aluminium_cm * attenuation("Al", energies)
        for material, cm in source.exposure.spectrum.filters if source.exposure else ():
            depth = depth + np.expm1(_FILTER * z[f"{cm:.4g} cm of {material}"]) * cm * attenuation(material, energies)
        shape = _shaped(energies, source.part.weights.sum(axis=0), _SOURCE_SHAPE, source.name, z)
        return photons * shape * np.exp(np.minimum(-depth, _BRIGHTEST))

    def _detected(self, source: _Source, z: Unknowns) -> Floats:
        """The signal from each photon. Most unknowns leave the detector as it was."""
        if source.exposure is None or source.samples is None:
            return source.part.weights
        spectrum, stated = source.exposure
        scale = float(np.sqrt(source.mean_energy / _AT_KEV))
        detector = _panel(stated, z) if isinstance(stated, Panel) else _counter(stated, z, scale)
        key = repr([np.asarray(v).tolist() for name, v in vars(detector).items() if name != "response"])
        if (source.name, key) not in self._known:
            self._known[source.name, key] = detector.detected(spectrum, source.samples) * source.part.gain
        return self._known[source.name, key]


def _prepared(name: str, exposure: Exposure, system: System, edges: list[float]) -> _Source:
    spectrum, detector = exposure
    lit = np.flatnonzero(spectrum.photons)
    kvp = np.inf
    if len(lit) > 2 and spectrum.energies[0] < spectrum.energies[-1]:
        step = spectrum.energies[lit[-1]] - spectrum.energies[lit[-1] - 1]
        kvp = spectrum.energies[lit[-1]] + step / 2
        more = np.arange(spectrum.energies[-1] + step, _HEADROOM * kvp, step)
        if more.size and not np.ndim(getattr(detector, "resolution", 0)) and _covers(system, more):
            energies, photons = np.r_[spectrum.energies, more], np.r_[spectrum.photons, 0 * more]
            spectrum = Spectrum(energies, photons, filters=spectrum.filters)
    samples, photons = sampled(spectrum, edges + exposure.edges)
    signal = detector.signal(samples.energies)
    weights = detector.detected(spectrum, samples) * photons * signal
    together = np.arange(len(weights)) * isinstance(detector, Panel)
    part = Part(samples.energies, weights, np.broadcast_to(signal, weights.shape), together)
    return _Source(name, part, photons, Exposure(spectrum, detector), samples, kvp)


def _covers(system: System, energies: Floats) -> bool:
    try:
        system.basis(energies)
        attenuation("Al", energies)
    except ValueError:
        return False
    return True


def _at_voltage(energies: Floats, photons: Floats, stated: float, true: float) -> Floats:
    """By Kramers's law, photons go as the distance to the voltage, times what does not depend on it."""
    known = energies < _KRAMERS_FROM * stated
    if not known.any():
        return photons
    widths = np.gradient(energies)
    rest = photons / np.where(known, stated - energies, 1)
    rest[~known] = np.median((rest / widths)[known][-3:]) * widths[~known]
    return np.maximum(photons + rest * (np.maximum(true - energies, 0) - np.maximum(stated - energies, 0)), 0)


def _shaped(energies: Floats, weights: Floats, widths: tuple[float, ...], name: str, z: Unknowns) -> Floats:
    """A smooth factor, for what the physics lacks."""
    u = np.tanh(np.log(energies / np.average(energies, weights=weights)))
    return np.exp(sum(width * z[f"{name} shape {k}"] * u**k for k, width in enumerate(widths, 1)))


def _bumps(energies: Floats, weights: Floats) -> Floats:
    """`(bumps, K)`, side by side in ln E over the detected spectrum."""
    shares = np.cumsum((weights.T / weights.sum(axis=1)).mean(axis=1))
    low, high = np.interp([0.01, 0.99], shares, np.log(energies))
    places, step = np.linspace(low, high, _BUMPS), (high - low) / (_BUMPS - 1)
    return np.exp(-(((np.log(energies) - places[:, None]) / max(step, 1e-6)) ** 2))


def _panel(panel: Panel, z: Unknowns) -> Panel:
    layers = [(name, cm * np.exp(_SCINTILLATOR * z[f"layer {i}"])) for i, (name, cm) in enumerate(panel.layers)]
    return Panel(layers, panel.gain)


def _counter(counter: Counter, z: Unknowns, scale: float) -> Counter:
    """`scale` shrinks what is in keV for a soft beam."""
    edges = counter.edges.copy()
    thresholds = np.flatnonzero((edges > 0) & (edges < np.inf))
    if not thresholds.size:
        return counter
    for i in thresholds:
        own = _EACH_THRESHOLD * z[f"threshold at {edges[i]:g} keV"] if len(edges) <= _FEW else 0
        edges[i] += scale * (_OFFSET * z["offset"] + own) + _GAIN * z["gain"] * (edges[i] - edges[thresholds[0]])
    edges = np.maximum.accumulate(np.maximum(edges, 0)) + 1e-6 * np.arange(len(edges))
    blur = np.where(counter.resolution > 0, counter.resolution, _SOME_BLUR * scale) * np.exp(_BLUR * z["blur"])
    sensor = counter.sensor
    if counter.response is None:
        sensor = sensor or Sensor(None, 0.0, PITCH, _SOME_CLOUD * PITCH)
        wider = np.exp(_PITCH * z["pitch"])
        cloud = min(sensor.charge_cloud * np.exp(_CLOUD * z["cloud"]), sensor.pitch)
        sensor = dataclasses.replace(sensor, pitch=sensor.pitch * wider, charge_cloud=cloud * wider)
    if sensor and sensor.material:
        sensor = dataclasses.replace(sensor, thickness=sensor.thickness * np.exp(_SENSOR * z["sensor"]))
    return Counter(edges, blur, sensor, counter.response)
