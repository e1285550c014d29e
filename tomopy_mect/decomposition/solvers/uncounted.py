"""Signals that are no counts. They are solved exactly, as if they were bright counts.

That makes their noise look like a misfit, for which the safeguarded solver would try other valleys, and take one that
happens to fit the noise better. So a plain optimum stands, unless an object as thick can pass for one. Nor does any
prior hold such a ray back, so by default one that has run away is solved again, as if it had few counts.
"""

from __future__ import annotations

import numpy as np

from ..._checks import Bools
from ...simd.groups import whole_groups
from ..counts.beam import Rays
from ..estimates import Estimate
from ..status import Status, flag
from . import debiased
from .anchor import REACH
from .folds import any_objects
from .normalized import NormalizedSystem
from .safeguarded import GROSS, is_plain, make_batch, noiseless, suspicious_cost

# With so many counts in air, no prior has a say.
STAND_IN_FLUX = 1e7
# With so many in the ray itself, the prior has the say in all but its attenuation.
_FEW_COUNTS = 20.0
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
    """Where what the tuned solver has `found` needs no float64."""
    with np.errstate(all="ignore"):
        total = rays.counts.sum(axis=0)
        depth = np.log(rays.per_ray(rays.beam.lit_air.sum(axis=0)) / total)
        plain = is_plain(system, found.sino, found.deviance, total, depth)
    return plain & (depth < thinnest) & (found.deviance > _NOISELESS)


def hold_runaways(system: NormalizedSystem, rays: Rays, found: Estimate) -> None:
    """Give its anchor to each ray that is further from light matter than the default's step can reach.

    An optimum that fits, with every bin lit, stays: two bases that are much alike make any other matter of huge parts.
    """
    limits = (REACH / system.firmness[:, None]).astype(np.float32)
    if not (index := np.flatnonzero((np.abs(found.sino) > limits).any(axis=0))).size:
        return
    batch, _ = make_batch(system, rays.only(index))
    total, offsets = batch.signals.counts.sum(axis=0), found.sino[:, index] - np.outer(system.light, batch.depth)
    far = (np.abs(offsets) > limits * (np.abs(batch.depth) + 1)).any(axis=0)
    unfit = (found.status[index] & np.uint16(Status.REGULARIZED) != 0) | (found.deviance[index] > GROSS * total)
    unfit |= (batch.signals.counts == 0).any(axis=0)
    if (wild := whole_groups(np.flatnonzero(far & unfit))).size:
        index, factor = index[wild], _FEW_COUNTS / np.maximum(total[wild], _FEW_COUNTS)
        batch, _ = make_batch(system, rays.only(index).times(factor))
        anchor = debiased.from_light_matter(batch, system.coarse)
        found.sino[:, index], found.deviance[index] = anchor.sino, anchor.deviance[0] / factor
        found.status[index] |= flag(batch.has_enough_bins(), Status.RUNAWAY) | np.uint16(Status.REGULARIZED)
