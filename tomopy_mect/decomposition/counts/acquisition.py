"""How a scan was taken and stored: the arguments of `decompose` that describe the data."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Acquisition:
    """`decompose` describes each field. The flat and the dark may also be `Frames` on disk."""

    flat: Any = None
    dark: Any = None
    air_counts: ArrayLike | None = None
    bin_axis: int = 0
    cumulative: bool = False
    mask: ArrayLike | None = None
    sentinel: ArrayLike | None = None
    exposure: ArrayLike = 1.0
    flat_exposure: ArrayLike | None = None
    flat_at: ArrayLike | str | None = None
    air_margin: int | tuple[int, int] | None = None
    shifts: ArrayLike | str | None = None
    dead_time: float = 0.0
    paralyzable: bool = False

    def __post_init__(self) -> None:
        if self.air_counts is not None and (self.flat is not None or self.dark is not None):
            raise ValueError("air_counts= says that proj is normalised already: leave out flat and dark")
        if self.flat_at is not None and self.flat is None:
            raise ValueError("flat_at says when the frames of the flat were taken, but there is no flat")
