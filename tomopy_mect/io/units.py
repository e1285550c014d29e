"""Units as files spell them, and what each is in ours: cm, keV, seconds and radians."""

import re
from collections.abc import Iterable

import numpy as np

from .._checks import Floats
from .._findings import warn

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
    "energy": {"ev|electron ?volts?": 1e-3, "kev|kiloelectron ?volts?": 1.0, "mev": 1e3},
    "time": {"s|secs?|seconds?": 1.0, "ms|msecs?|milliseconds?": 1e-3, "[uµμ]s|microseconds?": 1e-6, "min": 60.0},
    "angle": {
        "°|deg(?:r|s|rees?)?": np.pi / 180,
        "mdeg|millideg[a-z]*": np.pi / 180e3,
        "rad(?:s|ians?)?": 1.0,
        "mrad|millirad[a-z]*": 1e-3,
        "[uµμ]rad|microrad[a-z]*": 1e-6,
        "gon": np.pi / 200,
        "turns?|rev|revolutions?": 2 * np.pi,
    },
}
_ABOUT = {"length": "thick|unit", "energy": "energ|unit", "angle": "angle|theta|unit"}
_ALSO_WORDS = ("m", "in", "a", "å", "turn", "turns", "rev")


def factor(kind: str, unit: str | None) -> float | None:
    """None for what is no unit of that kind."""
    word = (unit or "").strip().rstrip(".")
    return next((size for names, size in SPELLINGS[kind].items() if re.fullmatch(names, word, re.IGNORECASE)), None)


def stated_factor(kind: str, label: str, remarks: Iterable[str], where: str) -> float | None:
    """From a column's label, or else from anywhere in its file, or None. Several units there are an error."""
    if (own := split_label(kind, label)[1]) is not None:
        return own
    if (other := re.search(r"[\[(]([^\[(]*)[\])]\W*$", label)) and any(factor(k, other[1]) for k in SPELLINGS):
        raise ValueError(f"{where}: expected a unit of {kind} in the label {label!r}")
    for lines in ([label], list(remarks)):
        found = {size: (word, line) for line in lines for word in _mentions(kind, line) if (size := factor(kind, word))}
        # A line that speaks of units comes before a remark on something else.
        about = {size: at for size, at in found.items() if re.search(_ABOUT[kind], at[1], re.IGNORECASE)}
        if len(found := about or found) > 1:
            raise ValueError(
                f"{where} states both {' and '.join(w for w, _ in found.values())}: put its unit in the label"
            )
        if found:
            return next(iter(found))
    return None


def split_label(kind: str, label: str) -> tuple[str, float | None]:
    """A label like "Al_mm", "Al [mm]", "Al/mm" or "Al in mm", as what it names and its unit's size."""
    match = re.fullmatch(r"(.*?)(?:\s*[\[(]\s*([^\[(]+?)\s*[\])]|(?:\s+in\s+|[ _/,-]+)([^\W\d_]+|°))\s*", label)
    size = match and factor(kind, match[2] or match[3])
    return (match[1], size) if match and size else (label, None)


def _mentions(kind: str, line: str) -> list[str]:
    """Not the unit of a number, as in "19.3 keV", nor of a rate or an area, nor a word like "in" that may be none."""
    words = "|".join(SPELLINGS[kind])
    line = re.sub(rf"(?i)(?<![^\W\d])\d[\d.]*\s*[\[(]?(?:{words})(?![^\W\d])", "", line)
    line = re.sub(rf"(?i)((?:{_ABOUT[kind]})\w*|\b[et]) ?/", r"\1 ", line)
    found = re.finditer(rf"(?i)(?<![^\W_])(?<![/*])(?<!per )(?:{words})(?![^\W_]|[\^/]|\s?-\d)", line)
    bracketed = re.findall(r"[\[(](\w+)[\])]", line)
    return [m[0] for m in found if m[0].lower() not in _ALSO_WORDS or m[0] in bracketed]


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
    doubt = f"{where}: the angles have no unit and span only {np.ptp(theta):.3g}."
    warn([f"{doubt} They are taken as degrees: pass theta_unit to settle it."])
    return np.radians(theta)
