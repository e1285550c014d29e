"""A few lines of a scan, for the tests of its data."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats, Indices
from .band import Band

# Fewer counts than this are held at it: their logarithm would be mostly noise.
_FEWEST_COUNTS = 10.0


class Sample(NamedTuple):
    """The same lines of the detector in several views. Arrays are `(bins, views, lines, length)`, in float64."""

    views: Indices
    raw: Floats
    """What proj holds, with a row for each channel."""
    signals: Floats
    air: Floats
    model_air: Floats
    """`(M, lines, length)`: what the system says of these pixels."""
    depth: Floats
    """−ln transmission, and NaN where a bin is left out."""


def take(band: Band, stored: NDArray[Any], views: Indices, pixels: Indices) -> Sample:
    """From what is `stored` `(channels, views, lines, length)` for these views and `(lines, length)` pixels."""
    shape = (band.recording.readout.bins, len(views), pixels.size)
    signals, _ = band.signals(stored.reshape(len(stored), *shape[1:]), views, pixels.ravel())
    air = band.air(views, pixels.ravel())
    model_air = band.model_air[:, pixels % band.model_air.shape[1]]
    least = np.minimum(_FEWEST_COUNTS / band.recording.spectra.counts_per_signal[:, None, None], 1e-2 * air)
    with np.errstate(all="ignore"):
        depth = np.log(air / np.maximum(signals, least))
    depth[np.isinf(depth)] = np.nan
    signals, air, depth = (np.broadcast_to(a, shape).reshape(*shape[:2], *pixels.shape) for a in (signals, air, depth))
    return Sample(views, stored.astype(np.float64), signals, air, model_air, depth)
