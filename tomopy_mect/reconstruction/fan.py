"""Fan beams, rebinned to the parallel beams that TomoPy knows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, as_positive
from .._findings import Finding, warn
from .._sampling import cubic_taps
from .angles import as_sinograms, as_theta
from .backprojection import as_centers, field_width
from .geometry import FADE, ConeBeam, FanBeam, fan_angles, fan_column, in_plane, unmeasured, view_taps
from .inspection import check_cone_angle, inspect_fan, inspect_parallel


def fan_to_parallel(sino: ArrayLike, theta: ArrayLike, geometry: FanBeam) -> tuple[NDArray[np.float32], Floats, float]:
    """Rebin fan-beam sinograms `(N, theta, y, x)` from a full turn, or from half a turn plus the fan.

    Each row is taken as a fan of its own. A cone angle that matters gets a warning: pass `recon` a `ConeBeam`.
    Decompose first: the interpolation is right for line integrals, not for counts. Opposite rays of the middle row are
    compared first, and a wrong centre, or a stage that turned the other way, gets a warning.

    Returns
    -------
    sino : (N, theta, y, x) ndarray
        With the axis at the middle column. It is wider than the input only for an offset detector.
        Columns that the fan does not reach repeat the last one that it does.
    theta : ndarray
        As many angles, evenly over half a turn.
    pixel_size : float
        The detector's, as it appears at the axis, in cm.
    """
    if isinstance(geometry, ConeBeam):
        raise ValueError("a ConeBeam cannot be rebinned: pass it to recon as its geometry")
    stack = as_sinograms(sino)
    beta = as_theta(theta, stack.shape[1])
    rebinned = rebin(stack, beta, geometry)
    warn(inspect_fan(stack[:, :, stack.shape[2] // 2], beta, geometry))
    warn(check_cone_angle(geometry, *stack.shape[2:]))
    return rebinned


def rebin(stack: NDArray[Any], beta: Floats, geometry: FanBeam) -> tuple[NDArray[np.float32], Floats, float]:
    """`fan_to_parallel` without its tests."""
    bases, views, rows, columns = stack.shape
    width, pixel_size = parallel_width(geometry, columns)
    angles = np.arange(views) * np.pi / views
    sine = (np.arange(width) - (width - 1) / 2) * pixel_size / geometry.source_to_axis
    gamma = np.arcsin(np.clip(sine, -1, 1))
    # Each line may be seen from either end.
    ends = _End(beta, angles, gamma, geometry, columns), _End(beta, angles + np.pi, -gamma, geometry, columns)
    total = ends[0].confidence + ends[1].confidence
    fan = fan_angles(geometry, columns)
    if not total[:, np.abs(gamma) < min(-fan[0], fan[-1])].all():
        raise ValueError(unmeasured(fan))
    shares = [end.confidence / np.maximum(total, 1e-30) for end in ends]
    # Zeros there would hide from `recon` that an object is wider than the fan.
    seen = total > 0
    first, last = seen.argmax(axis=1), width - 1 - seen[:, ::-1].argmax(axis=1)
    view, column = np.nonzero(~seen)
    nearest = np.clip(column, first[view], last[view])
    parallel = np.empty((bases, views, rows, width), np.float32)
    for basis, row in np.ndindex(bases, rows):
        sinogram = np.ascontiguousarray(stack[basis, :, row], dtype=np.float32)
        rays = ends[0](sinogram) * shares[0] + ends[1](sinogram) * shares[1]
        rays[view, column] = rays[view, nearest]
        parallel[basis, :, row] = rays
    return parallel, angles, pixel_size


def as_parallel(
    stack: NDArray[Any], theta: Floats, center: float, fan: FanBeam | None
) -> tuple[NDArray[Any], Floats, float]:
    """Parallel sinograms with their angles and centre: as they are, or rebinned about their middle column."""
    if fan is None:
        return stack, theta, center
    parallel, angles, _ = rebin(stack, theta, fan)
    return parallel, angles, (parallel.shape[3] - 1) / 2


def inspect_rebinned(row: NDArray[Any], theta: Floats, fan: FanBeam, *, padded: bool) -> list[Finding]:
    """The quick tests of `fan_to_parallel` and then of `recon`, on `(N, theta, 1, x)`."""
    found = inspect_fan(row[:, :, 0], theta, fan)
    parallel, angles, _ = rebin(row, theta, fan)
    after = inspect_parallel(parallel[:, :, 0], angles, (parallel.shape[3] - 1) / 2, padded=padded, side=None)
    # The rebinned rays have a centre of their own, which is not the one that the user gave.
    return found + [finding for finding in after if finding.name != "center"]


def parallel_width(geometry: FanBeam, columns: int) -> tuple[int, float]:
    """The number and the size of the rebinned columns."""
    pixel_size = geometry.pixel_size * geometry.source_to_axis / geometry.source_to_detector
    radius = geometry.source_to_axis * np.sin(np.abs(fan_angles(geometry, columns)).max()) / pixel_size
    return field_width(radius, columns), pixel_size


def image_grid(
    geometry: FanBeam | ConeBeam | None, pixel_size: float | None, center: ArrayLike | None, rows: int, columns: int
) -> tuple[Floats, int, float]:
    """From `recon`'s arguments: each row's centre, and the number and the size of the images' pixels."""
    if geometry is None and pixel_size is not None:
        return as_centers(center, rows, columns), columns, as_positive(pixel_size, "pixel_size")
    if isinstance(geometry, FanBeam | ConeBeam) and pixel_size is None and center is None:
        return as_centers(geometry.center, rows, columns), *parallel_width(in_plane(geometry), columns)
    raise ValueError("expected either pixel_size and perhaps center, or a FanBeam or ConeBeam as the geometry")


class _End:
    """Interpolates parallel rays from the fan rays that run their way: linear in view, then cubic in column."""

    def __init__(self, beta: Floats, angles: Floats, gamma: Floats, geometry: FanBeam, columns: int) -> None:
        view, weights, confidence = view_taps(beta, angles[:, None] + fan_angles(geometry, columns))
        self.rays = (view * columns + np.arange(columns)).astype(np.uint32)
        self.weights = weights.astype(np.float32)
        column = fan_column(geometry, gamma, columns)
        self.taps = cubic_taps(column, columns)
        below, _ = self.taps[1]
        seen = np.clip((np.minimum(column, columns - 1 - column) + 0.5) / FADE, 0, 1)
        self.confidence = (confidence[:, below] * seen).astype(np.float32)

    def __call__(self, sinogram: NDArray[np.float32]) -> Any:
        turned = (sinogram.take(self.rays) * self.weights).sum(axis=0)
        return sum(turned[:, taps] * weights for taps, weights in self.taps)
