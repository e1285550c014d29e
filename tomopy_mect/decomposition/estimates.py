"""What is known of each ray once it is solved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._checks import Indices, Singles
from .status import LEFT_OUT, Status, flagged


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of `estimate`. All but `sino` have one value for each ray."""

    sino: NDArray[np.float32]
    """The coefficients, `(N, ...)`."""
    status: NDArray[np.uint16]
    """`Status` flags; 0 is sound."""
    deviance: NDArray[np.float32]
    """The Poisson deviance: χ² with M − N degrees of freedom where the model fits."""
    iterations: NDArray[np.uint8]
    """The steps of the solver that gave the value."""

    def __repr__(self) -> str:
        return f"<Estimate: sino {self.sino.shape}, {np.count_nonzero(self.status)} rays flagged>"


def blank_estimate(sino: Singles, rays: int) -> Estimate:
    """`sino` `(N, R)`, with zeros for the details of `rays` rays: all R, or none."""
    return Estimate(sino, np.zeros(rays, np.uint16), np.zeros(rays, np.float32), np.zeros(rays, np.uint8))


def part_of(whole: Estimate, first: int, rays: int) -> Estimate:
    """A view of a run of rays. Where `whole` keeps no details, the run has its own while it is solved."""
    run = slice(first, first + rays)
    if whole.status.size:
        return Estimate(whole.sino[:, run], whole.status[run], whole.deviance[run], whole.iterations[run])
    # A square system's deviance is neither written nor read, so it is not worth clearing.
    return Estimate(whole.sino[:, run], np.zeros(rays, np.uint16), np.empty(rays, np.float32), np.empty(rays, np.uint8))


def put(part: Estimate, whole: Estimate, index: Indices) -> None:
    """Write `part` to these rays of `whole`."""
    for row, values in zip(whole.sino, part.sino, strict=True):
        row[index] = values
    whole.status[index] = part.status
    whole.deviance[index] = part.deviance
    whole.iterations[index] = part.iterations


def reshaped(whole: Estimate, shape: tuple[int, ...]) -> Estimate:
    """With its rays in this shape."""
    details = (part.reshape(shape) for part in (whole.status, whole.deviance, whole.iterations))
    return Estimate(whole.sino.reshape(len(whole.sino), *shape), *details)  # type: ignore[arg-type]


def fill_rows(whole: Estimate, width: int) -> None:
    """Interpolate along each row over the rays that lack a bin. One row needs no other, so chunks agree."""
    bad = flagged(whole.status, int(LEFT_OUT))
    opens = (np.diff(bad, prepend=-2) > 1) | (bad % width == 0)
    gap = np.cumsum(opens) - 1
    before, after = bad[opens][gap] - 1, bad[np.roll(opens, -1)][gap] + 1
    # A gap at either end of its row takes the one neighbour that it has, and a whole row has none.
    first, last = (before + 1) % width == 0, after % width == 0
    places = np.array([bad, np.where(first, after, before), np.where(last, before, after)])
    bad, before, after = places[:, ~(first & last)]
    for values in whole.sino:
        low = values[before].astype(np.float64)
        values[bad] = low + (values[after] - low) / np.maximum(after - before, 1) * (bad - before)
    whole.status[bad] |= np.uint16(Status.FILLED)
