"""A scan's typical ray and its noise, from sums over a sample of each run."""

from statistics import NormalDist

import numpy as np

from .._checks import Bools, Floats, Indices
from .._sampling import spread
from ..simd.groups import columns
from .counts.beam import Rays
from .estimates import Estimate
from .status import Status

# So many rays of each run are averaged.
_SAMPLED = 1024
# A ray is calm if its second difference, with neighbours so far apart that little blur joins them, is under this share
# of Poisson's variance. With fewer counts, that would happen too often by chance.
_APART, _CALM, _FEWEST = 2, 0.1, 8


def typical_ray(rays: Rays, found: Estimate) -> Floats:
    """Sums over a run that add up to those of a scan: a weight, and by that weight itself, whether a ray is `_calm`,
    the coefficients and the air counts.

    The weight is the squared attenuation, since thick rays have the most bias. Flagged rays have their own warning.
    """
    index = spread(rays.counts.shape[1], _SAMPLED, evenly=False)
    index = index[found.status[index] <= Status.ZERO_COUNT]
    counts = columns(rays.counts, index).sum(axis=0, dtype=np.float64)
    air = columns(rays.beam.lit_air, rays.entries(index))
    weights = np.log((air.sum(axis=0) + 1) / (np.maximum(counts, 0) + 1)) ** 2 * (
        rays.counts.shape[1] / max(len(index), 1)
    )
    return (
        np.vstack([np.ones(len(index)), weights, _calm(rays, index, counts), columns(found.sino, index), air]) @ weights
    )


def _calm(rays: Rays, index: Indices, counts: Floats) -> Bools:
    """Whether these rays' `counts` lie far closer to their neighbours' than noise would mostly leave them."""
    sides = np.clip(index + np.array([[-_APART], [_APART]]), 0, rays.counts.shape[1] - 1)
    around = sum(columns(rays.counts, side).sum(axis=0, dtype=np.float64) for side in sides)
    return ((around - 2 * counts) ** 2 < _CALM * (around + 4 * counts)) & (counts >= _FEWEST)


def variance_share(calm: float) -> float:
    """Of Poisson's, for normal noise that leaves this share of the rays `_calm`."""
    return _CALM / NormalDist().inv_cdf(np.clip((1 + calm) / 2, 0.51, 1 - 1e-9)) ** 2
