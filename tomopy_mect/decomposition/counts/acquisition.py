"""How a scan was taken and stored: the arguments of `decompose` that describe the data."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from .readout import Readout


@dataclass(frozen=True, eq=False)
class Acquisition:
    """`decompose` describes each field."""

    flat: ArrayLike | None = None
    dark: ArrayLike | None = None
    air_counts: ArrayLike | None = None
    bin_axis: int = 0
    cumulative: bool = False
    mask: ArrayLike | None = None
    sentinel: ArrayLike | None = None
    exposure: float = 1.0
    flat_exposure: float | None = None
    dead_time: float = 0.0
    paralyzable: bool = False

    def __post_init__(self) -> None:
        if self.air_counts is not None and (self.flat is not None or self.dark is not None):
            raise ValueError("air_counts= says that proj is normalised already: leave out flat and dark")

    def readout(self, bins: int) -> Readout:
        return Readout(bins, self.cumulative, self.sentinel, self.dead_time, self.paralyzable)
