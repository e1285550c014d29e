"""Which views, rows or rays a test looks at."""

import numpy as np

from ._checks import Indices

# Its multiples spread a sample evenly, whatever period the data has.
_GOLDEN_RATIO = 0.6180339887


def spread(count: int, most: int, *, evenly: bool = True) -> Indices:
    """Up to `most` of `count` places, rising: evenly with both ends, or else in no period."""
    if count <= most:
        return np.arange(count)
    places = np.linspace(0, count - 1, most).round() if evenly else np.sort(np.arange(most) * _GOLDEN_RATIO % 1) * count
    return places.astype(np.intp)
