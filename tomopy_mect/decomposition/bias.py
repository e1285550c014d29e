"""The bias that the default estimate leaves or adds, found for a typical ray of the scan itself, and a dark one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from .._findings import Finding
from ..physics.basis import Basis, unit_suffix
from .counts.beam import Beam, Rays
from .estimates import blank_estimate
from .method import Method
from .solvers.cascade import Cascade
from .solvers.normalized import NormalizedSystem
from .status import Tally
from .typical import Typical

# So many counts are drawn for each object.
_DRAWS = 1024
# Where those leave it open, up to so many more are drawn, and no more than this share of the scan's rays.
_MOST_DRAWS, _DRAWN_SHARE = 16384, 1 / 8
# An insert has this share of the typical ray's attenuation. A bias matters from the second share of that on.
_INSERT, _MATTERS = 0.15, 0.1
# In the darkest rays, which are few, it must be so many times as large.
_IF_DARK = 2
# It must also stand out by so many standard errors: of the draws, and of the mean of all rays of the scan.
_SIGMAS = 4, 2
# No bias matters where the bound is under this many times the least that would.
_QUIET = 2
# Under this attenuation there is no object.
_AIR = 0.05
# Counts are too calm with under this share of Poisson's variance, and too rough over the second, by so many σ.
_TOO_CALM, _TOO_ROUGH, _NOISE_SIGMAS = 0.6, 2.0, 5
# The mean ray of such counts is off itself. So many rounds find the true one.
_ROUNDS = 3


def check_bias(cascade: Cascade, basis: Basis, tally: Tally) -> Iterator[Finding]:
    """Whether the typical ray would read wrong on average, or else the darkest, as through metal."""
    system = cascade.system
    if not isinstance(tally.typical, np.ndarray) or not tally.typical[0] > 0:
        return
    typical = Typical.of(tally.typical, system.bases)
    if not system.sizes @ typical.sino > _AIR:
        return
    least = _least(system, typical.sino)
    if typical.counted and typical.variance_share(_NOISE_SIGMAS) < _TOO_CALM:
        yield from _overshoot(cascade, basis, typical.sino, typical.air, least, typical.variance_share())
    elif (gain := _gain(typical, tally)) or typical.counted:
        source = _Source(typical.air, gain)
        usual = _with_inserts(system, _real(system, typical.sino)) + _as_metal(system, typical.sino)
        if reading := _remainder(cascade, usual, source, least, tally.rays):
            yield _remains(basis, "a typical ray", source, *reading)
        elif gain is None:
            yield from _in_the_dark(cascade, basis, source, *typical.darkest())


def _in_the_dark(cascade: Cascade, basis: Basis, source: _Source, rays: float, dark: Floats) -> Iterator[Finding]:
    system = cascade.system
    if not system.sizes @ dark > _AIR:
        return
    objects = [_real(system, dark), *_as_metal(system, dark)]
    if reading := _remainder(cascade, objects, source, _IF_DARK * _least(system, dark), rays):
        yield _remains(basis, "a dark ray", source, *reading)


def _least(system: NormalizedSystem, ray: Floats) -> Floats:
    """The bias of each basis that matters."""
    return _MATTERS * _INSERT * (system.sizes @ ray) / system.sizes


def _gain(typical: Typical, tally: Tally) -> float | None:
    """What a photon adds to the signals, if their noise shows that they are no counts. A deviance is a surer test."""
    if typical.counted and (tally.freedom or typical.gain(_NOISE_SIGMAS) < _TOO_ROUGH):
        return None
    return typical.gain() or None


def _real(system: NormalizedSystem, mean: Floats) -> Floats:
    """The mean of a weak basis is noisy itself, and light matter has no less of any than polyethylene."""
    depth = system.sizes @ mean
    real = np.maximum(mean, depth * system.floor)
    return real * depth / (system.sizes @ real)


def _as_metal(system: NormalizedSystem, mean: Floats) -> list[Floats]:
    """If the mean lacks the softest basis, that may be real too, as long as it still attenuates every energy."""
    depth, softest = system.sizes @ mean, system.softest_basis
    metal = np.maximum(mean, depth * system.floor)
    if not mean[softest] < metal[softest]:
        return []
    seen = system.values[:, system.values[softest] > 0]
    metal[softest] = max(mean[softest], metal[softest] - max((metal @ seen / seen[softest]).min(), 0))
    return [metal * depth / (system.sizes @ metal)]


def _overshoot(
    cascade: Cascade, basis: Basis, mean: Floats, air: Floats, least: Floats, share: float
) -> Iterator[Finding]:
    """Counts with only a `share` of Poisson's variance have only that share of the bias that is taken out."""
    system, offset = cascade.system, np.zeros(len(mean))
    for _ in range(_ROUNDS):
        truth = _real(system, mean - offset)
        counts = air[:, None] * system.transmission(truth[:, None])[0]
        offset = (1 - share) * (_estimates(cascade, counts, air)[:, 0] - truth)
    if (excess := np.abs(offset) / least).max() > 1:
        reading = _reading(basis, int(excess.argmax()), truth, truth + offset)
        size = f"The bias correction overshoots: a typical ray {reading}."
        cause = f"The counts have {share:.0%} of the variance of Poisson's, as if they were averaged or smoothed."
        remedy = "Pass sums of counts, or state the gain. For signals with no noise, use bias_correction=False."
        yield Finding("noise", size, cause, remedy)


def _with_inserts(system: NormalizedSystem, ray: Floats) -> list[Floats]:
    """The ray as it is, and with an insert of any basis."""
    inserts = np.delete(np.diag(_least(system, ray) / _MATTERS), system.softest_basis, axis=0)
    return [ray, *((1 - _INSERT) * ray + inserts)]


def _remainder(
    cascade: Cascade, objects: list[Floats], source: _Source, least: Floats, rays: float
) -> tuple[_Trial, int] | None:
    """The object and the basis whose bias matters most in so many rays, if any does."""
    weak = [truth for truth in objects if (_bound(cascade.system, truth, source.photons) >= _QUIET * least).any()]
    trials = [_Trial.of(cascade, truth, source, _DRAWS) for truth in weak]
    more = min(_MOST_DRAWS, int(_DRAWN_SHARE * rays))
    # The weaker the basis, the more draws its bias needs to stand out.
    if more > _DRAWS and not any((trial.excess(least, rays) > 1).any() for trial in trials):
        trials = [_Trial.of(cascade, trial.truth, source, more) for trial in trials if trial.is_open(least, rays)]
    worst = max(trials, key=lambda trial: trial.excess(least, rays).max(), default=None)
    if worst is None or not (excess := worst.excess(least, rays)).max() > 1:
        return None
    return worst, int(np.argmax(np.abs(worst.read - worst.truth) / least * (excess > 1)))


def _remains(basis: Basis, ray: str, source: _Source, trial: _Trial, i: int) -> Finding:
    size = f"A bias remains: {ray} {_reading(basis, i, trial.truth, trial.read)} on average."
    if source.gain is None:
        cause = f"The basis is too weak for the counts: σ is {trial.spread[i]:.3g}{unit_suffix(basis, i)} in each ray."
        return Finding("bias", size, cause, "Use fewer bases, binned pixels or more photons.")
    air, photons = source.air.sum(), source.photons.sum()
    cause = f"The signals are no Poisson counts: air reads {air:.3g}, but has the noise of {photons:.2g} photons."
    remedy = "Pass raw counts, or state the gain, or air_counts= for transmission. If the pixels differ, calibrate."
    return Finding("noise", size, cause, remedy)


def _reading(basis: Basis, i: int, truth: Floats, read: Floats) -> str:
    return f"with {truth[i]:.3g}{unit_suffix(basis, i)} of {basis.names[i]} reads {read[i]:.3g}"


def _estimates(cascade: Cascade, counts: NDArray[Any], air: Floats) -> Floats:
    found = blank_estimate(np.empty((cascade.system.bases, counts.shape[1]), np.float32), counts.shape[1])
    beam = Beam(air[:, None], air[:, None], None)
    cascade.solve(Rays(counts, None, beam, 0, 0, counts.dtype.kind == "i"), Method(), found)
    return found.sino.astype(np.float64)


def _bound(system: NormalizedSystem, truth: Floats, air: Floats) -> Floats:
    """The least σ of each basis."""
    total, slopes = system.transmission(truth[:, None])
    whitened = slopes[0] * np.sqrt(air[:, None] * total) / system.sizes
    return np.linalg.norm(np.linalg.pinv(whitened), axis=1) / system.sizes


class _Source(NamedTuple):
    air: Floats  # (M,)
    gain: float | None  # what a photon adds, if the signals are no counts

    @property
    def photons(self) -> Floats:
        return self.air / (self.gain or 1.0)


class _Trial(NamedTuple):
    """What the estimates of one object's drawn counts come to. Each is `(N,)`."""

    truth: Floats
    read: Floats  # their mean
    doubt: Floats  # its standard error
    spread: Floats  # the σ of one

    @classmethod
    def of(cls, cascade: Cascade, truth: Floats, source: _Source, draws: int) -> _Trial:
        total, slopes = cascade.system.transmission(truth[:, None])
        mean = source.photons * total[:, 0]
        counts = np.random.default_rng(0).poisson(mean[:, None], (len(mean), draws))
        sino = _estimates(cascade, counts * (source.gain or 1), source.air).T
        # The score has a mean of zero and explains most of the noise, so a fit to it has a far more exact intercept.
        scores = ((counts.T - mean) / np.sqrt(mean)) @ np.linalg.qr(slopes[0] * np.sqrt(mean)[:, None])[0]
        design = np.c_[np.ones(draws), scores]
        fit = np.linalg.lstsq(design, sino, rcond=None)[0]
        return cls(truth, fit[0], (sino - design @ fit).std(axis=0) / np.sqrt(draws), sino.std(axis=0))

    def _visible(self, least: Floats, rays: float) -> Floats:
        return np.maximum(least, _SIGMAS[1] * self.spread / np.sqrt(rays))

    def excess(self, least: Floats, rays: float) -> Floats:
        """Over 1 where the bias surely matters in a scan of so many rays."""
        return np.abs(self.read - self.truth) / np.maximum(self._visible(least, rays), _SIGMAS[0] * self.doubt)

    def is_open(self, least: Floats, rays: float) -> bool:
        """Whether it may well matter."""
        return bool((np.abs(self.read - self.truth) + self.doubt > self._visible(least, rays)).any())
