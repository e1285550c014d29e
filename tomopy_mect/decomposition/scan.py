"""A scan in memory, and what its file states about it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import MAX_BINS, Floats, Indices, as_finite, as_positive, as_real, brief, settle
from .counts.layout import as_table

# What is stated for each bin, and along which frames.
PER_BIN = {
    "thresholds": None,
    "energy": None,
    "saturation": None,
    "exposure": "proj",
    "monitor": "proj",
    "flat_exposure": "flat",
    "flat_monitor": "flat",
}
LENGTHS = ("pixel_size", "source_to_axis", "source_to_detector")
# Two beam energies are the same within this share, which still tells the two sides of a K-edge apart.
SAME_ENERGY = 1e-3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stated:
    """What goes with the frames, whether they are in memory or on disk. What is not known is None."""

    cumulative: bool = False
    """Whether each channel counts all above its threshold."""
    thresholds: Floats | None = None
    """`(M,)`, in keV."""
    mask: NDArray[np.bool_] | None = None
    """`(M, y, x)`, true at bad pixels."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """Strings and short arrays by their path in the file. An attribute's key is "path@name"."""
    flat_at: Floats | None = None
    """The view at which each frame of the flat was taken, if they were not all taken together."""
    energy: Floats | None = None
    """`(M,)`: of a monochromatic beam, in keV."""
    saturation: Floats | None = None
    """`(M,)`: a larger count is invalid."""
    exposure: Floats | None = None
    """`(M, theta)`, in seconds."""
    flat_exposure: Floats | None = None
    """`(M, frames)`, in seconds."""
    monitor: Floats | None = None
    """`(M, theta)`: the beam's intensity, in any unit that does not grow with the exposure."""
    flat_monitor: Floats | None = None
    """`(M, frames)`, likewise."""
    pixel_size: float | None = None
    """In cm: at the detector if there are distances, and otherwise at the axis."""
    source_to_axis: float | None = None
    """In cm."""
    source_to_detector: float | None = None
    """In cm."""

    @property
    def stated(self) -> dict[str, Any]:
        """These fields, by name."""
        return {own.name: getattr(self, own.name) for own in dataclasses.fields(Stated)}

    @property
    def ladders(self) -> Indices | None:
        """`(M,)`: the same number for thresholds that rise in one beam, if the channels are of several beams."""
        if self.thresholds is None:
            return None
        breaks = np.diff(self.thresholds) <= 0
        if self.energy is not None:
            breaks |= np.abs(np.diff(np.log(self.energy))) > SAME_ENERGY
        return np.append(0, breaks.cumsum()) if breaks.any() else None


def checked_parts(scan: Any, where: str = "") -> dict[str, Any]:
    """Hold the parts of a scan against each other. Returns what it states, spread over all its bins and frames."""
    channels, frames, *pixels = scan.proj.shape
    if channels > MAX_BINS:
        raise ValueError(f"{where}expected at most {MAX_BINS} channels, got {channels}: are the axes right?")
    for name, part in (("flat", scan.flat), ("dark", scan.dark)):
        if part is not None and (part.shape[0], *part.shape[2:]) != (channels, *pixels):
            raise ValueError(f"{where}the {name} has shape {part.shape}, which does not go with proj {scan.proj.shape}")
    for name, values, count in (("angles", scan.theta, frames), ("thresholds", scan.thresholds, channels)):
        if values is not None and np.shape(values) != (count,):
            raise ValueError(f"{where}expected {count} {name} for proj {scan.proj.shape}, got {np.size(values)}")
    given = {name: value for name, value in scan.stated.items() if value is not None}
    parts: dict[str, Any] = {n: _spread(scan, given[n], where + n, along) for n, along in PER_BIN.items() if n in given}
    parts |= {name: as_positive(given[name], where + name) for name in LENGTHS if name in given}
    if scan.flat_at is not None:
        if scan.flat_at.shape != (0 if scan.flat is None else scan.flat.shape[1],):
            raise ValueError(f"{where}expected a view in flat_at for each frame of the flat, got {scan.flat_at.size}")
        parts["flat_at"] = scan.flat_at if np.ptp(scan.flat_at) else None
    one_beam = np.ptp(np.log(parts.get("energy", [1])[:2])) <= SAME_ENERGY
    if scan.cumulative and one_beam and (np.diff(parts.get("thresholds", [])[:2]) < 0).any():
        raise ValueError(
            f"{where}expected cumulative thresholds to rise, but they are in falling order, {brief(scan.thresholds)} "
            "keV: give the lowest first"
        )
    if scan.mask is not None:
        if scan.mask.shape not in (tuple(pixels), (channels, *pixels)):
            raise ValueError(f"{where}expected a mask for {channels} × {pixels} pixels, got {scan.mask.shape}")
        parts["mask"] = np.broadcast_to(scan.mask, (channels, *pixels))
    return parts


def _spread(scan: Any, values: Any, name: str, along: str | None) -> Floats:
    channels = scan.proj.shape[0]
    if along is None:
        numbers = as_finite(values, name, nonnegative=True)
        if numbers.shape not in ((), (channels,)) or not (numbers.all() or name.endswith("thresholds")):
            raise ValueError(f"{name}: expected one positive number or {channels}, got {brief(numbers)}")
        return np.array(np.broadcast_to(numbers, channels))
    if (part := getattr(scan, along)) is None:
        raise ValueError(f"{name} is given, but there is no flat")
    return np.array(np.broadcast_to(as_table(values, name, channels, part.shape[1], "frames"), part.shape[:2]))


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Stated):
    """Projections `(M, theta, y, x)`, flat and dark fields `(M, frames, y, x)`, and angles in radians.

    Its keywords are what a file may state: see docs/formats.md. Missing parts are None. `decompose` takes it whole.
    """

    proj: NDArray[Any]
    flat: NDArray[Any] | None = None
    dark: NDArray[Any] | None = None
    theta: Floats | None = None

    def __post_init__(self) -> None:
        proj = as_real(self.proj, "proj")
        if proj.ndim != 4 or not proj.size:
            raise ValueError(f"expected proj of shape (M, theta, y, x), got {proj.shape}")
        settle(
            self,
            proj=proj,
            flat=_as_frames(self.flat, "flat"),
            dark=_as_frames(self.dark, "dark"),
            theta=_as_list(self.theta, "theta"),
            flat_at=_as_list(self.flat_at, "flat_at"),
            mask=None if self.mask is None else np.asarray(self.mask).astype(bool),
        )
        settle(self, **checked_parts(self))

    def __repr__(self) -> str:
        parts = [name for name in ("flat", "dark", "theta", "mask") if getattr(self, name) is not None]
        kind = "cumulative " if self.cumulative else ""
        return f"<Scan: {kind}{self.proj.dtype} {self.proj.shape}, with {', '.join(parts) or 'nothing else'}>"


def _as_frames(values: NDArray[Any] | None, name: str) -> NDArray[Any] | None:
    if values is None:
        return None
    frames = as_real(values, name)
    if frames.ndim not in (3, 4) or not frames.size:
        raise ValueError(f"expected {name} of shape (M, frames, y, x) or (M, y, x), got {frames.shape}")
    return frames[:, None] if frames.ndim == 3 else frames


def _as_list(values: Floats | None, name: str) -> Floats | None:
    return None if values is None else np.array(as_finite(values, name))
