"""A fan beam's geometry, and interpolation between its views."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats, as_finite, as_positive, brief
from .angles import gaps
from .backprojection import as_centers

# Where a line is measured twice, each measurement fades out over this many columns and views from its edge.
FADE = 8.0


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
        confidence = np.minimum(confidence, np.clip((outside / step + 1) / FADE, 0, 1))
    share = np.where(missing[before], share.round(), share)
    return order[[before, (before + 1) % len(theta)]], np.stack([1 - share, share]), confidence


def stated_geometry(lengths: Mapping[str, Any], columns: int) -> FanBeam | float | None:
    """From a scan's pixel size and distances: a fan, or the pixel size at the axis if that is as good as parallel."""
    size, near, far = (lengths[name] for name in ("pixel_size", "source_to_axis", "source_to_detector"))
    if not (size and near and far):
        return size
    # The columns by which the fan moves a point at the rim.
    smear = columns / 2 * columns * size / 2 / far
    return FanBeam(near, far, size) if smear > 1 else size * near / far
