"""The default estimate in float64, on the full energy grid. `anchor` has its numbers."""

import numpy as np

from ..._checks import Floats
from ...simd.groups import whole_groups
from ..status import Status, flag
from . import folds, safeguarded
from .anchor import BELOW, CHANCE, FAR, HALF_COUNT, KNEE, LEAST_WIDTH, REACH, SPREAD_WEIGHT, WIDTH
from .safeguarded import TOLERANCE, RayBatch, SafeguardedEstimates
from .safeguarded_kernel import Penalty

# Keeps a matrix invertible whose prior is lost in the rounding of its counts.
_RIDGE = 1e-13


def solve(batch: RayBatch, can_fold: bool) -> SafeguardedEstimates:
    """One scoring step from each ray's anchor. A ray stays there with fewer lit bins than bases, or unmatched."""
    system = batch.system
    counts = batch.signals.counts
    used = batch.lit_air > 0
    starved = np.clip(system.bases - np.minimum(counts, 1).sum(axis=0), 0, 1)
    wide = (system.sizes[:, None] / (np.abs(batch.depth) + 1)) ** 2
    tightness = (system.firmness[:, None] / (WIDTH * np.abs(batch.depth) + LEAST_WIDTH)) ** 2
    tightness[system.softest_basis] = wide[system.softest_basis]
    prior = Penalty(np.outer(system.light, batch.depth), tightness, KNEE)

    extra = used * starved * HALF_COUNT * system.bases / system.bins
    anchor = batch.fit(system.grid, prior.mean, extra, prior, -np.inf, TOLERANCE)
    offset = anchor.sino - prior.mean
    precision = tightness / (1 + KNEE * tightness * offset * np.maximum(offset, BELOW * offset)) ** 1.5
    step, plain, gain = _step(batch, counts + extra, anchor.sino, precision, wide / REACH**2)
    status = np.zeros(len(gain), np.uint16)
    stays = starved
    if can_fold:
        unmatched = (starved == 0) & folds.unmatched(batch, anchor.sino, plain, gain)
        status = np.where(unmatched, np.uint16(Status.FOLD), folds.screen(batch, anchor.sino, gain))
        stays = starved + unmatched
    trust = np.clip(2 - gain / FAR, 0, 1 - stays) * anchor.converged[0]

    sino = anchor.sino + np.where(trust > 0, trust * step, 0)
    deviance = np.maximum(anchor.deviance[0] - np.where(trust > 0, trust * gain, 0), 0)
    held = trust < 1
    # Where the counts overrule the prior, and have a sound optimum, that takes the anchor's place.
    if (far := whole_groups(np.flatnonzero(held & (stays == 0)))).size:
        best = safeguarded.solve(batch.take(far), nonnegative=False, keep_runaways=False)
        held[far] = best.status != 0
        share = np.where(held[far], 0, 1 - trust[far])
        sino[:, far] += share * (best.sino - anchor.sino[:, far])
        deviance[far] = np.where(held[far], deviance[far], best.deviance)
    status |= flag(held, Status.REGULARIZED) | flag(held & (used.sum(axis=0) >= system.bases), Status.RUNAWAY)
    return SafeguardedEstimates(sino, anchor.sino, status, deviance, anchor.iterations[0])


def _step(batch: RayBatch, counts: Floats, anchor: Floats, precision: Floats, bound: Floats) -> tuple[Floats, ...]:
    """The step `(N, R)`, the plain one, and the deviance that this gains. Matrices here are `(R, N, N)`."""
    mean, _, slopes = batch.linearize(anchor)
    slopes = slopes.transpose(2, 0, 1)

    def inverse(weights: Floats, diagonal: Floats) -> Floats:
        fisher = (slopes[:, :, :, None] * (slopes * weights.T[..., None])[:, :, None]).sum(axis=1)
        return np.linalg.inv(fisher + np.eye(len(anchor)) * (_RIDGE * fisher + diagonal.T[:, None])).astype(np.float64)

    def score(excess: Floats) -> Floats:
        return (slopes * excess.T[..., None]).sum(axis=1)[..., None]

    # The anchor's noise bends the model. As counts grow, this becomes the bias of ML itself (Cox and Snell).
    weights = np.maximum(mean, counts / 2 - CHANCE)
    posterior = inverse(weights, precision + bound)
    spread = posterior / 2 + SPREAD_WEIGHT * (posterior * precision.T[:, None]) @ posterior
    more = mean * (batch.linearize(anchor, spread.T)[1] + (slopes @ spread * slopes).sum(axis=2).T)
    # With half of those counts in the weights, the correction of a faint bin stays that of its logarithm.
    pull = score(mean - counts)
    step, plain = inverse(weights + more / 2, bound) @ (pull - score(more)), inverse(weights, bound) @ pull
    return step[..., 0].T, plain[..., 0].T, (pull * plain).sum(axis=(1, 2))
