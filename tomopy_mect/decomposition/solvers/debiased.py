"""The default estimate in float64, on the full energy grid. `anchor` has its numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Bools, Floats
from ...simd.compiling import size
from ...simd.groups import whole_groups
from ..status import Flags, Status, flag
from . import folds, safeguarded
from .anchor import ANCHORED, FAR, HALF_COUNT, KNEE, LEAST_WIDTH, MOST_CORRECTION, REACH, WIDTH
from .debiased_kernel import POLISHED, QUICK_MOVES, Steps, blank_steps, moments_scratch, step_from_anchors
from .normalized import NormalizedSystem
from .safeguarded import RayBatch, SafeguardedEstimates
from .safeguarded_kernel import Grid, Minimum, Patience, Penalty
from .search_lanes import SEARCH

# An optimum has run away, however well it fits, if its parts attenuate by over so many times 1 more than the ray does.
_MOST_CANCELLED = 5.0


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
        found = from_light_matter(batch.take(new), rough)
        start[:, new], searched[new] = found.sino, found.iterations[0]
    own = _Anchoring.of(batch)
    steps = _polished(batch, own, start)
    anchor, (moves,), (arrived,), means, (misfit,), step, (gain,), (bend,), (change, reach) = steps
    status = np.zeros(len(gain), np.uint16)
    overdone = (change > MOST_CORRECTION) & (reach * REACH**2 > 1)
    if folding.possible:
        unmatched = overdone | folds.unmatched(misfit, gain, bend)
        status = marks & np.uint16(Status.FOLD | folds.DOUBTFUL)
        if new.size:
            status[new] = folds.screen(batch.take(new), folding, anchor[:, new], gain[new])
    else:
        unmatched = overdone & (gain < 2 * FAR)  # a longer step is not taken anyway
    unmatched &= own.starved == 0
    status[unmatched] = Status.FOLD
    stays = own.starved + unmatched
    trust = np.minimum(np.fmax(2 - gain / FAR, 0), 1 - stays) * arrived

    sino = anchor + np.where(trust > 0, trust * step, 0)
    deviance = np.maximum(misfit - np.where(trust > 0, trust * gain, 0), 0)
    held = trust < 1
    # Where the counts overrule the prior, and have a sound optimum, that takes the anchor's place.
    if (far := whole_groups(np.flatnonzero(held & (stays == 0)))).size:
        best = safeguarded.solve(batch.take(far), nonnegative=False, keep_runaways=False)
        held[far] = (best.status != 0) | _cancels(system, best.sino, batch.depth[far])
        share = np.where(held[far], 0, 1 - trust[far])
        sino[:, far] += share * (best.sino - anchor[:, far])
        deviance[far] = np.where(held[far], deviance[far], best.deviance)
    status |= flag(held, Status.REGULARIZED) | flag(held & batch.has_enough_bins(), Status.RUNAWAY)
    return SafeguardedEstimates(sino, means, status, deviance, searched + moves)


def rough_anchor(batch: RayBatch, start: Floats) -> Floats:
    """The one nearest to `start`, to a tenth of σ."""
    own = _Anchoring.of(batch)
    return batch.fit(batch.system.coarse, start, own.extra, own.prior, -np.inf, safeguarded.ROUGHLY).sino


def step_bound(batch: RayBatch) -> Floats:
    """`(N, R)`: the precision that bounds the step from the anchor."""
    return _Anchoring.of(batch).bound


def correction(batch: RayBatch, anchor: Floats) -> Floats:
    """The step that is left if the batch's counts are the means at `anchor`: that of the bias alone."""
    return _steps(batch, _Anchoring.of(batch), anchor, 0).step


def from_light_matter(batch: RayBatch, rough: Grid) -> Minimum:
    """The anchors, on the `rough` nodes."""
    own = _Anchoring.of(batch)
    return batch.fit(rough, own.prior.mean, own.extra, own.prior, -np.inf, SEARCH)


def _cancels(system: NormalizedSystem, sino: Floats, depth: Floats) -> Bools:
    """Whether huge parts cancel at some energies only. If they do at every one, as at close lines, it is sound."""
    parts = (np.abs(sino) * system.hardest[:, None]).sum(axis=0)
    net = np.abs(np.einsum("ir,ik->kr", sino, system.values)).max(axis=0)
    return np.minimum(parts, net) > _MOST_CANCELLED * (np.abs(depth) + 1)


def _polished(batch: RayBatch, own: _Anchoring, start: Floats) -> Steps:
    """The steps from the anchors that are next to `start`."""
    steps = _steps(batch.with_counts(batch.signals.counts + own.extra), own, start, QUICK_MOVES)
    if (slow := whole_groups(np.flatnonzero(steps.arrived[0] == 0))).size:
        batch = batch.take(slow)
        own = _Anchoring.of(batch)
        found = batch.fit(batch.system.grid, start[:, slow], own.extra, own.prior, -np.inf, Patience(POLISHED))
        again = _steps(batch.with_counts(batch.signals.counts + own.extra), own, found.sino, 0)
        for whole, part in zip(steps, again._replace(moves=found.iterations, arrived=found.converged), strict=True):
            whole[:, slow] = part
    return steps


def _steps(batch: RayBatch, own: _Anchoring, start: Floats, moves: int) -> Steps:
    """After at most so many `moves` from `start` towards the anchors."""
    bins, bases, grid = batch.system.bins, batch.system.bases, batch.system.grid
    steps, scratch = blank_steps(start, bins), (grid.scratch(), moments_scratch(bins, bases))
    step_from_anchors(size(bases), grid, batch.signals, own.prior, own.bound, moves, steps, *scratch)
    return steps
