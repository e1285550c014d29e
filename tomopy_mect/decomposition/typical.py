"""A scan's typical ray, its darkest ones and its noise, from sums over a sample of each run."""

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
# Rays are sorted into so many classes, this far apart in −ln transmission.
_CLASSES, _CLASS_WIDTH = 32, 0.5
# The darkest are at least this share of all: more than a detector's stray pixels, and fewer than cross an insert.
_DARKEST = 0.02


class Typical(NamedTuple):
    """Means over a scan, by the squared attenuation, since thick rays have the most bias."""

    rays: float  # as many of equal weight would be as sure
    calm: float  # the share of those that are `_calm`
    counted: bool  # whether most have signals that are taken for counts
    noisy: float  # the share of those that have a `_roughness`
    roughness: Floats  # (3,), and zero for the others
    sino: Floats  # (N,)
    air: Floats  # (M,)
    classes: Floats  # (1 + N, classes), the darkest first: their rays, and the sums of their coefficients

    @classmethod
    def of(cls, sums: Floats, bases: int) -> Typical:
        sums, classes = np.split(sums, [-(1 + bases) * _CLASSES])
        (weight, calm, counted, noisy), roughness, sino, air = np.split(sums[1:] / sums[0], [4, 7, 7 + bases])
        return cls(sums[0] / weight, calm, counted > 0.5, noisy, roughness, sino, air, classes.reshape(-1, _CLASSES))

    def darkest(self) -> tuple[float, Floats]:
        """How many such rays there are, and their plain mean `(N,)`."""
        rays, *sums = self.classes.cumsum(axis=1)
        last = np.argmax(rays >= _DARKEST * rays[-1])
        return rays[last], np.array(sums)[:, last] / rays[last]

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
    depth = np.log((flux + one) / (np.maximum(counts[:, 0].sum(axis=0), 0) + one))
    each = count / max(len(index), 1)
    weights, sino = each * depth**2, columns(found.sino, index)
    counted = np.ones(len(index))
    if rays.beam.faint.any():
        counted[rays.only(index).uncounted()] = 0
    roughness = _roughness(counts, lit)
    noisy = np.isfinite(roughness).all(axis=0)
    noise = [np.ones(len(index)), weights, _calm(counts.sum(axis=0)), counted, noisy, np.where(noisy, roughness, 0)]
    sums = np.vstack([*noise, sino, columns(rays.beam.lit_air, rays.entries(index))]) @ weights
    return np.concatenate([sums, each * _by_class(depth, sino)])


def _by_class(depth: Floats, sino: Floats) -> Floats:
    place = np.fmin(_CLASSES - depth / _CLASS_WIDTH, _CLASSES - 1).clip(0).astype(np.intp)
    return np.concatenate([np.bincount(place, row, _CLASSES) for row in (None, *sino)])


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
