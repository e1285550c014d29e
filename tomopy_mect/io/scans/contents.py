"""A scan that is still on disk."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import Floats, settle
from ...decomposition.scan import PER_BIN, Scan, Stated, checked_parts
from ..volumes import ALL, InMemory, Volume


@dataclass(frozen=True, eq=False)
class StoredScan(Stated):
    """What a reader found. Its parts are those of `Scan`, with the frames not read yet."""

    format: str
    proj: Volume
    flat: Volume | None = None
    dark: Volume | None = None
    theta: Floats | None = None
    own_theta: Floats | None = None
    """`(M, theta)`, if the bins have their own angles and were to keep them. `theta` is then the first one's."""

    def __post_init__(self) -> None:
        settle(self, **checked_parts(self, f"{self.proj.files[-1]}: " if self.proj.files else ""))

    @classmethod
    def of(cls, scan: Scan) -> StoredScan:
        flat, dark = (None if frames is None else InMemory(frames) for frames in (scan.flat, scan.dark))
        return cls("arrays", InMemory(scan.proj), flat, dark, scan.theta, **scan.stated)

    @property
    def volumes(self) -> dict[str, Volume]:
        return {name: part for name in ("proj", "flat", "dark") if (part := getattr(self, name)) is not None}

    @property
    def files(self) -> list[Path]:
        """Those that hold frames."""
        return list(dict.fromkeys(file for part in self.volumes.values() for file in part.files))

    def per_frame(self, proj: Any = ALL, flat: Any = ALL) -> dict[str, Any]:
        """What is stated for each frame, for these of the projections and of the flat."""
        cuts = {"proj": proj, "flat": flat}
        tables = {name: (getattr(self, name), cuts[along]) for name, along in PER_BIN.items() if along}
        return {name: None if table is None else table[:, cut] for name, (table, cut) in tables.items()}

    def load(self, frames: slice, rows: slice) -> Scan:
        flat, dark = (
            None if part is None else np.ascontiguousarray(part.read(rows=rows)) for part in (self.flat, self.dark)
        )
        views = range(self.proj.shape[1])[frames]
        stated = self.stated | self.per_frame(frames)
        stated["mask"] = None if self.mask is None else self.mask[:, rows]
        stated["flat_at"] = None if self.flat_at is None else (self.flat_at - views.start) / views.step
        theta = None if self.theta is None else self.theta[frames]
        return Scan(np.ascontiguousarray(self.proj.read(frames, rows)), flat, dark, theta, **stated)
