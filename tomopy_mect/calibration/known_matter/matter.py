"""What each ray crosses: a rod, which is found in the scan itself, or slabs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Bools, Floats, Indices
from ..._sampling import spread
from ...reconstruction.geometry import FanBeam, fan_angles
from . import Unknowns

# A rod's edge is first taken where the attenuation reaches this share of the rod's median.
_EDGE = 0.25
# The least attenuation of a rod that shows a spectrum, and its fewest columns.
_FAINTEST, _NARROWEST = 0.02, 24
# Rays within this many pixels of a rim depend on the focal spot and the pixel's blur, and are left out.
_RIM = 2.5
# The priors' σ, in pixels: of a place or a radius, and of the blur's variance around that of a plain pixel.
_PLACE, _BLUR = 3.0, 0.3
# The other sense of turning is taken if it fits the edges better by this factor.
_BETTER = 1.5


class Lines(NamedTuple):
    """Rays as parallel ones: their angles `(views, x)` and offsets `(x,)` in cm."""

    angles: Floats
    offsets: Floats

    @classmethod
    def of(cls, theta: Floats, geometry: FanBeam | float, center: float, columns: int) -> Lines:
        if isinstance(geometry, FanBeam):
            gamma = fan_angles(geometry, columns)
            return cls(theta[:, None] - gamma, geometry.source_to_axis * np.sin(gamma))
        return cls(theta[:, None] + np.zeros(columns), (np.arange(columns) - center) * geometry)

    @property
    def pixel(self) -> float:
        return float(np.diff(self.offsets).max())


class Circle(NamedTuple):
    x: float
    y: float
    radius: float


@dataclass(frozen=True, eq=False)
class Slabs:
    materials: list[str]
    cm: Floats  # (L, slabs, x)

    def paths(self, z: Unknowns, rays: Indices) -> Floats:
        return self.cm.reshape(len(self.cm), -1)[:, rays]

    def usable(self, z: Unknowns) -> Bools:
        return np.ones(self.cm[0].size, bool)

    def describe(self, z: Unknowns) -> str:
        return f"{self.cm.shape[1]} slabs of {' and '.join(self.materials)}"


@dataclass(frozen=True, eq=False)
class Rod:
    """One material, or that and a core."""

    materials: list[str]
    lines: Lines
    circles: list[Circle]
    shift: float  # of the axis, in cm
    mu: float  # roughly, in 1/cm

    def paths(self, z: Unknowns, rays: Indices) -> Floats:
        """`(L, R)` in cm."""
        blur = (1 / 12 + _BLUR * z["rim blur"]) * self.lines.pixel**2
        chords = []
        for (_, _, radius), distance, mu in zip(self._circles(z), self._distances(z, rays), (self.mu, 0), strict=False):
            half = np.sqrt(np.maximum(radius**2 - distance**2, 0))
            # A blurred pixel averages the transmission, which shortens the chord by its curvature and its slope.
            safe = np.maximum(half, np.sqrt(radius * _RIM * self.lines.pixel))
            chords.append(2 * half - (half > 0) * blur * (radius**2 / safe**3 + 2 * mu * (distance / safe) ** 2))
        return -np.diff(chords, axis=0, append=0)

    def usable(self, z: Unknowns) -> Bools:
        distances = self._distances(z, np.arange(self.lines.angles.size))
        rims = [np.abs(np.abs(own) - circle.radius) for own, circle in zip(distances, self._circles(z), strict=True)]
        return np.min(rims, axis=0) > _RIM * self.lines.pixel

    def describe(self, z: Unknowns) -> str:
        parts = (
            f"{2 * radius:.4g} cm of {name} at ({x:.3f}, {y:.3f})"
            for name, (x, y, radius) in zip(self.materials, self._circles(z), strict=True)
        )
        return "a rod of " + ", with a core of ".join(parts)

    def _circles(self, z: Unknowns) -> list[Circle]:
        step = _PLACE * self.lines.pixel
        return [
            Circle(*(value + step * z[f"circle {i} {name}"] for name, value in circle._asdict().items()))
            for i, circle in enumerate(self.circles)
        ]

    def _distances(self, z: Unknowns, rays: Indices) -> list[Floats]:
        lines, column = self.lines, rays % len(self.lines.offsets)
        moved = self.shift / lines.pixel + _PLACE * z["axis"]
        angles = lines.angles.ravel()[rays] - moved * np.gradient(lines.angles[0])[column]
        offsets = (lines.offsets - moved * np.gradient(lines.offsets))[column]
        cos, sin = np.cos(angles), np.sin(angles)
        return [offsets - x * cos - y * sin for x, y, _ in self._circles(z)]


def find_rod(depth: Floats, senses: list[Lines], materials: list[str]) -> tuple[Rod, bool]:
    """From −ln transmission `(views, x)`. Also whether it is the second of the `senses` of turning that fits."""
    depth = _filled(depth)
    smooth = scipy.ndimage.median_filter(depth, (1, 5), mode="nearest")
    thickest = float(np.median(smooth.max(axis=1)))
    noise = 1.5 * float(np.median(np.abs(np.diff(depth))))
    if not thickest > max(_FAINTEST, 4 * noise):
        raise ValueError(
            f"the scan shows no rod: its greatest attenuation is {thickest:.2g}, beside noise of {noise:.2g}"
        )
    level = _EDGE * float(np.median(smooth[smooth > max(0.1 * thickest, 3 * noise)]))
    fits = [_fit_edges(smooth, level, lines) for lines in senses]
    turned = len(fits) > 1 and _BETTER * fits[1][2] < fits[0][2]
    (outer, shift, _), lines = fits[turned], senses[turned]
    # The edges were taken a little inside.
    outer = outer._replace(radius=outer.radius / np.sqrt(1 - (0.8 * _EDGE) ** 2))
    if 2 * outer.radius < _NARROWEST * lines.pixel:
        raise ValueError(f"the rod is {2 * outer.radius / lines.pixel:.0f} pixels wide, and a fit needs {_NARROWEST}")
    circles = [outer, _find_core(depth, lines, outer, shift)] if len(materials) > 1 else [outer]
    return Rod(materials, lines, circles, shift, level / _EDGE / (1.7 * outer.radius)), turned


def _filled(depth: Floats) -> Floats:
    """With bad rays interpolated along their row. A view without any is air."""
    columns = np.arange(depth.shape[1])
    return np.array(
        [
            np.interp(columns, columns[good], row[good]) if (good := np.isfinite(row)).any() else 0.0 * columns
            for row in depth
        ]
    )


def _fit_edges(depth: Floats, level: float, lines: Lines) -> tuple[Circle, float, float]:
    """The circle, the axis's shift and the edges' median distance from it."""
    rows, offsets = [], []
    for angles, own in zip(lines.angles, depth, strict=True):
        inside = np.flatnonzero(own > level)
        for last, side in ((inside[0], -1), (inside[-1], 1)) if inside.size else ():
            if 0 <= last + side < len(own):
                share = (own[last] - level) / (own[last] - own[last + side])
                rows.append([np.cos(angles[last]), np.sin(angles[last]), side, 1])
                offsets.append(lines.offsets[last] + share * (lines.offsets[last + side] - lines.offsets[last]))
    if len(rows) < len(depth) / 2:
        raise ValueError(
            "the rod's edges are not in the scan: it must be narrower than the detector, with air beside it"
        )
    design = np.array(rows)
    if np.ptp(design[:, 2]) == 0:
        # An offset detector sees one edge, so the axis must be where it was said to be.
        design[:, 3] = 0
    start = np.linalg.lstsq(design, offsets, rcond=1e-3)[0]
    fit = scipy.optimize.least_squares(lambda p: design @ p - offsets, start, loss="soft_l1", f_scale=lines.pixel)
    return Circle(*fit.x[:3]), fit.x[3], float(np.median(np.abs(fit.fun))) + 0.05 * lines.pixel


def _find_core(depth: Floats, lines: Lines, outer: Circle, shift: float) -> Circle:
    """The disc that best explains what no smooth function of the rod's own chord does."""
    cos, sin = np.cos(lines.angles), np.sin(lines.angles)
    distance: Floats = lines.offsets - shift - outer.x * cos - outer.y * sin
    inside = np.flatnonzero(np.abs(distance) < outer.radius - _RIM * lines.pixel)
    cos, sin, distance, depth = (
        part.ravel()[inside[spread(len(inside), 3000, evenly=False)]] for part in (cos, sin, distance, depth)
    )
    distance = distance / outer.radius
    smooth = np.linalg.qr(np.sqrt(1 - distance[:, None] ** 2) ** [1, 2])[0]
    rest = depth - smooth @ (depth @ smooth)

    def unexplained(core: Floats | tuple[float, ...]) -> float:
        x, y, radius = core
        chord = np.sqrt(np.maximum(radius**2 - (distance - x * cos - y * sin) ** 2, 0))
        chord -= smooth @ (chord @ smooth)
        return -float((chord @ rest) ** 2 / (chord @ chord + 1e-9)) if np.hypot(x, y) + abs(radius) < 1 else 0.0

    places = np.linspace(-0.9, 0.9, 19)
    cores = [
        (x, y, r)
        for r in np.r_[0.06, np.arange(0.1, 1, 0.07)]
        for x in places
        for y in places
        if np.hypot(x, y) + r < 1
    ]
    best = np.array(min(cores, key=unexplained))
    simplex = np.vstack([best, best - 0.04 * np.eye(3)])
    x, y, radius = (
        outer.radius
        * scipy.optimize.minimize(unexplained, best, method="Nelder-Mead", options={"initial_simplex": simplex}).x
    )
    return Circle(outer.x + x, outer.y + y, abs(radius))
