"""The bias that the default estimate leaves, found by drawing counts for a typical ray of the scan itself."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._checks import Floats
from .._findings import Finding
from .._sampling import spread
from ..physics import Basis
from ..simd.groups import columns
from .counts.beam import LEAST_FLUX, Beam, Rays
from .estimates import Estimate, blank_estimate
from .method import Method
from .solvers.cascade import Cascade
from .solvers.normalized import NormalizedSystem
from .status import Status

# So many rays of each run are averaged, and so many counts are drawn for each object.
_SAMPLED, _DRAWS = 1024, 1024
# Where those leave it open, up to so many more are drawn, and no more than this share of the scan's rays.
_MOST_DRAWS, _DRAWN_SHARE = 16384, 1 / 8
# An insert has this share of the typical ray's attenuation. A bias matters from the second share of that on.
_INSERT, _MATTERS = 0.15, 0.1
# It must also stand out by so many standard errors: of the draws, and of the mean of all rays of the scan.
_SIGMAS = 4, 2
# No bias matters where the bound is under this many times the least that would.
_QUIET = 2
# Under this attenuation there is no object.
_AIR = 0.05


def typical_ray(rays: Rays, found: Estimate) -> Floats:
    """Sums over a run that add up to those of a scan: a weight, and the weighted coefficients and air counts.

    The weight is the squared attenuation, since thick rays have the most bias. Flagged rays have their own warning.
    """
    index = spread(rays.counts.shape[1], _SAMPLED, evenly=False)
    index = index[found.status[index] <= Status.ZERO_COUNT]
    counts = columns(rays.counts, index).sum(axis=0, dtype=np.float64)
    air = columns(rays.beam.lit_air, rays.entries(index))
    weights = np.log((air.sum(axis=0) + 1) / (np.maximum(counts, 0) + 1)) ** 2 * (
        rays.counts.shape[1] / max(len(index), 1)
    )
    return np.vstack([np.ones(len(index)), columns(found.sino, index), air]) @ weights


def check_bias(cascade: Cascade, basis: Basis, typical: Floats | float, rays: int) -> Iterator[Finding]:
    """Whether the typical ray, as it is or with an insert of any basis, would read wrong on average."""
    system = cascade.system
    if not isinstance(typical, np.ndarray) or not typical[0] > 0:
        return
    mean, air = np.split(typical[1:] / typical[0], [system.bases])
    depth = system.sizes @ mean
    if air.sum() < LEAST_FLUX or not depth > _AIR:
        return
    # The mean of a weak basis is noisy itself, and no real object has less of any than polyethylene.
    mean = np.maximum(mean, depth * system.floor)
    mean *= depth / (system.sizes @ mean)
    others = np.arange(system.bases) != system.softest_basis
    objects = [mean, *((1 - _INSERT) * mean + np.diag(_INSERT * depth / system.sizes)[others])]
    least = _MATTERS * _INSERT * depth / system.sizes

    weak = [truth for truth in objects if (_bound(system, truth, air) >= _QUIET * least).any()]
    trials = [_Trial.of(cascade, truth, air, _DRAWS) for truth in weak]
    more = min(_MOST_DRAWS, int(_DRAWN_SHARE * rays))
    # The weaker the basis, the more draws its bias needs to stand out.
    if more > _DRAWS and not any((trial.excess(least, rays) > 1).any() for trial in trials):
        trials = [_Trial.of(cascade, trial.truth, air, more) for trial in trials if trial.is_open(least, rays)]
    worst = max(trials, key=lambda trial: trial.excess(least, rays).max(), default=None)
    if worst is not None and (excess := worst.excess(least, rays)).max() > 1:
        i = int(np.argmax(np.abs(worst.read - worst.truth) / least * (excess > 1)))
        held, reads, sigma = worst.truth[i], worst.read[i], worst.spread[i]
        unit = "" if basis.units[i] == "1" else f" {basis.units[i]}"
        size = f"A bias remains: a typical ray with {held:.3g}{unit} of {basis.names[i]} reads {reads:.3g} on average."
        cause = f"The basis is too weak for the counts: σ is {sigma:.3g}{unit} in each ray."
        yield Finding("bias", size, cause, "Use fewer bases, binned pixels or more photons.")


def _bound(system: NormalizedSystem, truth: Floats, air: Floats) -> Floats:
    """The least σ of each basis."""
    total, slopes = system.transmission(truth[:, None])
    whitened = slopes[0] * np.sqrt(air[:, None] * total) / system.sizes
    return np.linalg.norm(np.linalg.pinv(whitened), axis=1) / system.sizes


class _Trial(NamedTuple):
    """What the estimates of one object's drawn counts come to. Each is `(N,)`."""

    truth: Floats
    read: Floats  # their mean
    doubt: Floats  # its standard error
    spread: Floats  # the σ of one

    @classmethod
    def of(cls, cascade: Cascade, truth: Floats, air: Floats, draws: int) -> _Trial:
        total, slopes = cascade.system.transmission(truth[:, None])
        mean = air * total[:, 0]
        counts = np.random.default_rng(0).poisson(mean[:, None], (len(mean), draws))
        found = blank_estimate(np.empty((len(truth), draws), np.float32), draws)
        cascade.solve(Rays(counts, None, Beam(air[:, None], air[:, None], None), 0, 0), Method(), found)
        sino = found.sino.T.astype(np.float64)
        # The score has a mean of zero and explains most of the noise, so a fit to it has a far more exact intercept.
        scores = ((counts.T - mean) / np.sqrt(mean)) @ np.linalg.qr(slopes[0] * np.sqrt(mean)[:, None])[0]
        design = np.c_[np.ones(draws), scores]
        fit = np.linalg.lstsq(design, sino, rcond=None)[0]
        return cls(truth, fit[0], (sino - design @ fit).std(axis=0) / np.sqrt(draws), sino.std(axis=0))

    def _visible(self, least: Floats, rays: int) -> Floats:
        return np.maximum(least, _SIGMAS[1] * self.spread / np.sqrt(rays))

    def excess(self, least: Floats, rays: int) -> Floats:
        """Over 1 where the bias surely matters in a scan of so many rays."""
        return np.abs(self.read - self.truth) / np.maximum(self._visible(least, rays), _SIGMAS[0] * self.doubt)

    def is_open(self, least: Floats, rays: int) -> bool:
        """Whether it may well matter."""
        return bool((np.abs(self.read - self.truth) + self.doubt > self._visible(least, rays)).any())
