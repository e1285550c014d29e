"""A scan in memory, and one that is still on disk."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import MAX_BINS, Floats, as_finite, as_real, brief, settle
from ..volumes import InMemory, Volume


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """Projections `(M, theta, y, x)`, flat and dark fields `(M, frames, y, x)`, and angles in radians.

    Missing parts are None. Pass `cumulative`, `mask` and `flat_at` on to `decompose`.
    """

    proj: NDArray[Any]
    flat: NDArray[Any] | None = None
    dark: NDArray[Any] | None = None
    theta: Floats | None = None
    _: KW_ONLY
    cumulative: bool = False
    """Whether each channel counts all above its threshold."""
    thresholds: Floats | None = None
    """In keV."""
    mask: NDArray[np.bool_] | None = None
    """`(M, y, x)`, true at bad pixels."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """Strings and short arrays by their path in the file. An attribute's key is "path@name"."""
    flat_at: Floats | None = None
    """The view at which each frame of the flat was taken, if they were not all taken together."""

    def __post_init__(self) -> None:
        proj = as_real(self.proj, "proj")
        if proj.ndim != 4:
            raise ValueError(f"expected proj of shape (M, theta, y, x), got {proj.shape}")
        settle(
            self,
            proj=proj,
            flat=_as_frames(self.flat, "flat"),
            dark=_as_frames(self.dark, "dark"),
            theta=_as_list(self.theta, "theta"),
            flat_at=_as_list(self.flat_at, "flat_at"),
            thresholds=_as_list(self.thresholds, "thresholds"),
            mask=None if self.mask is None else np.asarray(self.mask).astype(bool),
        )
        # A stored scan holds its parts against each other, and spreads the mask over the bins.
        stored = StoredScan.of(self)
        settle(self, mask=stored.mask, flat_at=stored.flat_at)

    def __repr__(self) -> str:
        parts = [name for name in ("flat", "dark", "theta", "mask") if getattr(self, name) is not None]
        kind = "cumulative " if self.cumulative else ""
        return f"<Scan: {kind}{self.proj.dtype} {self.proj.shape}, with {', '.join(parts) or 'nothing else'}>"


def _as_frames(values: NDArray[Any] | None, name: str) -> NDArray[Any] | None:
    if values is None:
        return None
    frames = as_real(values, name)
    if frames.ndim not in (3, 4):
        raise ValueError(f"expected {name} of shape (M, frames, y, x) or (M, y, x), got {frames.shape}")
    return frames[:, None] if frames.ndim == 3 else frames


def _as_list(values: Floats | None, name: str) -> Floats | None:
    return None if values is None else np.array(as_finite(values, name))


@dataclass(frozen=True, eq=False)
class StoredScan:
    """What a reader found. Its parts are those of `Scan`, with the frames not read yet."""

    format: str
    proj: Volume
    flat: Volume | None = None
    dark: Volume | None = None
    theta: Floats | None = None
    cumulative: bool = False
    thresholds: Floats | None = None
    mask: NDArray[np.bool_] | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    other_files: tuple[Path, ...] = ()
    flat_at: Floats | None = None

    def __post_init__(self) -> None:
        channels, frames, *pixels = self.proj.shape
        where = f"{self.proj.files[-1]}: " if self.proj.files else ""
        if channels > MAX_BINS:
            raise ValueError(f"{where}expected at most {MAX_BINS} channels, got {channels}: are the axes right?")
        for name, part in (("flat", self.flat), ("dark", self.dark)):
            if part is not None and (part.shape[0], *part.shape[2:]) != (channels, *pixels):
                raise ValueError(
                    f"{where}the {name} has shape {part.shape}, which does not go with proj {self.proj.shape}"
                )
        for name, values, count in (("angles", self.theta, frames), ("thresholds", self.thresholds, channels)):
            if values is not None and values.shape != (count,):
                raise ValueError(f"{where}expected {count} {name} for proj {self.proj.shape}, got {values.size}")
        if self.flat_at is not None and self.flat_at.shape != (0 if self.flat is None else self.flat.shape[1],):
            raise ValueError(f"{where}expected a view in flat_at for each frame of the flat, got {self.flat_at.size}")
        if self.flat_at is not None and not np.ptp(self.flat_at):
            settle(self, flat_at=None)
        if self.cumulative and self.thresholds is not None and (np.diff(self.thresholds) <= 0).any():
            raise ValueError(f"{where}expected cumulative thresholds to rise, got {brief(self.thresholds)} keV")
        if self.mask is not None:
            if self.mask.shape not in (tuple(pixels), (channels, *pixels)):
                raise ValueError(f"{where}expected a mask for {channels} × {pixels} pixels, got {self.mask.shape}")
            settle(self, mask=np.broadcast_to(self.mask, (channels, *pixels)))

    @classmethod
    def of(cls, scan: Scan) -> StoredScan:
        flat, dark = (None if frames is None else InMemory(frames) for frames in (scan.flat, scan.dark))
        extras = scan.cumulative, scan.thresholds, scan.mask, scan.metadata
        return cls("arrays", InMemory(scan.proj), flat, dark, scan.theta, *extras, flat_at=scan.flat_at)

    @property
    def volumes(self) -> dict[str, Volume]:
        return {name: part for name in ("proj", "flat", "dark") if (part := getattr(self, name)) is not None}

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys([*(f for part in self.volumes.values() for f in part.files), *self.other_files]))

    def load(self, frames: slice, rows: slice) -> Scan:
        flat, dark = (
            None if part is None else np.ascontiguousarray(part.read(rows=rows)) for part in (self.flat, self.dark)
        )
        views = range(self.proj.shape[1])[frames]
        return Scan(
            np.ascontiguousarray(self.proj.read(frames, rows)),
            flat,
            dark,
            None if self.theta is None else self.theta[frames],
            cumulative=self.cumulative,
            thresholds=self.thresholds,
            mask=None if self.mask is None else self.mask[:, rows],
            metadata=self.metadata,
            flat_at=None if self.flat_at is None else (self.flat_at - views.start) / views.step,
        )
