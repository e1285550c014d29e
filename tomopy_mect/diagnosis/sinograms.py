"""The tests of one row of sinograms, `(N, theta, 1, x)`, whatever its geometry."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from .._checks import Floats
from .._findings import Finding
from ..reconstruction import FanBeam
from ..reconstruction.angles import is_full_turn
from ..reconstruction.edges import MEDIAN_SIZE, Profile, guide_weights
from ..reconstruction.fan import inspect_rebinned
from ..reconstruction.inspection import check_opposites, check_width, inspect_parallel

# A view's total is held against the median of so many around it, and is wrong from this share and this many σ on.
_NEIGHBOURS = 9
_LEAST_CHANGE = 0.03
_SIGMAS = 8


def inspect_row(row: NDArray[Any], theta: Floats, fan: FanBeam | None, center: float, *, padded: bool) -> list[Finding]:
    """The quick tests of `fan_to_parallel` and `recon`."""
    if fan is None:
        return inspect_parallel(row[:, :, 0], theta, center, padded=padded, side=None)
    return inspect_rebinned(row, theta, fan, padded=padded)


def diagnose_row(
    row: NDArray[Any], theta: Floats | None, geometry: FanBeam | float | None, center: float
) -> list[Finding]:
    """All tests that this much knowledge of the geometry allows. What `recon` would refuse is a finding too."""
    sinogram = np.tensordot(guide_weights(row[:, :, 0]), row[:, :, 0], 1)
    if sinogram.shape[1] < 2 * _NEIGHBOURS or len(sinogram) < 2 * _NEIGHBOURS or sinogram.max() <= 0:
        return []
    profile = Profile.of(sinogram)
    found = list(_check_views(sinogram))
    if theta is None:
        return found
    if geometry is None:
        # One open edge over a full turn may be an offset detector's.
        offset = is_full_turn(theta) and not profile.open_edges.all()
        return found if offset else [*found, *check_width(sinogram, center, np.array([True, True]))]
    fan = geometry if isinstance(geometry, FanBeam) else None
    try:
        found += inspect_row(row, theta, fan, center, padded=False)
    except ValueError as error:
        cause, _, remedy = str(error).partition(". ")
        remedy = remedy or "Check the angles and the geometry."
        return [*found, Finding("wedge", "The scan cannot be reconstructed:", f"{cause}.", remedy)]
    if fan is None and not found:
        found += check_opposites(sinogram, theta, None, center)
        found += () if profile.open_edges.any() else _check_totals(sinogram)
    return found


def _spread(values: Floats) -> float:
    """The σ of a sequence about its smooth course."""
    return float(np.median(np.abs(np.diff(values, 2))) / MEDIAN_SIZE / np.sqrt(6))


def _check_views(sinogram: Floats) -> Iterator[Finding]:
    """Single views that stand out of their neighbours."""
    totals = sinogram.sum(axis=1)
    usual = scipy.ndimage.median_filter(totals, _NEIGHBOURS, mode="mirror")
    # A small object that is sampled at points has a total that jumps by itself, but never by as much as one ray.
    least = _LEAST_CHANGE * np.abs(usual).mean() + _SIGMAS * _spread(totals) + sinogram.max(axis=1).mean()
    least = least + np.abs(scipy.ndimage.median_filter(np.gradient(totals), _NEIGHBOURS, mode="mirror")) * _NEIGHBOURS
    if (odd := np.flatnonzero(np.abs(totals - usual) > least)).size:
        worst = odd[np.abs(totals - usual)[odd].argmax()]
        yield Finding(
            "views",
            f"{odd.size} of {len(totals)} views stand out: view {worst} has {totals[worst] / usual[worst]:.2f} times "
            "the attenuation of its neighbours, and streaks the image.",
            "The beam flickered or was lost, or the frame is no projection.",
            "Pass air_margin=COLUMNS (--air-margin), or leave those views out.",
        )


def _check_totals(sinogram: Floats) -> Iterator[Finding]:
    """Every parallel view of a whole object has the same total."""
    totals = sinogram.sum(axis=1)
    smooth = scipy.ndimage.uniform_filter1d(totals, len(totals) // 6, mode="nearest")
    change = np.ptp(smooth)
    if change > _LEAST_CHANGE * smooth.mean() + _SIGMAS / 2 * _spread(totals) + sinogram.max(axis=1).mean() / 2:
        yield Finding(
            "totals",
            f"The views' total attenuation changes by {change / smooth.mean():.0%} over the scan, and parts of the "
            "image are off by as much.",
            "The beam drifted, the object moved or changed, or the beam is a fan.",
            "Pass air_margin=COLUMNS (--air-margin), or the fan's geometry.",
        )
