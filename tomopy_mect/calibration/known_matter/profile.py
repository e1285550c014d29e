"""The flat field's evidence: a bow-tie or heel across the detector, and the bins' shares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Floats, Indices
from ...physics import System, attenuation
from . import Unknowns

# The priors' σ: of the flat's own fall-off as a filter, and of its powers; of a slope and a curve, in attenuation at
# the detector's ends; and of a stated bow-tie, as a share.
_FALL, _FALL_POWERS, _SLOPE, _CURVE, _STATED = 1.0, 0.1, 0.05, 0.05, 0.2
# How well any model gives the logarithm of a bin's share, and of its change across the detector.
_SHARES, _CHANGES = 0.02, 0.002
# The flat is averaged in so many cells along each axis. An axis with fewer pixels than the second has no profile.
_CELLS, _FEWEST = 32, 16


class _Axis(NamedTuple):
    """Along the rows or the columns, through the detector's middle."""

    shapes: dict[str, Floats]  # in cm for one σ
    cells: list[Indices]
    logs: Floats  # (M, cells): ln flat, less what a cell's bins or a bin's cells have in common
    sigma: Floats

    def thickness(self, z: Unknowns, size: int) -> Floats:
        return sum((z[name] * shape for name, shape in self.shapes.items()), np.zeros(size))


class Profile:
    """The filter's cm are what the system states, plus one function of the column and one of the row."""

    def __init__(self, system: System, energies: Floats, flat: Floats, rows: slice) -> None:
        """`flat` is `(M, y, x)`, and NaN where it is not known. `rows` are those that the rays come from."""
        spectra = system.spectra
        self.shape, self.rows = flat.shape[1:], rows
        self.together = spectra.counted_together()
        self.stated = np.zeros((1, 1))
        self.mu = attenuation("Al", energies)
        if system.pixel_filter is not None:
            self.stated = np.atleast_2d(system.pixel_filter.thickness)
            self.mu = _continued(energies, system.energies, system.pixel_filter.attenuation)
        unit = 1 / np.interp(np.average(spectra.energies, weights=spectra.weights.sum(axis=0)), energies, self.mu)
        whole = np.broadcast_to(self.stated, self.shape)
        self._base = whole[rows].mean(axis=0), whole.mean(axis=1)

        logs = np.log(flat)
        across = _mean(logs[:, rows], axis=1)
        along = _mean(logs - across[:, None], axis=2)
        self.columns = _axis("columns", across, unit, self._base[0], slice(None))
        self.lines = _axis("rows", along, unit, self._base[1], rows)
        self.shares = _mean(across, axis=1)

    def at_columns(self, z: Unknowns) -> Floats:
        """In the rays' rows."""
        return self._base[0] + self.columns.thickness(z, self.shape[1])

    def thickness(self, z: Unknowns) -> Floats:
        """`(y, x)`, with 1 along an axis that it does not depend on."""
        across, along = self.columns.thickness(z, self.shape[1]), self.lines.thickness(z, self.shape[0])
        return self.stated + (across if across.any() else 0) + (along[:, None] if along.any() else 0)

    def residuals(self, weights: Floats, z: Unknowns) -> Floats:
        """In σ."""
        across = self.at_columns(z)
        along = self._base[1] + self.lines.thickness(z, self.shape[0]) + (across - self._base[0]).mean()
        found = []
        for axis, cm in ((self.columns, across), (self.lines, along)):
            model = np.log(weights @ np.exp(-np.outer(self.mu, [cm[cell].mean() for cell in axis.cells])))
            found.append(((_centred(model) - axis.logs) / axis.sigma).ravel())
            if axis is self.columns:
                excess = np.average(model, axis=1, weights=[len(cell) for cell in axis.cells]) - self.shares
                common = np.bincount(self.together, excess) / np.bincount(self.together)
                found.append((excess - common[self.together]) / _SHARES)
        return np.concatenate(found)


def _axis(name: str, logs: Floats, unit: float, stated: Floats, middle: slice) -> _Axis:
    """`logs` is `(M, pixels)`, and `unit` the cm that attenuate by 1."""
    good = np.flatnonzero(np.isfinite(logs).all(axis=0))
    if len(good) < _FEWEST:
        return _Axis({}, [good], np.zeros((len(logs), 1)), np.ones(1))
    u = np.linspace(-1, 1, logs.shape[1])
    shapes: dict[str, Floats] = {"slope": _SLOPE * unit * u, "curve": _CURVE * unit * u**2}
    if np.ptp(stated):
        shapes["stated"] = _STATED * (stated - stated.min())
    else:
        # Single pixels' gains are no filter.
        level = scipy.ndimage.median_filter(logs[:, good].mean(axis=0), 5, mode="nearest")
        smooth = scipy.interpolate.make_smoothing_spline(good, level)(np.clip(np.arange(len(u)), good[0], good[-1]))
        fall = smooth.max() - smooth
        shapes |= {"fall": _FALL * unit * fall, "fall squared": _FALL_POWERS * unit * fall**2}
        shapes["fall cubed"] = _FALL_POWERS * unit * fall**3 / max(fall.max(), 1)
    cells = np.array_split(good, min(_CELLS, len(good) // 2))
    ratios = logs - logs.mean(axis=0)
    noise = np.diff(ratios[:, good]).std(axis=1, keepdims=True) / np.sqrt(2 * len(cells[0]))
    means = np.transpose([logs[:, cell].mean(axis=1) for cell in cells])
    shapes = {f"{name} {key}": shape - shape[middle].mean() * (name == "rows") for key, shape in shapes.items()}
    return _Axis(shapes, cells, _centred(means), np.hypot(_CHANGES, noise))


def _centred(table: Floats) -> Floats:
    return table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()


def _mean(values: Floats, axis: int) -> Floats:
    """Of those that are not NaN."""
    count = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)


def _continued(energies: Floats, known: Floats, mu: Floats) -> Floats:
    return np.exp(np.interp(np.log(energies), np.log(known), np.log(np.maximum(mu, 1e-30))))
