"""A scan's typical ray and its noise, from sums over a sample of each run."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Bools, Floats, Indices
from .._sampling import spread
from ..simd.groups import columns
from .counts.beam import LEAST_FLUX, Rays
from .estimates import Estimate
from .status import Status

# So many rays of each run are averaged.
_SAMPLED = 1024
# Noise is seen in second differences, with neighbours so far apart that little blur joins them.
_APART = 2
# A ray is calm if that of its counts is under this share of Poisson's variance. With fewer counts than the second,
# that would happen too often by chance.
_CALM, _FEWEST = 0.1, 8
# The mean of ln x² for a standard normal x, and its σ.
_MEAN_LOG, _LOG_SIGMA = -np.log(2) - np.euler_gamma, np.pi / np.sqrt(2)
# Noise is as strong in a ray's attenuation as in its hardness, to within the first factor, and the product of their
# signs has a mean under the second. An object's structure is not like that.
_ALIKE, _LINKED = 10, 0.6


class Typical(NamedTuple):
    """Means over a scan, by the squared attenuation, since thick rays have the most bias."""

    rays: float  # as many of equal weight would be as sure
    calm: float  # the share of those that are `_calm`
    counted: bool  # whether most have signals that are taken for counts
    noisy: float  # the share of those that have a `_roughness`
    roughness: Floats  # (3,), and zero for the others
    sino: Floats  # (N,)
    air: Floats  # (M,)

    @classmethod
    def of(cls, sums: Floats, bases: int) -> Typical:
        (weight, calm, counted, noisy), *fields = np.split(sums[1:] / sums[0], [4, 7, 7 + bases])
        return cls(sums[0] / weight, calm, counted > 0.5, noisy, *fields)

    def variance_share(self, sigmas: float = 0.0) -> float:
        """Of Poisson's, if it is under 1, or its upper limit at so many standard errors."""
        calm = self.calm - sigmas / (2 * np.sqrt(self.rays))
        return _CALM / NormalDist().inv_cdf(np.clip((1 + calm) / 2, 0.51, 1 - 1e-9)) ** 2

    def gain(self, sigmas: float = 0.0) -> float:
        """What a photon adds to the signals, going by their noise, or its lower limit. Zero if no noise shows."""
        if self.noisy < 0.5:
            return 0.0
        *logs, link = self.roughness / self.noisy
        if np.ptp(logs) > np.log(_ALIKE) or abs(link) > _LINKED:
            return 0.0
        return float(np.exp(min(logs) - _MEAN_LOG - sigmas * _LOG_SIGMA / np.sqrt(self.rays)))


def typical_sums(rays: Rays, found: Estimate) -> Floats:
    """For `Typical.of`. Those of runs add up to a scan's. Flagged rays have their own warning, and no say here."""
    count = rays.counts.shape[1]
    index = spread(count, _SAMPLED, evenly=False)
    index = index[found.status[index] <= Status.ZERO_COUNT]
    places = np.clip(index + np.array([[0], [-_APART], [_APART]]), 0, count - 1)
    counts, lit = _halves(rays.counts, places), _halves(rays.beam.lit_air, rays.entries(places))
    flux = lit[:, 0].sum(axis=0)
    one = np.minimum(flux / LEAST_FLUX, 1)
    weights = np.log((flux + one) / (np.maximum(counts[:, 0].sum(axis=0), 0) + one)) ** 2 * (count / max(len(index), 1))
    counted = np.ones(len(index))
    if rays.beam.faint.any():
        counted[rays.only(index).uncounted()] = 0
    roughness = _roughness(counts, lit)
    noisy = np.isfinite(roughness).all(axis=0)
    noise = [np.ones(len(index)), weights, _calm(counts.sum(axis=0)), counted, noisy, np.where(noisy, roughness, 0)]
    return np.vstack([*noise, columns(found.sino, index), columns(rays.beam.lit_air, rays.entries(index))]) @ weights


def _halves(field: NDArray[Any], places: Indices) -> Floats:
    """`(2, 3, S)`: summed over the first bins, and over the others."""
    halves = np.split(columns(field, places.ravel()), [len(field) // 2])
    return np.reshape([half.sum(axis=0, dtype=np.float64) for half in halves], (2, *places.shape))


def _calm(counts: Floats) -> Bools:
    """Whether rays lie far closer to their neighbours than noise would mostly leave them."""
    own, around = counts[0], counts[1] + counts[2]
    return ((around - 2 * own) ** 2 < _CALM * (around + 4 * own)) & (own >= _FEWEST)


def _roughness(counts: Floats, air: Floats) -> Floats:
    """`(3, S)`: ln x², ln y² and the sign of x y, for the second difference in Poisson's σ.

    x is its part along what more of the same matter would do, and y its part across that.
    """
    own, *sides = np.moveaxis(counts * (air[:, :1] / air), 1, 0)
    level = (own + sum(sides)) / 3
    first, second = (sum(sides) - 2 * own) / np.sqrt(6 * level)
    thicker = np.sqrt(level) * np.log(air[:, 0] / level)
    cosine, sine = thicker / np.hypot(*thicker)
    x, y = cosine * first + sine * second, cosine * second - sine * first
    return np.array([np.log(x * x), np.log(y * y), np.sign(x * y)])
