"""Solve a run of rays: each solver takes those that the one before it does not vouch for.

First comes the tuned solver with few nodes, for light objects, then the same with more nodes, and last
the safeguarded one.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..._caching import remembered
from ..._checks import Indices
from ...physics import ForwardModel
from ...simd.groups import columns, whole_groups
from ..counts.beam import ABSURD_TRANSMISSION, FAINT_SHARE, SURELY_LIT, Rays
from ..estimates import Estimate
from ..method import Method
from ..status import Status, flag
from . import folds, safeguarded, tuned
from .normalized import NormalizedSystem
from .tuned_kernel import Tuning
from .tuning import HEAVY, LIGHT, Audience, make_tuning

# The safeguarded solver takes this many counts at a time, which bounds its memory, and at least this many rays.
_BATCH_VALUES, _BATCH_RAYS = 1 << 16, 64
# A square system's optimum matches its counts to far less than this deviance, unless it lies on a fold.
_MATCHED = 1e-3


@remembered
def cascade_for(system: ForwardModel) -> Cascade:
    return Cascade(NormalizedSystem.of(system))


class Cascade:
    """All that is prepared once for a system."""

    def __init__(self, system: NormalizedSystem) -> None:
        self.system = system
        self.can_fold = folds.can_fold(system)
        self.light = self._tune(LIGHT)

    @functools.cached_property
    def heavy(self) -> Tuning | None:
        return self._tune(HEAVY)

    def _tune(self, audience: Audience) -> Tuning | None:
        excluded = functools.partial(folds.near_fold, self.system) if self.can_fold else None
        return make_tuning(self.system, audience, excluded)

    def __getstate__(self) -> dict[str, Any]:
        """Another machine gets both tunings, since its own linear algebra might round them differently."""
        return vars(self) | {"heavy": self.heavy}

    def solve(self, rays: Rays, method: Method, found: Estimate) -> None:
        """Fill `found`, whose status is still blank."""
        if rays.flags is not None:
            found.status[:] = rays.flags
        if self.light is not None and method.solver == "tuned" and not method.bias_correction:
            remaining = tuned.solve_all(self.light, rays, found)
            if remaining.size and self.heavy is not None:
                remaining = tuned.solve_some(self.heavy, rays, found, remaining)
            if method.nonnegative:
                remaining = np.union1d(remaining, np.flatnonzero((found.sino < 0).any(axis=0)))
        else:
            remaining = np.arange(rays.counts.shape[1])
        step = max(_BATCH_RAYS, _BATCH_VALUES // len(rays.counts))
        for start in range(0, len(remaining), step):
            self._solve_safeguarded(rays, method, found, whole_groups(remaining[start : start + step]))

    def _solve_safeguarded(self, rays: Rays, method: Method, found: Estimate, index: Indices) -> None:
        pixel = rays.entries(index)
        counts = columns(rays.counts, index).astype(np.float64)
        air = rays.beam.air.take(pixel, axis=1).astype(np.float64, copy=False)
        lit_air = rays.beam.lit_air.take(pixel, axis=1).astype(np.float64, copy=False)
        filter_cm = np.zeros(len(index)) if rays.beam.filter_cm is None else rays.beam.filter_cm[0, pixel].astype(float)

        dead = air == 0
        finite = np.isfinite(counts)
        absurd = finite & ~dead & (counts > ABSURD_TRANSMISSION * air)
        used = finite & ~dead & ~absurd
        status = found.status[index]
        status |= (
            flag((~finite & ~dead).any(axis=0) & (status == 0), Status.NOT_FINITE)
            | flag(dead.any(axis=0), Status.DEAD_PIXEL)
            | flag(absurd.any(axis=0), Status.SATURATED)
        )
        taken = np.where(used & (counts > 0), counts, 0.0)
        batch, factor = safeguarded.make_batch(self.system, taken, air * used, lit_air * used, filter_cm)
        own = safeguarded.solve(batch, nonnegative=method.nonnegative, bias_correction=method.bias_correction)
        if (empty := used & (counts <= 0)).any():
            # A bin that the object absorbs is rightly empty, if enough others are lit to give the optimum.
            lit = np.where(taken > SURELY_LIT, 1.0, np.where(taken > 0, FAINT_SHARE, 0.0)).sum(axis=0)
            starved = (own.status != 0) | (lit < self.system.bases)
            empty &= starved | (batch.linearize(own.sino)[0] / factor - counts > SURELY_LIT)
            status |= flag((empty & (counts == 0)).any(axis=0), Status.ZERO_COUNT)
            status |= flag((empty & (counts < 0)).any(axis=0), Status.NEGATIVE_COUNT)
        if self.can_fold:
            status |= flag(folds.at_fold(batch, own.sino), Status.FOLD)
            if not method.nonnegative:
                status |= flag((own.status == 0) & (own.deviance > _MATCHED), Status.FOLD)

        for row, values in zip(found.sino, own.sino, strict=True):
            row[index] = values
        found.status[index] = status | own.status
        found.deviance[index] = np.minimum(own.deviance / factor, np.finfo(np.float32).max)
        found.iterations[index] = np.minimum(own.iterations, np.iinfo(np.uint8).max)
