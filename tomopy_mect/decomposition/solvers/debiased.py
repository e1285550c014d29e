"""The default estimate in float64, on the full energy grid. `anchor` has its numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Bools, Floats
from ...simd.compiling import size
from ...simd.groups import aligned, whole_groups
from ...simd.lanes import DOUBLES
from ..status import Flags, Status, flag
from . import folds, safeguarded
from .anchor import ANCHORED, BELOW, FAR, HALF_COUNT, KNEE, LEAST_WIDTH, REACH, WIDTH
from .debiased_kernel import Anchors, Steps, step_from_anchors
from .normalized import NormalizedSystem
from .safeguarded import RayBatch, SafeguardedEstimates
from .safeguarded_kernel import Grid, Minimum, Patience, Penalty
from .search_lanes import SEARCH

# In σ, the anchor's last step. Near a fold the step from there magnifies what is left a thousandfold.
_POLISH = Patience(1e-4)
# An optimum has run away, however well it fits, if its parts attenuate by over so many times 1 more than the ray does.
_MOST_CANCELLED = 5.0
# At a fold the bias correction can run away: it is over this in σ², and attenuates by over 1 more than the ray does.
# Float32 vouches for none that is so large.
_MOST_CORRECTION = 100.0


class _Anchoring(NamedTuple):
    """What defines each ray's anchor."""

    prior: Penalty
    bound: Floats  # (N, R): the precision that bounds the step from there
    starved: Floats  # (R,), from 0 to 1: by how much it has fewer lit bins than bases
    extra: Floats  # (M, R): the counts that it gets for that

    @classmethod
    def of(cls, batch: RayBatch) -> _Anchoring:
        system, depth = batch.system, np.abs(batch.depth)
        wide = (system.sizes[:, None] / (depth + 1)) ** 2
        tightness = (system.firmness[:, None] / (WIDTH * depth + LEAST_WIDTH)) ** 2
        tightness[system.softest_basis] = wide[system.softest_basis]
        starved = np.clip(system.bases - np.minimum(batch.signals.counts, 1).sum(axis=0), 0, 1)
        extra = (batch.lit_air > 0) * (starved * HALF_COUNT * system.bases / system.bins)
        return cls(Penalty(np.outer(system.light, batch.depth), tightness, KNEE), wide / REACH**2, starved, extra)


def solve(batch: RayBatch, folding: folds.Folding, rough: Grid, left: Floats, marks: Flags) -> SafeguardedEstimates:
    """One scoring step from each ray's anchor. A ray stays there with fewer lit bins than bases, or unmatched.

    `left` and `marks` are the value and status that float32 left. Only those of `ANCHORED` rays count. The others come
    from light matter, on the `rough` nodes as in float32, so that both take the same path.
    """
    system = batch.system
    start, searched = left.astype(np.float64), np.zeros(len(marks))
    if (new := whole_groups(np.flatnonzero(marks & np.uint16(ANCHORED) == 0))).size:
        found = _from_light_matter(batch.take(new), rough)
        start[:, new], searched[new] = found.sino, found.iterations[0]
    prior, bound, starved, extra = _Anchoring.of(batch)
    anchor = batch.fit(system.grid, start, extra, prior, -np.inf, _POLISH)
    anchors = Anchors(anchor.sino, _curvature(prior, anchor.sino), bound)
    step, (gain,), (bend,), (change, reach), means = _steps(batch, batch.signals.counts + extra, anchors)
    status = np.zeros(len(gain), np.uint16)
    stays = starved
    if folding.possible:
        overdone = (change > _MOST_CORRECTION) & (reach * REACH**2 > 1)
        unmatched = (starved == 0) & (folds.unmatched(anchor.deviance[0], gain, bend) | overdone)
        status = marks & np.uint16(Status.FOLD | folds.DOUBTFUL)
        if new.size:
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
        held[far] = (best.status != 0) | _cancels(system, best.sino, batch.depth[far])
        share = np.where(held[far], 0, 1 - trust[far])
        sino[:, far] += share * (best.sino - anchor.sino[:, far])
        deviance[far] = np.where(held[far], deviance[far], best.deviance)
    enough = (batch.lit_air > 0).sum(axis=0) >= system.bases
    status |= flag(held, Status.REGULARIZED) | flag(held & enough, Status.RUNAWAY)
    return SafeguardedEstimates(sino, means, status, deviance, searched + anchor.iterations[0])


def rough_anchor(batch: RayBatch, start: Floats) -> Floats:
    """The one nearest to `start`, to a tenth of σ."""
    own = _Anchoring.of(batch)
    return batch.fit(batch.system.coarse, start, own.extra, own.prior, -np.inf, safeguarded.ROUGHLY).sino


def correction(batch: RayBatch, anchor: Floats) -> Floats:
    """The step that is left if the batch's counts are the means at `anchor`: that of the bias alone."""
    prior, bound, _, _ = _Anchoring.of(batch)
    return _steps(batch, batch.signals.counts, Anchors(anchor, _curvature(prior, anchor), bound)).step


def _from_light_matter(batch: RayBatch, rough: Grid) -> Minimum:
    own = _Anchoring.of(batch)
    return batch.fit(rough, own.prior.mean, own.extra, own.prior, -np.inf, SEARCH)


def _cancels(system: NormalizedSystem, sino: Floats, depth: Floats) -> Bools:
    """Whether huge parts cancel at some energies only. If they do at every one, as at close lines, it is sound."""
    parts = (np.abs(sino) * system.hardest[:, None]).sum(axis=0)
    net = np.abs(np.einsum("ir,ik->kr", sino, system.values)).max(axis=0)
    return np.minimum(parts, net) > _MOST_CANCELLED * (np.abs(depth) + 1)


def _curvature(prior: Penalty, sino: Floats) -> Floats:
    offset = sino - prior.mean
    bent = 1 + prior.knee * prior.precision * offset * np.maximum(offset, BELOW * offset)
    return prior.precision / (bent * np.sqrt(bent))


def _steps(batch: RayBatch, counts: Floats, anchors: Anchors) -> Steps:
    bases, rays = anchors.sino.shape
    grid = batch.system.grid
    steps = Steps(*(np.empty((rows, rays)) for rows in (bases, 1, 1, 2, len(counts))))
    scratch = grid.scratch(), aligned((len(counts), bases + bases**2), DOUBLES, np.float64)
    step_from_anchors(size(bases), grid, batch.signals._replace(counts=counts), anchors, steps, *scratch)
    return steps
