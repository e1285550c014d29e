"""Units as files spell them, and what each is in ours: cm, keV, seconds and radians."""

import re
import warnings

import numpy as np

from .._checks import Floats

_METRE = "met(?:er|re)s?"
SPELLINGS = {
    "length": {
        f"cm|centi{_METRE}": 1.0,
        f"mm|milli{_METRE}": 0.1,
        f"[uµμ]m|microns?|micro{_METRE}": 1e-4,
        f"nm|nano{_METRE}": 1e-7,
        f"m|{_METRE}": 100.0,
        "in|inch(?:es)?": 2.54,
        "mils?|thou": 2.54e-3,
        "[aå]|angstroms?": 1e-8,
    },
    "energy": {"ev": 1e-3, "kev": 1.0, "mev": 1e3},
    "time": {"s|secs?|seconds?": 1.0, "ms|msecs?|milliseconds?": 1e-3, "[uµμ]s|microseconds?": 1e-6, "min": 60.0},
    "angle": {
        "°|deg[a-z]*": np.pi / 180,
        "mdeg|millideg[a-z]*": np.pi / 180e3,
        "rad[a-z]*": 1.0,
        "mrad|millirad[a-z]*": 1e-3,
        "[uµμ]rad|microrad[a-z]*": 1e-6,
        "gon": np.pi / 200,
        "turns?|rev|revolutions?": 2 * np.pi,
    },
}


def factor(kind: str, unit: str | None) -> float | None:
    """None for what is no unit of that kind."""
    word = (unit or "").strip().rstrip(".")
    return next((size for names, size in SPELLINGS[kind].items() if re.fullmatch(names, word, re.IGNORECASE)), None)


def as_radians(angles: Floats, unit: str | None, where: str) -> Floats:
    """Without a unit, angles are degrees, unless they span just π or 2π."""
    theta = np.asarray(angles, np.float64)
    if not np.isfinite(theta).all():
        raise ValueError(f"{where}: expected finite angles, got NaN or infinite ones")
    if (unit or "").strip():
        if (scale := factor("angle", unit)) is None:
            raise ValueError(f"{where}: expected angles in degrees or radians, got the unit {unit!r}")
        return theta * scale
    if theta.size < 2 or not 0 < np.ptp(theta) < 6.5:
        return np.radians(theta)
    spans = np.ptp(theta) * np.array([[1], [theta.size / (theta.size - 1)]])
    if (np.abs(spans / [np.pi, 2 * np.pi] - 1) < 0.02).any():
        return theta
    warnings.warn(
        f"{where}: the angles have no unit and span only {np.ptp(theta):.3g}. They are taken as degrees: "
        "pass theta_unit to settle it.",
        stacklevel=2,
    )
    return np.radians(theta)
