"""Signals that are no counts. They are solved exactly, as if they were bright counts.

That makes their noise look like a misfit, for which the safeguarded solver would try other valleys, and take one that
happens to fit the noise better. So a plain optimum stands, unless an object as thick can pass for one.
"""

from __future__ import annotations

import numpy as np

from ..._checks import Bools
from ..counts.beam import Rays
from ..estimates import Estimate
from .folds import any_objects
from .normalized import NormalizedSystem
from .safeguarded import is_plain, noiseless, suspicious_cost

# With so many counts in air, no prior has a say.
STAND_IN_FLUX = 1e7
# The thinnest trial object that light matter leads astray bounds all rays by this share of its depth.
_MARGIN = 0.5
# With a lower deviance the signals may have no noise, and float32's error would show.
_NOISELESS = 1e-3


def thinnest_in_doubt(system: NormalizedSystem) -> float:
    """The −ln transmission from which on a plain optimum may be the wrong one."""
    objects = any_objects(system)
    batch = noiseless(system, objects, STAND_IN_FLUX, np.random.default_rng(1).random(objects.shape[1:]))
    fit = batch.regularized_from(batch.prior.mean, -np.inf)
    lost = batch.has_plain(fit) & (fit.deviance[0] > suspicious_cost(system))
    return _MARGIN * float(batch.depth[lost].min(initial=np.inf))


def stands(system: NormalizedSystem, thinnest: float, rays: Rays, found: Estimate) -> Bools:
    """Where what the tuned solver has `found` needs no float64. Each ray has its own beam."""
    with np.errstate(all="ignore"):
        total = rays.counts.sum(axis=0)
        depth = np.log(rays.beam.lit_air.sum(axis=0) / total)
        plain = is_plain(system, found.sino, found.deviance, total, depth)
    return plain & (depth < thinnest) & (found.deviance > _NOISELESS)
