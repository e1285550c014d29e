"""Find the detector column of the rotation axis."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._checks import Floats
from .angles import as_sinograms, as_theta, is_full_turn
from .edges import Profile
from .geometry import ConeBeam, FanBeam, fan_angles, in_plane, rows_around, view_taps
from .noise import quiet_combination
from .tomopy_bridge import import_tomopy

# What the edges read is averaged over so many views.
_SMOOTHED_VIEWS = 9


def find_center(
    sino: ArrayLike, theta: ArrayLike, geometry: FanBeam | ConeBeam | None = None, *, sinogram_order: bool = False
) -> float:
    """The column of the axis, from the quiet combination of the middle rows of `sino` `(N, theta, y, x)`.

    For a full turn or a fan, it is where each ray best matches its opposite. For half a turn, it follows
    from the object's centre of mass; if the object leaves the field, `tomopy.find_center_vo` finds it.
    With `sinogram_order`, `sino` is `(N, y, theta, x)`.

    Returns
    -------
    float
        The column, counted from the centre of the first.

    Examples
    --------
    >>> theta = np.radians(np.arange(180))
    >>> chords = 2 * np.sqrt(np.maximum(2.0**2 - (0.1 * np.arange(-32, 33)) ** 2, 0))  # of a disc of radius 2 cm
    >>> sino = np.broadcast_to(chords, (1, 180, 1, 65))
    >>> round(mect.find_center(sino[..., 4:], theta), 1)
    28.0
    """
    stack = as_sinograms(sino, sinogram_order)
    angles = as_theta(theta, stack.shape[1])
    middle, fan = rows_around(geometry, stack.shape[2], 5), in_plane(geometry)
    sinogram = quiet_combination(stack[:, :, middle].mean(axis=2)).astype(np.float64)
    if not np.ptp(sinogram):
        raise ValueError("the middle rows of sino are blank: there is no object to find the centre from")
    if fan is not None or is_full_turn(angles):
        return match_opposites(sinogram, angles, fan)
    # A beam that differs from the flat adds a level to each view, which would draw the centre to the middle column.
    if sinogram.shape[1] > 2 * _SMOOTHED_VIEWS and Profile.of(sinogram).air_level() is not None:
        margin = max(2, sinogram.shape[1] // 40)
        level = (sinogram[:, :margin] + sinogram[:, -margin:]).mean(axis=1) / 2
        sinogram -= scipy.ndimage.uniform_filter1d(level, _SMOOTHED_VIEWS, mode="nearest")[:, None]
    edges = scipy.ndimage.uniform_filter1d(sinogram[:, [0, -1]], _SMOOTHED_VIEWS, axis=0)
    if np.abs(edges).max() > 0.05 * np.quantile(sinogram, 0.99):
        tomopy = import_tomopy("the centre of an object wider than the detector, over half a turn,")
        return float(tomopy.find_center_vo(sinogram[np.argsort(angles), None].astype(np.float32)))
    centroid = sinogram @ np.arange(sinogram.shape[1]) / sinogram.sum(axis=1)
    orbit = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return float(np.linalg.lstsq(orbit, centroid, rcond=None)[0][0])


def match_opposites(sinogram: Floats, theta: Floats, geometry: FanBeam | None) -> float:
    columns = np.arange(sinogram.shape[1])
    views = np.arange(0, len(theta), max(1, len(theta) // 180))
    # Interpolation smooths noise, and so would favour half columns, unless the noise is smooth already.
    smooth = scipy.ndimage.gaussian_filter1d(sinogram, 1.5, axis=1, mode="nearest")

    def mismatch(center: float, stride: int = 1) -> float:
        own = columns[np.abs(columns - center) <= min(center, columns[-1] - center)][::stride]
        gamma = (
            0 * own if geometry is None else fan_angles(dataclasses.replace(geometry, center=center), len(columns))[own]
        )
        view, weight, confidence = view_taps(theta, theta[views, None] + np.pi - 2 * gamma)
        mirrored = np.broadcast_to(2 * center - own, view.shape)
        opposite = (weight * scipy.ndimage.map_coordinates(smooth, [view, mirrored], order=1, mode="nearest")).sum(0)
        direct = smooth[views[:, None], own]
        if not confidence.any():
            return np.inf
        # Against the contrast that is there, or air would match air anywhere.
        contrast = np.average((direct - np.average(direct, weights=confidence)) ** 2, weights=confidence)
        return float(np.average((direct - opposite) ** 2, weights=confidence) + floor) / (contrast + floor)

    floor = 1e-3 * smooth.var()
    stride = max(1, len(columns) // 128)
    candidates = np.arange(0.04 * columns[-1], 0.96 * columns[-1], stride)
    scores = [mismatch(center, stride) for center in candidates]
    if not np.isfinite(scores).any():
        raise ValueError("no ray has its opposite in theta: a fan needs more than half a turn")
    best = candidates[np.argmin(scores)]
    bounds = max(best - stride, 0), min(best + stride, columns[-1])
    return float(scipy.optimize.minimize_scalar(mismatch, bounds=bounds, method="bounded", options={"xatol": 0.01}).x)
