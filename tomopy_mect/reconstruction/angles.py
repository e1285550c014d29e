"""Projection angles: checking them, and the share of the turn that each stands for."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Floats, as_finite, as_real

# In radians: angles that differ by less are the same but for an encoder's jitter.
SAME_ANGLE = 2e-5
# Columns over which a ray's weight passes to its opposite, at the short edge of an off-centre detector.
_BLEND = 32.0
# A gap is a missing wedge if it is wider than this, and than so many of the usual steps.
_WIDEST_GAP = np.radians(10)
_GAP_STEPS = 4
# A detector whose sides differ by no more columns than this counts as centred.
_UNEVEN = 4


def looks_like_degrees(theta: Floats) -> bool:
    return bool(np.abs(theta).max(initial=0) > 4.1 * np.pi)


def within_a_turn(theta: Floats) -> Floats:
    """For angles whose file states their unit: beyond two turns they are just that, and no degrees."""
    return theta % (2 * np.pi) if looks_like_degrees(theta) else theta


def refuse_degrees(theta: Floats) -> None:
    if looks_like_degrees(theta):
        raise ValueError(
            f"theta runs from {theta.min():g} to {theta.max():g}, which looks like degrees: pass "
            "np.radians(theta). If it is radians over many turns, pass theta % (2 * np.pi)."
        )


def as_theta(theta: ArrayLike, count: int) -> Floats:
    angles = as_finite(theta, "theta") if theta is not None else np.empty(0)
    if angles.shape != (count,):
        raise ValueError(f"expected {count} angles in theta, one for each projection, got {np.size(angles)}")
    refuse_degrees(angles)
    if count < 2 or np.ptp(angles) == 0:
        raise ValueError(f"expected at least two different angles in theta, got {angles[:3].tolist()}")
    return angles


def as_sinograms(sino: ArrayLike, sinogram_order: bool = False) -> NDArray[Any]:
    stack = as_real(sino, "sino")
    if stack.ndim != 4 or not stack.size:
        raise ValueError(
            f"expected sino of shape (N, theta, y, x), got {stack.shape}. "
            "One stack is sino[None], and one row is sino[:, :, None]."
        )
    return stack.swapaxes(1, 2) if sinogram_order else stack


def gaps(theta: Floats, period: float) -> tuple[NDArray[np.intp], Floats, NDArray[np.bool_]]:
    """The order of the angles around a circle, the gap after each, and which gaps are a missing wedge."""
    order = np.argsort(theta % period, kind="stable")
    ordered = theta[order] % period
    after = np.diff(ordered, append=ordered[0] + period)
    distinct = after[after > 1e-5]
    usual = np.sort(distinct)[3 * (len(distinct) - 1) // 4]
    return order, after, after > max(_WIDEST_GAP, _GAP_STEPS * usual)


def gaps_of_turn(theta: Floats) -> tuple[NDArray[np.intp], Floats, NDArray[np.bool_]]:
    """`gaps` around the full turn. With few views, more than a quarter of it is missing whatever the spacing is."""
    order, after, missing = gaps(theta, 2 * np.pi)
    return order, after, missing | (after > np.pi / 2)


def is_full_turn(theta: Floats) -> bool:
    _, after, missing = gaps(theta, 2 * np.pi)
    return not missing.any() and after.max() < 0.9 * np.pi


def is_one_sided(theta: Floats, center: float, columns: int) -> bool:
    """Whether a full turn makes up for a detector that reaches further on one side of the axis."""
    return abs(2 * center - (columns - 1)) > _UNEVEN and is_full_turn(theta)


def turned(theta: Floats) -> float:
    """How much of the full turn was measured, in radians."""
    _, after, missing = gaps_of_turn(theta)
    return float(2 * np.pi - after[missing].sum())


def missing_wedge(theta: Floats) -> float:
    """How much of the half turn was not measured, in radians."""
    _, after, missing = gaps(theta, np.pi)
    return float(after[missing].sum())


def ray_weights(theta: Floats, center: float, columns: int) -> tuple[Floats, Floats]:
    """Weights for each angle and each column, whose product counts every line through the object once.

    Each angle stands for the half gaps on its two sides, so uneven and repeated angles come out right.
    """
    left, right = center + 0.5, columns - 0.5 - center
    one_sided = is_one_sided(theta, center, columns)
    order, after, missing = gaps(theta, 2 * np.pi if one_sided else np.pi)
    after = np.where(missing, np.median(after), after)
    shares = np.empty(len(theta))
    shares[order] = (after + np.roll(after, 1)) / 2
    if not one_sided:
        return shares, np.ones(columns)
    # A full turn sees the long side's far lines once, and those near the axis twice.
    short = max(min(left, right), 1e-6)
    s = (np.arange(columns) - center) * (1 if right > left else -1)
    ramp = np.clip((np.abs(s) - short) / min(short, _BLEND) + 1, 0, 1)
    return shares, 0.5 + 0.5 * np.sign(s) * np.sin(np.pi / 2 * ramp) ** 2
