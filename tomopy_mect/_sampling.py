"""Which views, rows or rays a test looks at, and how to read between samples."""

from typing import Any

import numpy as np

from ._checks import Floats, Indices, Singles

# Its multiples spread a sample evenly, whatever period the data has.
_GOLDEN_RATIO = 0.6180339887


def spread(count: int, most: int, *, evenly: bool = True) -> Indices:
    """Up to `most` of `count` places, rising: evenly with both ends, or else in no period."""
    if count <= most:
        return np.arange(count)
    places = np.linspace(0, count - 1, most).round() if evenly else np.sort(np.arange(most) * _GOLDEN_RATIO % 1) * count
    return places.astype(np.intp)


def cubic_weights(t: Any) -> tuple[Any, ...]:
    """Of four neighbours, for a place this far from the second to the third: Keys's cubic."""
    return -t * (1 - t) ** 2 / 2, 1 + t * t * (1.5 * t - 2.5), t * (0.5 + t * (2 - 1.5 * t)), -t * t * (1 - t) / 2


def cubic_taps(places: Floats, count: int, first: int = 0) -> list[tuple[Indices, Singles]]:
    """The four neighbours of each place, with their weights, among `count` samples from `first` on. The ends repeat."""
    taps = np.add.outer(np.arange(-1, 3), np.floor(places)) - first
    weights = np.array(cubic_weights(places % 1), np.float32)
    return list(zip(np.clip(taps, 0, count - 1).astype(np.intp), weights, strict=True))
