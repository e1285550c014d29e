"""The bias that the default estimate leaves, found by drawing counts for a typical ray of the scan itself."""

from collections.abc import Iterator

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
from .status import Status

# So many rays of each run are averaged, and so many counts are drawn for each object.
_SAMPLED, _DRAWS = 1024, 1024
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

    worst = 1.0, 0, 0.0, 0.0, 0.0
    for truth in objects:
        total, slopes = system.transmission(truth[:, None])
        counts = air * total[:, 0]
        sigma = np.sqrt((np.linalg.pinv(slopes[0] * np.sqrt(counts)[:, None] / system.sizes) ** 2).sum(axis=1))
        sigma /= system.sizes
        if (sigma < _QUIET * least).all():
            continue
        read, doubt, noise = _mean_estimate(cascade, counts, air, slopes[0])
        excess = np.abs(read - truth) / np.max([least, _SIGMAS[0] * doubt, _SIGMAS[1] * noise / np.sqrt(rays)], axis=0)
        i = int(excess.argmax())
        worst = max(worst, (excess[i], i, truth[i], read[i], sigma[i]))
    if worst[0] > 1:
        _, i, held, reads, bound = worst
        unit = "" if basis.units[i] == "1" else f" {basis.units[i]}"
        size = f"A bias remains: a typical ray with {held:.3g}{unit} of {basis.names[i]} reads {reads:.3g} on average."
        cause = f"The basis is too weak for the counts: σ is {bound:.2g}{unit} in each ray."
        yield Finding("bias", size, cause, "Use fewer bases, binned pixels or more photons.")


def _mean_estimate(cascade: Cascade, mean: Floats, air: Floats, slopes: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean estimate for these mean counts, its standard error, and the spread of one estimate."""
    counts = np.random.default_rng(0).poisson(mean[:, None], (len(mean), _DRAWS))
    found = blank_estimate(np.empty((slopes.shape[1], _DRAWS), np.float32), _DRAWS)
    cascade.solve(Rays(counts, None, Beam(air[:, None], air[:, None], None), 0, 0), Method(), found)
    # The score has a mean of zero and explains most of the noise, so the intercept of a fit to it is far more exact.
    scores = np.linalg.qr(slopes * np.sqrt(mean)[:, None])[0].T @ ((counts.T - mean) / np.sqrt(mean)).T
    design = np.vstack([np.ones(_DRAWS), scores]).T
    fit = np.linalg.lstsq(design, found.sino.T.astype(np.float64), rcond=None)[0]
    return fit[0], (found.sino.T - design @ fit).std(axis=0) / np.sqrt(_DRAWS), found.sino.std(axis=1, dtype=np.float64)
