"""Find the axis on a detector that is turned in its plane."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._checks import Floats
from .._sampling import spread
from ..decomposition.counts.layout import Frames, held
from .angles import as_sinograms, as_theta, gaps, is_full_turn
from .center import find_center
from .edges import guide_weights
from .geometry import MOST_TILT, ConeBeam, FanBeam, fan_angles, in_plane, plane_row
from .projections import Tilt, mean_view, summed_views

# The mean view is compared with its mirror image at so many rows and columns, after a blur of so many pixels.
_POINTS, _BLUR = 200, 1.5
# The search is repeated so many times. Short of a full turn, up to the second's pairs of views are averaged.
_ROUNDS, _PAIRS = 3, 16
# A row is used if it holds this share of the fullest one's matter.
_FULL_ENOUGH = 0.1
_FEWEST_ROWS = 12


def find_axis(sino: ArrayLike, theta: ArrayLike, geometry: FanBeam | ConeBeam | None = None) -> tuple[float, float]:
    """The axis in sinograms `(N, theta, y, x)` from a detector that may be turned in its plane.

    It is the line about which the mean of opposite views is symmetric. Short of a full turn, that holds only roughly
    in a wide cone.

    Returns
    -------
    center : float
        Its column in a cone's `center_row`, or else in the middle row.
    tilt : float
        In radians, as `ConeBeam` has it.
    """
    stack = as_sinograms(sino)
    angle, center, _ = axis_in(held(stack), as_theta(theta, stack.shape[1]), geometry)
    return center, angle


def axis_in(source: Frames, theta: Floats, geometry: FanBeam | ConeBeam | None) -> Tilt:
    mean = mean_view(source, theta)
    weights = guide_weights(mean)
    guide = np.tensordot(weights, mean, 1)
    matter = guide.sum(axis=1)
    full = np.flatnonzero(matter > _FULL_ENOUGH * matter.max())
    if len(full) < _FEWEST_ROWS:
        raise ValueError(f"a tilt shows only on an object of {_FEWEST_ROWS} rows or more, got {len(full)}")
    level, fan = plane_row(geometry, source.shape[2]), in_plane(geometry)
    row = full[np.abs(full - level).argmin()]
    center = find_center(source.read(slice(None), slice(row, row + 1)), theta, fan)
    if not is_full_turn(theta):
        columns = source.shape[3]
        gamma = np.zeros(columns) if fan is None else fan_angles(dataclasses.replace(fan, center=center), columns)
        guide = np.tensordot(weights, summed_views(source, _opposite_views(theta, gamma)), 1)
    tilt = _mirrored(guide, Tilt(0.0, center, level))
    if abs(tilt.angle) > MOST_TILT:
        raise ValueError(f"the axis seems tilted by {np.degrees(tilt.angle):.0f}°, as no detector is: state the tilt")
    return tilt


def _opposite_views(theta: Floats, gamma: Floats) -> Floats:
    """`(theta, x)`: weights that add parallel views to their opposites. Half a turn is continued by a step."""
    order, after, _ = gaps(theta, 2 * np.pi)
    since = (theta - theta[order[(after.argmax() + 1) % len(order)]]) % (2 * np.pi)
    angles, views = np.unique(since.round(9), return_index=True)
    if angles[-1] < np.pi - 2 * np.median(np.diff(angles)):
        raise ValueError(f"a tilt shows only over half a turn or more, got {np.degrees(angles[-1]):.0f}°")
    spare = max(angles[-1] - np.pi - 2 * np.abs(gamma).max(), 0)
    weights, columns = np.zeros((len(theta), len(gamma))), np.arange(len(gamma))
    for angle in (angles[-1] + np.array([[-np.pi], [np.pi]]) + spare * np.linspace(-1, 1, _PAIRS)).ravel() / 2:
        before = np.clip(np.searchsorted(angles, angle + gamma) - 1, 0, len(angles) - 2)
        share = (angle + gamma - angles[before]) / np.diff(angles)[before]
        weights[views[before], columns] += 1 - share
        weights[views[before + 1], columns] += share
    return weights


def _mirrored(image: Floats, start: Tilt) -> Tilt:
    height, width = image.shape
    spline = scipy.ndimage.spline_filter(scipy.ndimage.gaussian_filter(image, _BLUR, mode="nearest"), mode="nearest")
    rows, columns = (grid.ravel() for grid in np.meshgrid(spread(height, _POINTS), spread(width, _POINTS)))
    scale = max(height, width) / 2

    def opposite(unknowns: Floats) -> Floats:
        center, angle = unknowns[0], unknowns[1] / scale
        across = (columns - center) * np.cos(angle) - (rows - start.center_row) * np.sin(angle)
        return np.array([rows + 2 * across * np.sin(angle), columns - 2 * across * np.cos(angle)])

    def at(places: Floats) -> Floats:
        return scipy.ndimage.map_coordinates(spline, places, prefilter=False, mode="nearest")

    def mismatch(unknowns: Floats, inside: Floats) -> Floats:
        # A ball is symmetric about any line through it, and then the tilt stays 0.
        return np.r_[inside * (at(opposite(unknowns)) - own) / image.max(), 1e-3 * unknowns[1]]

    own, found = at(np.array([rows, columns], float)), np.array([start.center, 0.0])
    for _ in range(_ROUNDS):
        places = np.array([[rows, columns], opposite(found)])
        inside = ((places > 2 * _BLUR) & (places < np.array([[height], [width]]) - 1 - 2 * _BLUR)).all(axis=(0, 1))
        found = scipy.optimize.least_squares(mismatch, found, args=(inside,)).x
    return start._replace(angle=float(found[1] / scale), center=float(found[0]))
