"""`ray_covariance`: the noise of the default estimate, from that estimate itself."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats
from ..analysis.bound import measured_frames, per_ray, ray_noise
from ..physics.model import ForwardModel, as_model
from ..simd.groups import whole_groups
from .counts.beam import Beam, Rays, may_be_counts
from .solvers.cascade import cascade_for
from .solvers.debiased import step_bound
from .solvers.retracing import anchors_of
from .solvers.safeguarded import RayBatch, make_batch

# So many rays are retraced at a time, which keeps them in the cache.
_BATCH = 1 << 13


def ray_covariance(sino: ArrayLike, system: ForwardModel, flat: ArrayLike | None = None) -> Floats:
    """The covariance of each ray of a measured sinogram, as `decompose` gives it by default.

    It is `crlb`, taken where the estimate has linearized the model. With many counts the two agree. With few, `crlb` of
    the noisy values themselves is now and then far too high, and those rays swamp the σ of an image. It is too
    low for exact ML (``bias_correction=False``) wherever that runs away.

    Parameters
    ----------
    sino : (N, ...) array_like
    system : System or Calibration
    flat : array_like, optional
        As for `crlb`.

    Returns
    -------
    (N, N, ...) ndarray

    Examples
    --------
    >>> system = mect.System([60], [[1e4]], ["water"])
    >>> sino = mect.decompose(np.array([[160, 170]]), system)
    >>> print(np.sqrt(mect.ray_covariance(sino, system)[0, 0]).round(2), "g/cm²")
    [0.38 0.37] g/cm²
    """
    system, frames = as_model(system), measured_frames(flat)

    return per_ray(lambda rays, flux: np.add(*default_noise(rays, system, flux, frames)), sino, system, flat)


def default_noise(sino: Floats, system: ForwardModel, flux: Floats, frames: Floats | float) -> tuple[Floats, Floats]:
    """`ray_noise` for default estimates `(N, ...)`, taken at their anchors.

    A ray that is dead or not finite, or whose air is that of transmission, has the bound at its own value.
    """
    normalized = cascade_for(system).system
    beam = _beam(system, flux, sino.shape[1:])
    rays = sino.reshape(len(sino), -1).astype(np.float64)
    damping = np.zeros(rays.shape)
    counted = np.flatnonzero(np.isfinite(rays).all(axis=0) & may_be_counts(beam.air))
    for start in range(0, len(counted), _BATCH):
        index = whole_groups(counted[start : start + _BATCH])
        batch, _ = make_batch(normalized, Rays(beam.lit_air, None, beam, 0, 0).only(index))
        rays[:, index] = anchors = anchors_of(batch, rays.take(index, axis=1))
        damping[:, index] = _damping(batch, anchors)
    return ray_noise(rays.reshape(sino.shape), system, flux, frames, np.moveaxis(damping.reshape(sino.shape), 0, -1))


def _damping(batch: RayBatch, anchors: Floats) -> Floats:
    """A step that is bounded by B has the variance F / (F + B)², which is 1 / (F + 2 B) until the bound rules it.

    With too few bins there is no step, and no σ.
    """
    return 2 * batch.has_enough_bins() * step_bound(batch.with_counts(batch.linearize(anchors)[0]))


def _beam(system: ForwardModel, flux: Floats, shape: tuple[int, ...]) -> Beam:
    """With an entry for each ray of this shape."""

    def rows(field: Floats) -> Floats:
        return np.moveaxis(np.broadcast_to(field, (*shape, field.shape[-1])), -1, 0).reshape(field.shape[-1], -1)

    counts = flux * system.spectra.counts_per_signal
    lit_air = rows(counts * np.moveaxis(system.air, 0, -1))
    if system.pixel_filter is None:
        return Beam(lit_air, lit_air, None)
    return Beam(rows(counts * system.spectra.air), lit_air, rows(system.pixel_filter.thickness[..., None]))
