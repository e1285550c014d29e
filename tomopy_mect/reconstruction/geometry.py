"""Fan and cone beams, and interpolation between their views."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats, as_finite, as_positive, brief
from .angles import gaps_of_turn
from .backprojection import as_center

# Where a line is measured twice, each measurement fades out over this many columns and views from its edge.
FADE = 8.0
# More is likelier to be degrees.
MOST_TILT = np.radians(10)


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


@dataclass(frozen=True)
class ConeBeam:
    """A cone-beam geometry, with lengths in cm. In the plane z = 0 it is the `FanBeam` of the same numbers.

    In view β the source is at source_to_axis · (sin β, −cos β, 0). Columns run along (cos β, sin β, 0), and rows
    along z.
    """

    source_to_axis: float
    source_to_detector: float
    pixel_size: float
    """At the detector, along both its sides."""
    center: float | None = None
    """The column that the axis projects to, in `center_row`; the middle one by default."""
    center_row: float | None = None
    """The row that the plane z = 0 meets; the middle one by default."""
    curved: bool = False
    """Whether the detector is a cylinder around the source."""
    tilt: float = 0.0
    """In radians, the detector's turn in its plane: the axis moves by tan(tilt) columns with each row."""

    def __post_init__(self) -> None:
        if self.fan and self.center_row is not None and as_finite(self.center_row, "center_row").ndim:
            raise ValueError(f"expected one row for center_row, got {brief(self.center_row)}")
        as_tilt(self.tilt)

    @property
    def fan(self) -> FanBeam:
        """That of the plane z = 0."""
        return FanBeam(self.source_to_axis, self.source_to_detector, self.pixel_size, self.center, self.curved)

    @property
    def voxel_size(self) -> float:
        """In cm."""
        return self.pixel_size * self.source_to_axis / self.source_to_detector


Geometry: TypeAlias = FanBeam | ConeBeam | float


def as_tilt(tilt: Any) -> float:
    if as_finite(tilt, "tilt").ndim or abs(tilt) > MOST_TILT:
        raise ValueError(f"expected a tilt in radians, of at most {np.degrees(MOST_TILT):.0f}°, got {brief(tilt)}")
    return float(tilt)


def as_cone(fan: FanBeam | None, cone: bool, center_row: float | None) -> ConeBeam | None:
    """From the options that make a fan a cone."""
    if cone and fan is None:
        raise ValueError("a cone needs its distances from the source: pass --fan-mm (fan=)")
    if center_row is not None and not cone:
        raise ValueError("center_row describes a cone beam: pass --cone (cone=True) too")
    return ConeBeam(**vars(fan), center_row=center_row) if cone else None


def plane_row(geometry: Geometry | None, rows: int) -> float:
    """The row of the plane z = 0. It may lie beyond the detector."""
    row = geometry.center_row if isinstance(geometry, ConeBeam) else None
    return (rows - 1) / 2 if row is None else float(row)


def rows_around(geometry: Geometry | None, rows: int, count: int) -> slice:
    """Up to `count` rows, as near to the plane z = 0 as the detector has them."""
    start = int(np.clip(np.floor(plane_row(geometry, rows) + 1 - count / 2), 0, max(rows - count, 0)))
    return slice(start, min(start + count, rows))


def in_plane(geometry: Any) -> Any:
    """A cone's fan, and any other geometry as it is."""
    return geometry.fan if isinstance(geometry, ConeBeam) else geometry


def cone_rays(cone: ConeBeam, rows: int, columns: int) -> tuple[Floats, Floats]:
    """`(rows, columns)`: each pixel's fan angle γ, and its ray's rise along z for each cm that it runs in the plane."""
    down = (np.arange(rows)[:, None] - plane_row(cone, rows)) * cone.pixel_size / cone.source_to_detector
    across = (np.arange(columns) - as_center(cone.center, columns)) * cone.pixel_size / cone.source_to_detector
    cos, sin = np.cos(cone.tilt), np.sin(cone.tilt)
    u, v = across * cos - down * sin, down * cos + across * sin
    return (u, v) if cone.curved else (np.arctan(u), v / np.hypot(1, u))


def slant(geometry: FanBeam | ConeBeam, pixels: tuple[int, ...]) -> Floats:
    """How many times longer each pixel's path through a flat slab is than the central ray's."""
    if isinstance(geometry, FanBeam) or len(pixels) < 2:
        return 1 / np.cos(fan_angles(in_plane(geometry), pixels[-1]))
    gamma, rise = cone_rays(geometry, *pixels)
    return np.hypot(1, rise) / np.cos(gamma)


def fan_angles(geometry: FanBeam, columns: int) -> Floats:
    """γ of each column."""
    offsets = (np.arange(columns) - as_center(geometry.center, columns)) * geometry.pixel_size
    gamma = (
        offsets / geometry.source_to_detector if geometry.curved else np.arctan(offsets / geometry.source_to_detector)
    )
    if np.abs(gamma).max() > np.radians(70):
        raise ValueError(f"the fan is {np.degrees(np.ptp(gamma)):.0f}° wide: are all of {geometry} in cm?")
    return gamma


def fan_column(geometry: FanBeam, gamma: Floats, columns: int) -> Floats:
    """The fractional column at fan angle γ."""
    offsets = (gamma if geometry.curved else np.tan(gamma)) * geometry.source_to_detector
    return offsets / geometry.pixel_size + as_center(geometry.center, columns)


def view_taps(theta: Floats, wanted: Floats) -> tuple[NDArray[np.intp], Floats, Floats]:
    """Linear interpolation between views: two indices and weights `(2, ...)`, and a confidence from 0 to 1."""
    order, after, missing = gaps_of_turn(theta)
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


def refuse_unmeasured(theta: Floats, gamma: Floats) -> None:
    """Every line that both sides of the detector could see must be in some view."""
    angles = np.linspace(0, np.pi, 360)[:, None]
    both = min(-gamma[0], gamma[-1]) * np.linspace(-0.99, 0.99, 9)
    if not (view_taps(theta, angles + both)[2] + view_taps(theta, angles + np.pi - both)[2]).all():
        raise ValueError(unmeasured(gamma))


def unmeasured(gamma: Floats) -> str:
    span = 180 + np.degrees(np.ptp(gamma))
    return f"theta leaves some lines unmeasured: this fan needs views over {span:.1f}° without a gap"


def stated_geometry(lengths: Mapping[str, Any], columns: int) -> FanBeam | float | None:
    """From a scan's pixel size and distances: a fan, or the pixel size at the axis if that is as good as parallel."""
    size, near, far = (lengths[name] for name in ("pixel_size", "source_to_axis", "source_to_detector"))
    if not (size and near and far):
        return size
    # The columns by which the fan moves a point at the rim.
    smear = columns / 2 * columns * size / 2 / far
    return FanBeam(near, far, size) if smear > 1 else size * near / far
