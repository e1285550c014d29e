"""The source and the detector that a system's weights came from, kept so that they can be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats, as_finite, as_grid, as_positive
from . import sensor
from .materials import absorption_edges, density_of
from .semiconductor import PITCH, Sensor, usual_cloud
from .sensor import Layer
from .spectrum import Samples, Spectrum
from .weights import as_spectrum


@dataclass(frozen=True, eq=False)
class Response:
    """A measured or simulated matrix, as `sensor.response_bins` takes it."""

    incident: Floats
    matrix: Floats
    axes: sensor.ResponseAxes | None
    detected: Floats | None

    @classmethod
    def checked(
        cls,
        spectrum: Spectrum,
        matrix: ArrayLike,
        axes: sensor.ResponseAxes | None,
        detected: ArrayLike | None,
        incident: ArrayLike | None,
    ) -> Response:
        incident = as_spectrum(spectrum).energies if incident is None else as_finite(incident, "incident_energies")
        matrix = as_finite(matrix, "response", nonnegative=True)
        return cls(incident, matrix, axes, None if detected is None else as_grid(detected))


@dataclass(frozen=True, eq=False)
class Counter:
    edges: Floats
    resolution: Floats
    sensor: Sensor | None = None
    response: Response | None = None

    @classmethod
    def checked(
        cls,
        edges: ArrayLike,
        resolution: ArrayLike | None,
        response: Response | None,
        layers: Sequence[Layer] | None,
        **lengths: float | None,
    ) -> Counter:
        """`lengths` are the sensor's `pitch` and `charge_cloud`."""
        given = {name: cm for name, cm in lengths.items() if cm is not None}
        if given and (layers is None or response is not None):
            raise ValueError(f"{' and '.join(given)} can be used only with a sensor's layers, and without a response")
        own = None if layers is None else _as_sensor(layers, **given)
        if resolution is None:
            resolution = own.usual_resolution if own and response is None else 0.0
        return cls(sensor.as_edges(edges), as_finite(resolution, "resolution", nonnegative=True), own, response)

    @property
    def materials(self) -> list[str]:
        return [self.sensor.material] if self.sensor and self.sensor.material else []

    def signal(self, energies: Floats) -> Floats:
        """What one detected photon adds."""
        return np.ones_like(energies)

    def detected(self, spectrum: Spectrum, samples: Samples) -> Floats:
        """`(M, K)`: each bin's counts from one photon."""
        if (given := self.response) is not None:
            whole = sensor.response_bins(
                given.incident, self.edges, given.matrix, given.axes, given.detected, self.resolution
            )
            if not np.array_equal(given.incident, spectrum.energies):
                whole = sensor.resampled(whole, given.incident, spectrum)
            return whole[:, samples.owner] * (self.sensor.absorbed(samples.energies) if self.sensor else 1)
        if self.sensor is None:
            return sensor.blurred_bins(samples, self.edges, self.resolution)
        return self.sensor.bins(samples, self.edges, sensor.for_each_sample(self.resolution, samples))


@dataclass(frozen=True, eq=False)
class Panel:
    layers: Sequence[tuple[str, float]]
    """With none, it stops every photon."""
    gain: float

    @property
    def materials(self) -> list[str]:
        return [material for material, _ in self.layers]

    def signal(self, energies: Floats) -> Floats:
        """What one detected photon adds."""
        return self.gain * energies

    def detected(self, spectrum: Spectrum, samples: Samples) -> Floats:
        """`(layers, K)`: the share of photons that each stops."""
        energies = samples.energies
        return sensor.absorbing_layers(energies, self.layers) if self.layers else np.ones((1, len(energies)))


class Exposure(NamedTuple):
    spectrum: Spectrum
    detector: Counter | Panel

    @property
    def edges(self) -> list[float]:
        """The detector's absorption edges, in keV."""
        return [keV for material in self.detector.materials for keV in absorption_edges(material)]


def _as_sensor(layers: Sequence[Layer], pitch: float = PITCH, charge_cloud: float | None = None) -> Sensor:
    (material, cm), *more = sensor.as_layers(layers)
    if more:
        raise ValueError(f"a counter has one sensor, got {len(layers)} layers: a window belongs among the filters")
    density_of(material)
    cm = as_positive(cm, "the sensor's thickness")
    cloud = (
        usual_cloud(cm) if charge_cloud is None else float(as_finite(charge_cloud, "charge_cloud", nonnegative=True))
    )
    if cloud > as_positive(pitch, "pitch"):
        raise ValueError(f"expected a charge cloud smaller than the pitch, got {cloud:g} and {pitch:g} cm")
    return Sensor(material, cm, float(pitch), cloud)
