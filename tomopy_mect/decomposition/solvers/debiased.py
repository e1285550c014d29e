"""The default estimate in float64, on the full energy grid. `anchor` has its numbers."""

import numpy as np

from ..._checks import Floats
from ...simd.compiling import size
from ...simd.groups import aligned, whole_groups
from ...simd.lanes import DOUBLES
from ..status import Flags, Status, flag
from . import folds, safeguarded
from .anchor import ANCHORED, BELOW, FAR, HALF_COUNT, KNEE, LEAST_WIDTH, REACH, WIDTH
from .debiased_kernel import Anchors, Steps, step_from_anchors
from .safeguarded import RayBatch, SafeguardedEstimates
from .safeguarded_kernel import Penalty

# In σ, the anchor's last step. Near a fold the step from there magnifies what is left a thousandfold.
_TOLERANCE = 1e-4


def solve(batch: RayBatch, folding: folds.Folding, left: Floats, marks: Flags) -> SafeguardedEstimates:
    """One scoring step from each ray's anchor. A ray stays there with fewer lit bins than bases, or unmatched.

    `left` and `marks` are the value and status that float32 left. Only those of `ANCHORED` rays count.
    """
    system = batch.system
    counts = batch.signals.counts
    used = batch.lit_air > 0
    starved = np.clip(system.bases - np.minimum(counts, 1).sum(axis=0), 0, 1)
    wide = (system.sizes[:, None] / (np.abs(batch.depth) + 1)) ** 2
    tightness = (system.firmness[:, None] / (WIDTH * np.abs(batch.depth) + LEAST_WIDTH)) ** 2
    tightness[system.softest_basis] = wide[system.softest_basis]
    prior = Penalty(np.outer(system.light, batch.depth), tightness, KNEE)

    extra = used * starved * HALF_COUNT * system.bases / system.bins
    anchored = marks & np.uint16(ANCHORED) != 0
    anchor = batch.fit(system.grid, np.where(anchored, left, prior.mean), extra, prior, -np.inf, _TOLERANCE)
    offset = anchor.sino - prior.mean
    bent = 1 + KNEE * tightness * offset * np.maximum(offset, BELOW * offset)
    precision = tightness / (bent * np.sqrt(bent))
    step, (gain,), (bend,), means = _steps(batch, counts + extra, Anchors(anchor.sino, precision, wide / REACH**2))
    status = np.zeros(len(gain), np.uint16)
    stays = starved
    if folding.possible:
        unmatched = (starved == 0) & folds.unmatched(anchor.deviance[0], gain, bend)
        status = marks & np.uint16(Status.FOLD | folds.DOUBTFUL)
        if (new := whole_groups(np.flatnonzero(~anchored))).size:
            status[new] = folds.screen(batch.take(new), folding, anchor.sino[:, new], gain[new])
        status[unmatched] = Status.FOLD
        stays = starved + unmatched
    trust = np.minimum(np.fmax(2 - gain / FAR, 0), 1 - stays) * anchor.converged[0]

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
    return SafeguardedEstimates(sino, means, status, deviance, anchor.iterations[0])


def _steps(batch: RayBatch, counts: Floats, anchors: Anchors) -> Steps:
    bases, rays = anchors.sino.shape
    grid = batch.system.grid
    steps = Steps(*(np.empty((rows, rays)) for rows in (bases, 1, 1, len(counts))))
    scratch = grid.scratch(), aligned((len(counts), bases + bases**2), DOUBLES, np.float64)
    step_from_anchors(size(bases), grid, batch.signals._replace(counts=counts), anchors, steps, *scratch)
    return steps
