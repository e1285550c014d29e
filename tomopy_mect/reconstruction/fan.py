"""Fan beams, rebinned to the parallel beams that TomoPy knows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, as_finite, as_positive, brief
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
            raise ValueError(f"expected one column for center, got {brief(self.center)}")
        if self.source_to_detector < self.source_to_axis:
            raise ValueError(
                f"expected source_to_detector beyond source_to_axis, got {self.source_to_detector:g} "
                f"and {self.source_to_axis:g}"
            )


def fan_angles(geometry: FanBeam, columns: int) -> Floats:
    """γ of each column."""
    offsets = (np.arange(columns) - as_centers(geometry.center, 1, columns)[0]) * geometry.pixel_size
    gamma = (
        offsets / geometry.source_to_detector if geometry.curved else np.arctan(offsets / geometry.source_to_detector)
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
    ordered = theta[order] % (2 * np.pi)
    wanted = wanted % (2 * np.pi)
    before = (np.searchsorted(ordered, wanted, side="right") - 1) % len(theta)
    past = (wanted - ordered[before]) % (2 * np.pi)
    share = past / np.maximum(after[before], 1e-12)
    step = np.median(after[after > 1e-5])
    confidence = np.ones(wanted.shape)
    for start, width in zip(ordered[missing], after[missing], strict=True):
        outside = np.abs((wanted - start - width / 2 + np.pi) % (2 * np.pi) - np.pi) - width / 2
        confidence = np.minimum(confidence, np.clip((outside / step + 1) / _FADE, 0, 1))
    share = np.where(missing[before], share.round(), share)
    return order[[before, (before + 1) % len(theta)]], np.stack([1 - share, share]), confidence


def fan_to_parallel(sino: ArrayLike, theta: ArrayLike, geometry: FanBeam) -> tuple[NDArray[np.float32], Floats, float]:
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
    width, pixel_size = parallel_width(geometry, columns)
    beta = as_theta(theta, views)
    angles = np.arange(views) * np.pi / views
    sine = (np.arange(width) - (width - 1) / 2) * pixel_size / geometry.source_to_axis
    gamma = np.arcsin(np.clip(sine, -1, 1))
    # Each line may be seen from either end.
    ends = _End(beta, angles, gamma, geometry, columns), _End(beta, angles + np.pi, -gamma, geometry, columns)
    total = ends[0].confidence + ends[1].confidence
    fan = fan_angles(geometry, columns)
    if not total[:, np.abs(gamma) < min(-fan[0], fan[-1])].all():
        raise ValueError(
            f"theta leaves some lines unmeasured: this fan needs views over {180 + np.degrees(np.ptp(fan)):.1f}° "
            "without a gap"
        )
    shares = [end.confidence / np.maximum(total, 1e-30) for end in ends]
    parallel = np.empty((bases, views, rows, width), np.float32)
    for basis, row in np.ndindex(bases, rows):
        sinogram = np.ascontiguousarray(stack[basis, :, row], dtype=np.float32)
        parallel[basis, :, row] = ends[0](sinogram) * shares[0] + ends[1](sinogram) * shares[1]
    return parallel, angles, pixel_size


def parallel_width(geometry: FanBeam, columns: int) -> tuple[int, float]:
    """The number and the size of the rebinned columns."""
    pixel_size = geometry.pixel_size * geometry.source_to_axis / geometry.source_to_detector
    radius = geometry.source_to_axis * np.sin(np.abs(fan_angles(geometry, columns)).max()) / pixel_size
    return max(columns, 2 * int(radius) + 1 if radius > 0.55 * columns else 0), pixel_size


class _End:
    """Interpolates parallel rays from the fan rays that run their way: linear in view, then cubic in column."""

    def __init__(self, beta: Floats, angles: Floats, gamma: Floats, geometry: FanBeam, columns: int) -> None:
        view, weights, confidence = view_taps(beta, angles[:, None] + fan_angles(geometry, columns))
        self.rays = (view * columns + np.arange(columns)).astype(np.uint32)
        self.weights = weights.astype(np.float32)
        column = fan_column(geometry, gamma, columns)
        taps = np.floor(column) + np.arange(-1, 3)[:, None]
        d = np.abs(taps - column)
        self.cubic = np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2).astype(np.float32)
        self.taps = np.clip(taps, 0, columns - 1).astype(np.intp)
        seen = np.clip((np.minimum(column, columns - 1 - column) + 0.5) / _FADE, 0, 1)
        self.confidence = (confidence[:, self.taps[1]] * seen).astype(np.float32)

    def __call__(self, sinogram: NDArray[np.float32]) -> Any:
        turned = (sinogram.take(self.rays) * self.weights).sum(axis=0)
        return sum(turned[:, taps] * weights for taps, weights in zip(self.taps, self.cubic, strict=True))
