"""Fan beams, rebinned to the parallel beams that TomoPy knows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from ..physics.checks import Floats, as_finite, as_positive
from .angles import as_sinograms, as_theta, gaps
from .backprojection import as_centers

# Where a line is measured twice, each measurement fades out over this many columns and views from its edge.
_FADE = 8.0


@dataclass(frozen=True)
class FanBeam:
    """A fan-beam geometry, with lengths in cm.

    The ray at fan angle γ, which grows with the column, in view β is the parallel ray θ = β − γ,
    s = source_to_axis · sin γ.
    """

    source_to_axis: float
    source_to_detector: float
    pixel_size: float
    """At the detector."""
    center: float | None = None
    """The column that the axis projects to; the middle one by default."""
    curved: bool = False
    """Whether the detector is an arc around the source."""

    def __post_init__(self) -> None:
        for name in ("source_to_axis", "source_to_detector", "pixel_size"):
            as_positive(getattr(self, name), name)
        if self.center is not None and as_finite(self.center, "center").ndim:
            raise ValueError(f"expected one column for center, got {self.center!r}")
        if self.source_to_detector < self.source_to_axis:
            raise ValueError(
                f"expected source_to_detector beyond source_to_axis, got {self.source_to_detector:g} "
                f"and {self.source_to_axis:g}"
            )


def fan_angles(geometry: FanBeam, columns: int) -> Floats:
    """γ of each column."""
    offsets = (np.arange(columns) - as_centers(geometry.center, 1, columns)[0]) * geometry.pixel_size
    gamma = (
        offsets / geometry.source_to_detector
        if geometry.curved
        else np.arctan(offsets / geometry.source_to_detector)
    )
    if np.abs(gamma).max() > np.radians(70):
        raise ValueError(f"the fan is {np.degrees(np.ptp(gamma)):.0f}° wide: are all of {geometry} in cm?")
    return gamma


def fan_column(geometry: FanBeam, gamma: Floats, columns: int) -> Floats:
    """The fractional column at fan angle γ."""
    offsets = (gamma if geometry.curved else np.tan(gamma)) * geometry.source_to_detector
    return offsets / geometry.pixel_size + as_centers(geometry.center, 1, columns)[0]


def view_taps(theta: Floats, wanted: Floats) -> tuple[NDArray[np.intp], Floats, Floats]:
    """Linear interpolation between views: two indices and weights `(2, ...)`, and a confidence from 0 to 1."""
    order, after, missing = gaps(theta, 2 * np.pi)
    # With few views, half a turn and more is a gap whatever the spacing is.
    missing |= after > 0.5 * np.pi
    ordered, wanted = theta[order] % (2 * np.pi), wanted % (2 * np.pi)
    before = (np.searchsorted(ordered, wanted, side="right") - 1) % len(theta)
    past = (wanted - ordered[before]) % (2 * np.pi)
    share, step = past / np.maximum(after[before], 1e-12), np.median(after[after > 1e-5])
    confidence = np.ones(wanted.shape)
    for start, width in zip(ordered[missing], after[missing], strict=True):
        outside = np.abs((wanted - start - width / 2 + np.pi) % (2 * np.pi) - np.pi) - width / 2
        confidence = np.minimum(confidence, np.clip((outside / step + 1) / _FADE, 0, 1))
    share = np.where(missing[before], share.round(), share)
    return order[[before, (before + 1) % len(theta)]], np.stack([1 - share, share]), confidence


def fan_to_parallel(
    sino: ArrayLike, theta: ArrayLike, geometry: FanBeam
) -> tuple[NDArray[np.float32], Floats, float]:
    """Rebin fan-beam sinograms `(N, theta, y, x)` from a full turn, or from half a turn plus the fan.

    Each row is taken as a fan of its own, which holds for small cone angles. Decompose first: the
    interpolation is right for line integrals, not for counts.

    Returns
    -------
    sino : (N, theta, y, x) ndarray
        With the axis at the middle column. It is wider than the input only for an offset detector.
    theta : ndarray
        As many angles, evenly over half a turn.
    pixel_size : float
        The detector's, as it appears at the axis, in cm.
    """
    stack = as_sinograms(sino)
    bases, views, rows, columns = stack.shape
    matrix, angles, pixel_size = _rebinning(as_theta(theta, views), columns, geometry)
    parallel = np.empty((bases, views, rows, matrix.shape[0] // views), np.float32)
    for basis, row in np.ndindex(bases, rows):
        parallel[basis, :, row] = (matrix @ stack[basis, :, row].astype(np.float32).ravel()).reshape(
            views, -1
        )
    return parallel, angles, pixel_size


def parallel_width(geometry: FanBeam, columns: int) -> tuple[int, float]:
    """The number and the size of the rebinned columns."""
    pixel_size = geometry.pixel_size * geometry.source_to_axis / geometry.source_to_detector
    radius = geometry.source_to_axis * np.sin(np.abs(fan_angles(geometry, columns)).max()) / pixel_size
    return max(columns, 2 * int(radius) + 1 if radius > 0.55 * columns else 0), pixel_size


def _rebinning(theta: Floats, columns: int, geometry: FanBeam) -> tuple[Any, Floats, float]:
    """A sparse matrix from fan to parallel rays: linear between views, and cubic between columns."""
    width, pixel_size = parallel_width(geometry, columns)
    sine = (np.arange(width) - (width - 1) / 2) * pixel_size / geometry.source_to_axis
    gamma, angles = np.arcsin(np.clip(sine, -1, 1)), np.arange(len(theta)) * np.pi / len(theta)
    # Each line may be seen from either end.
    gamma = np.stack([gamma, -gamma])
    column = fan_column(geometry, gamma, columns)
    seen = np.clip((np.minimum(column, columns - 1 - column) + 0.5) / _FADE, 0, 1)
    view, view_weight, confidence = view_taps(theta, angles[:, None, None] + (gamma + [[0], [np.pi]]))
    confidence = confidence * seen
    total = confidence.sum(axis=1, keepdims=True)
    if (
        total[
            :,
            0,
            (seen == 1).any(axis=0)
            & (np.abs(gamma[0]) < np.abs(fan_angles(geometry, columns)[[0, -1]]).min()),
        ]
        == 0
    ).any():
        needed = 180 + np.degrees(np.ptp(fan_angles(geometry, columns)))
        raise ValueError(
            f"theta leaves some lines unmeasured: this fan needs views over {needed:.1f}° without a gap"
        )
    view_weight = (view_weight * confidence / np.maximum(total, 1e-30)).astype(np.float32)

    taps = np.floor(column)[..., None] + np.arange(-1, 3)
    d = np.abs(taps - column[..., None])
    cubic = np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2).astype(np.float32)
    # (theta, x, view tap, end, column tap): 16 entries for each parallel ray.
    weights = view_weight.transpose(1, 3, 0, 2)[..., None] * cubic.swapaxes(0, 1)[:, None]
    index = np.clip(taps, 0, columns - 1).astype(np.int32).swapaxes(0, 1)[:, None]
    index = (view * columns).astype(np.int32).transpose(1, 3, 0, 2)[..., None] + index
    starts = np.arange(0, weights.size + 1, 16, dtype=np.int32 if weights.size < 2**31 else np.int64)
    shape = len(theta) * width, len(theta) * columns
    return scipy.sparse.csr_array((weights.ravel(), index.ravel(), starts), shape=shape), angles, pixel_size
