"""Scans of phantoms, from tabulated attenuation and never from the basis."""

from __future__ import annotations

from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, as_positive
from ..physics import ForwardModel, Spectrum, System
from ..reconstruction import ConeBeam, FanBeam
from ..reconstruction.angles import as_theta
from ..reconstruction.fan import parallel_width
from ..reconstruction.geometry import cone_rays, fan_angles
from .phantom import Phantom

PAPER_VIEWS, PAPER_COLUMNS = 360, 245
_PAPER_FAN = np.radians(62)


def paper_spectrum(photons: float = 1e7) -> Spectrum:
    """A tungsten tube at 160 kVp behind 2.5 mm of aluminium, which stands in for the paper's source."""
    with (files(__package__) / "tube_160kVp.csv").open() as table:
        return Spectrum(*np.loadtxt(table, delimiter=",").T).scaled(photons)


def paper_system(photons: float = 1e7) -> System:
    return System.binned(paper_spectrum(photons), [30, 75, 100, 160])


def paper_fan(source_to_axis: float, columns: int = PAPER_COLUMNS) -> FanBeam:
    """The paper's 62° fan, on an arc twice as far from the source as the axis is."""
    return FanBeam(source_to_axis, 2 * source_to_axis, 2 * source_to_axis * _PAPER_FAN / columns, curved=True)


def simulate(
    phantom: Phantom,
    system: ForwardModel,
    theta: ArrayLike,
    geometry: FanBeam | ConeBeam | float,
    columns: int,
    *,
    rows: int = 1,
    noise: bool = True,
    seed: int | None = None,
) -> NDArray[Any]:
    """The signals behind a phantom, with one exact ray through each pixel.

    Parameters
    ----------
    phantom : Phantom
    system : System
        Its weights give the flux. Its basis plays no part.
    theta : array_like
        In radians.
    geometry : FanBeam, ConeBeam or float
        A number is the pixel size in cm of a parallel beam, whose axis is at the middle column.
    columns, rows : int
    noise : bool
        With noise, counters give integers. Without, the result is the mean.
    seed : int, optional

    Returns
    -------
    (M, theta, rows, columns) ndarray

    Examples
    --------
    >>> system = mect.System([40, 80], np.diag([1e6, 1e6]), ["water", "Al"])
    >>> mect.simulate(mect.Phantom.water(), system, np.radians(np.arange(180)), 0.5, 64, seed=0).shape
    (2, 180, 1, 64)
    """
    views = as_theta(theta, np.size(theta))
    if min(columns, rows) < 1:
        raise ValueError(f"expected at least one column and one row, got {columns} and {rows}")
    gamma, *lines = _rays(geometry, rows, columns)
    spectra = system.spectra
    if not spectra.physical:
        raise ValueError("a simulation needs a system's spectra, and a calibration has none")
    energies = spectra.energies
    weights = spectra.weights
    gain = spectra.gain
    body = phantom.body.attenuation(energies)
    mu = np.array([body, *(insert.attenuation(energies) - body for insert in phantom.inserts)])
    beam = np.ones((1, 1, len(energies)))
    if system.pixel_filter is not None:
        beam = np.exp(-np.atleast_2d(system.pixel_filter.thickness)[..., None] * spectra.filter)

    rng = np.random.default_rng(seed)
    counter = not spectra.shared and (gain[weights > 0] == 1).all()
    signals = np.empty((len(weights), len(views), rows, columns), np.int64 if noise and counter else np.float64)
    for view, beta in enumerate(views):
        paths = [part.paths(beta - gamma, *lines) for part in (phantom.body, *phantom.inserts)]
        passed = beam * np.exp(-np.stack(np.broadcast_arrays(*paths), axis=-1) @ mu)
        if noise and not counter:
            drawn = _draw_photons(
                np.broadcast_to(passed, (rows, *passed.shape[1:])), weights, gain, spectra.shared, rng
            )
        else:
            drawn = np.broadcast_to(passed @ weights.T, (rows, columns, len(weights)))
        signals[:, view] = np.moveaxis(rng.poisson(drawn) if noise and counter else drawn, -1, 0)
    return signals


def _rays(geometry: FanBeam | ConeBeam | float, rows: int, columns: int) -> tuple[Floats, Floats, Floats, Floats]:
    """γ, and the s, height and rise of `Disc.paths`. They broadcast to `(rows, columns)`."""
    if isinstance(geometry, ConeBeam):
        gamma, rise = cone_rays(geometry, rows, columns)
        return gamma, geometry.source_to_axis * np.sin(gamma), geometry.source_to_axis * np.cos(gamma) * rise, rise
    if isinstance(geometry, FanBeam):
        _, size = parallel_width(geometry, columns)
        gamma = fan_angles(geometry, columns)
        s = geometry.source_to_axis * np.sin(gamma)
    else:
        size, gamma = as_positive(geometry, "geometry"), np.zeros(columns)
        s = (np.arange(columns) - (columns - 1) / 2) * size
    return gamma, s, (np.arange(rows)[:, None] - (rows - 1) / 2) * size, np.zeros((1, 1))


def _draw_photons(passed: Floats, weights: Floats, gain: Floats, shared: bool, rng: np.random.Generator) -> Floats:
    """Signals `(..., M)` from a Poisson number of photons at each energy."""
    photons = weights / np.where(gain > 0, gain, 1)
    if shared:
        return rng.poisson(passed * photons.max(axis=0)) @ gain.T
    return np.stack([rng.poisson(passed * mean) @ signal for mean, signal in zip(photons, gain, strict=True)], -1)
