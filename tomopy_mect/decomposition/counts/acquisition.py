"""How a scan was taken and stored: the arguments of `decompose` that describe the data."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..._checks import Bools, Floats, Indices


class Implied(NamedTuple):
    """What a scan states, and no option can. `Stated` describes each field."""

    mask: Bools | None = None
    saturation: Floats | None = None
    ladders: Indices | None = None
    monitors: tuple[Any, Any] | None = None
    """Of the views, and of the flat's frames."""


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
    implied: Implied = field(default_factory=Implied)

    def __post_init__(self) -> None:
        if self.air_counts is not None and (self.flat is not None or self.dark is not None):
            raise ValueError("air_counts= says that proj is normalised already: leave out flat and dark")
        if self.flat_at is not None and self.flat is None:
            raise ValueError("flat_at says when the frames of the flat were taken, but there is no flat")
