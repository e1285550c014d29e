"""The tests that `recon` and `fan_to_parallel` run on one row of their sinograms, `(N, theta, x)`."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from .._findings import Finding
from .._sampling import spread
from .angles import is_full_turn, turned
from .backprojection import as_center, check_wedge, full_turn_width
from .center import match_opposites
from .edges import VIEWS, Profile, continuation, guide_weights, measured, sides_that_count
from .geometry import FanBeam, fan_angles, view_taps

# Fewer columns than this show nothing.
_NARROWEST = 16
_SIGMAS = 6
# What is worth a warning: an error of the image's middle, and of the centre in columns.
_LEAST_ERROR = 0.01
_LEAST_MISS = 0.7
# And of a cone, in slices that are mixed: if its half angle is over the second, and if not.
_LEAST_SMEAR, _WIDE_CONE, _LEAST_NARROW_SMEAR = 3.0, np.radians(2.5), 8.0
# A scan was meant as an offset one if its long side is this many times its short one, and it turned further than this.
_OFFSET = 1.3
_BEYOND_HALF = np.radians(200)
# Opposite rays are compared in so many views, at so many columns.
_PAIRED_VIEWS, _PAIRED_COLUMNS = 32, 96
# The other sense of turning must leave at most this share of their squared difference.
_BETTER = 0.9


def inspect_parallel(
    row: NDArray[Any], theta: Floats, center: float, *, padded: bool, side: int | None
) -> list[Finding]:
    """`side` is the image's, unless the user chose it. An offset detector short of a turn is an error."""
    if (wedge := check_wedge(theta)) or row.shape[2] < _NARROWEST:
        return wedge
    views = spread(len(theta), VIEWS)
    if (sinogram := _guide(row[:, views])) is None:
        return []
    profile = Profile.of(sinogram)
    _refuse_short_offset(profile, theta, center)
    if not profile.open_edges.any():
        return list(_check_center_of_mass(sinogram, profile, theta[views], center))
    counted = sides_that_count(theta, center, row.shape[2])
    found = [] if padded else list(check_width(sinogram, center, counted))
    width = full_turn_width(center, row.shape[2])
    if side is not None and side < width and not counted.all():
        size = f"The image is {side} pixels wide, but the object may fill {width}, so its rim is cut off."
        remedy = f"Pass num_gridx={width} and num_gridy={width} (--width {width})."
        found.append(
            Finding("crop", size, "Over a full turn, an offset detector sees more than its own width.", remedy)
        )
    return found


def inspect_fan(row: NDArray[Any], theta: Floats, geometry: FanBeam) -> list[Finding]:
    """An offset detector short of a turn is an error."""
    if row.shape[2] < _NARROWEST or (sinogram := _guide(row)) is None:
        return []
    center = as_center(geometry.center, row.shape[2])
    _refuse_short_offset(Profile.of(sinogram[spread(len(theta), VIEWS)]), theta, center)
    return list(check_opposites(sinogram, theta, dataclasses.replace(geometry, center=center), center))


def check_cone_angle(geometry: FanBeam, rows: int, columns: int) -> list[Finding]:
    """Whether rows that are taken as fans mix slices."""
    angle = np.arctan((rows - 1) / 2 * geometry.pixel_size / geometry.source_to_detector)
    smear = (rows - 1) * np.sin(np.abs(fan_angles(geometry, columns)).max()) / 2
    if smear < (_LEAST_SMEAR if angle > _WIDE_CONE else _LEAST_NARROW_SMEAR):
        return []
    size = f"The rows span ±{np.degrees(angle):.1f}°, "
    size += f"so in the outer ones a point halfway to the rim is smeared over {smear:.0f} slices."
    remedy = "Reconstruct with recon(geometry=ConeBeam(...)), or --cone."
    return [Finding("cone", size, "Each row is taken as a fan of its own.", remedy)]


def _guide(row: NDArray[Any]) -> Floats | None:
    if not np.isfinite(row.sum(dtype=np.float64)):
        return None
    sinogram = np.einsum("n,ntx->tx", guide_weights(row), row)
    return sinogram if sinogram.max() > 0 else None


def _refuse_short_offset(profile: Profile, theta: Floats, center: float) -> None:
    reaches = np.array([center, len(profile.values) - 1 - center]) + 0.5
    offset = reaches.max() > _OFFSET * reaches.min()
    if not offset or not profile.open_edges[reaches.argmin()] or profile.air_level() is not None:
        return
    if (span := turned(theta)) > _BEYOND_HALF and not is_full_turn(theta):
        raise ValueError(
            f"the object reaches beyond the short side of an offset detector, which needs a full turn, but theta "
            f"covers {np.degrees(span):.0f}°: {1 - span / (2 * np.pi):.0%} of the outer lines are unmeasured. Scan "
            "the whole turn, or take half of it and pass pad=True for the part that the detector always sees."
        )


def check_width(sinogram: Floats, center: float, counted: NDArray[np.bool_]) -> Iterator[Finding]:
    """Of an object that is wider than the detector, on the sides that are `counted`."""
    profile = Profile.of(sinogram)
    if not (profile.open_edges & counted).any():
        return
    columns = sinogram.shape[1]
    level = profile.air_level()
    own = measured(sinogram) if level is None else slice(0, columns)
    # What the ramp filter, −1 / (2π² s²) far out, would take from the middle if the views went on.
    lost = radius = 0.0
    for step, reach in np.array([(-1, center - own.start), (1, own.stop - 1 - center)])[counted]:
        side = sinogram[:, own][:, :: int(step)]
        beyond = (side[:, -1:] * continuation(side, max(reach, 1), 4 * columns)).mean(axis=0)
        beyond = beyond if level is None else np.full(4 * columns, level)
        lost += beyond @ (reach + np.arange(1, len(beyond) + 1)) ** -2.0 / np.pi / counted.sum()
        whole = np.append(side.mean(axis=0)[-int(reach) - 1 :], beyond) - (level or 0)
        radius += whole.sum() / (profile.values.max() - (level or 0)) * 4 / np.pi / counted.sum()
    error = lost * 2 * radius / (profile.values.max() - (level or 0))
    if error < _LEAST_ERROR:
        return
    edge = profile.values[[0, -1]][counted].max() / profile.values.max()
    size = f"The detector's edge reads {edge:.0%} of the thickest ray, "
    size += f"so the middle of the image is about {error:.0%} too high, and its rim more."
    if level is None:
        remedy = "Pass pad=True (--pad), which mostly leaves under a tenth of that, or the object's diameter."
        yield Finding("width", size, "The object is wider than the detector, and its views are truncated.", remedy)
    else:
        cause = "The margins are level, as air is under a beam that was weaker than in the flat."
        yield Finding("air", size, cause, "Decompose with air_margin (--air-margin).")


def _check_center_of_mass(sinogram: Floats, profile: Profile, theta: Floats, center: float) -> Iterator[Finding]:
    """The centre of mass of each view circles the axis."""
    columns = np.arange(sinogram.shape[1])
    own = sinogram - profile.values[[0, -1]].mean()
    mass = own.sum(axis=1)
    if len(theta) < 2 * _SIGMAS or mass.min() < max(mass.mean() / 2, _SIGMAS * profile.noise * len(columns) / 2):
        return
    orbit = np.column_stack([np.ones_like(theta), np.cos(theta), np.sin(theta)])
    centroid = own @ columns / mass
    inverse = np.linalg.pinv(orbit.T @ orbit)
    fit = inverse @ (centroid @ orbit)
    lever = columns - centroid.mean()
    # The scatter about the orbit, and the noise that all views share, in each column and in the edges' level.
    shared = profile.noise * np.hypot(np.linalg.norm(lever), lever.sum()) / mass.mean()
    error = np.hypot((centroid - orbit @ fit).std() * np.sqrt(inverse[0, 0]), shared)
    if abs(fit[0] - center) > _LEAST_MISS + _SIGMAS * error:
        yield _wrong_center(center, float(fit[0]))


def _wrong_center(given: float, found: float) -> Finding:
    return Finding(
        "center",
        f"The axis is at column {found:.1f} and not {given:.1f}, "
        f"which smears each point over {2 * abs(found - given):.1f} pixels.",
        "The centre that was given, or the middle column, is not that of this scan.",
        "Pass what find_center gives (--center auto).",
    )


def check_opposites(sinogram: Floats, theta: Floats, geometry: FanBeam | None, center: float) -> Iterator[Finding]:
    """Each line that was seen from both ends must read the same."""
    direct, opposite, reverse = _opposites(sinogram, theta, geometry, center)
    if direct.size < _PAIRED_COLUMNS:
        return
    given, other = (direct - opposite) ** 2, (direct - reverse) ** 2
    both = np.isfinite(given + other)
    gain = (given - other)[both]
    turns_back = gain.sum() > _SIGMAS * np.linalg.norm(gain) and other[both].sum() < _BETTER * given[both].sum()
    # A wrong centre moves one against the other, so their difference follows their slope.
    skew = np.nansum(direct[:, 1:] * opposite[:, :-1] - direct[:, :-1] * opposite[:, 1:], axis=1)
    curvature = np.nansum(np.diff(direct) * np.diff(opposite))
    stride = max(1, sinogram.shape[1] // _PAIRED_COLUMNS)
    shifted = abs(skew.sum()) * stride > 2 * _LEAST_MISS * curvature and abs(skew.sum()) > np.linalg.norm(skew) * 2
    if shifted and abs((found := match_opposites(sinogram, theta, geometry)) - center) > _LEAST_MISS:
        moved = None if geometry is None else dataclasses.replace(geometry, center=found)
        direct, opposite, _ = _opposites(sinogram, theta, moved, found)
        left = np.nanmean((direct - opposite) ** 2) if direct.size else np.inf
        if left < _BETTER * np.nanmean(given) and not (turns_back and np.nanmean(other) < left):
            yield _wrong_center(center, found)
            return
    if turns_back and geometry is not None:
        gamma = np.abs(fan_angles(geometry, sinogram.shape[1])).max() / 2
        smear = 2 * geometry.source_to_axis * np.sin(gamma) * gamma
        ratio = np.sqrt(given[both].sum() / max(other[both].sum(), 1e-4 * gain.sum()))
        yield Finding(
            "turning",
            f"Opposite rays agree {ratio:.3g} times better with theta negated. "
            f"As it is, a point halfway to the rim is smeared over {smear:.2g} cm.",
            "The stage turned the other way, or the detector is mirrored.",
            "Negate theta (--reverse).",
        )


def _opposites(sinogram: Floats, theta: Floats, geometry: FanBeam | None, center: float) -> list[Floats]:
    """Some rays, their opposites, and those if the stage turned the other way. NaN where there is none."""
    width = sinogram.shape[1]
    columns = np.arange(0, width, max(1, width // _PAIRED_COLUMNS))
    columns = columns[np.abs(columns - center) < min(center, width - 1 - center)]
    views = spread(len(theta), _PAIRED_VIEWS)
    gamma = 0 * columns if geometry is None else fan_angles(geometry, width)[columns]
    taps, weights, confidence = view_taps(
        theta, theta[views, None] + np.pi + np.multiply.outer([-2, 2], gamma)[:, None]
    )
    # The nearest view: interpolation would smooth the noise, and more for one sense than for the other.
    nearest = np.where(weights[0] > weights[1], *taps)
    left, share = np.divmod(2 * center - columns, 1)
    left = left.astype(np.intp)
    opposite = (1 - share) * sinogram[nearest, left] + share * sinogram[nearest, left + 1]
    direct = sinogram[views[:, None], columns]
    seen = confidence > 0
    return [direct[: len(views) if seen[0].any() else 0], *np.where(seen, opposite, np.nan)]
