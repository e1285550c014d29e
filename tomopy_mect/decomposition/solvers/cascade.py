"""Solve a run of rays: each solver takes those that the one before it does not vouch for.

Exact ML of a square system starts with its own kernel. Then come the general kernel with few nodes, for light objects,
the same with more nodes, and last the safeguarded solver. A ray whose anchor is found, but whose step from there needs
float64, goes to the `precise` stage at once. For the default estimate of two bins, a shorter kernel comes first. If
they fold, it and exact ML keep to a `clearing`. With `nonnegative`, the first stage keeps only rays with no negative
part, and the bounded kernel takes the others. Whichever solver gave a ray its value, `judge` has the last word on
folds, and `rivals` on a bad fit.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._caching import remembered
from ..._checks import Bools, Floats, Indices
from ...physics import ForwardModel
from ...simd.groups import columns, whole_groups
from ..counts.beam import ABSURD_TRANSMISSION, FAINT_SHARE, SURELY_LIT, Rays
from ..estimates import Estimate, blank_estimate, put
from ..method import Method
from ..status import Flags, Status, flag, flagged
from . import debiased, folds, rivals, safeguarded, uncounted
from .anchor import ANCHORED
from .clearing import faces_of
from .general_kernel import LACKING
from .judge import Judge
from .nodes import edges
from .normalized import NormalizedSystem
from .precise import Precise
from .safeguarded_kernel import Grid
from .tuned import Stage
from .tuning import (
    BoundedTuning,
    GeneralTuning,
    PairTuning,
    SquareTuning,
    confined,
    rough_grid,
    tune_bounded,
    tune_general,
    tune_square,
)
from .valleys import Valleys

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
        self.folding = folds.Folding.of(system)
        self.has_rivals = rivals.may_have_rivals(system)

    @functools.cached_property
    def valleys(self) -> Valleys:
        return Valleys.of(self.system, self.folding)

    @functools.cached_property
    def square(self) -> SquareTuning | None:
        served = self.system.bins == self.system.bases and not self.folding.possible
        return tune_square(self.system) if served else None

    @functools.cached_property
    def light(self) -> GeneralTuning:
        return tune_general(self.system, heavy=False, folding=self.folding, valleys=self.valleys)

    @functools.cached_property
    def heavy(self) -> GeneralTuning:
        return tune_general(self.system, heavy=True, folding=self.folding, valleys=self.valleys)

    @functools.cached_property
    def clearing(self) -> list[Floats] | None:
        return faces_of(self.system, self.folding) if self.folding.possible and self.system.bins == 2 else None

    @functools.cached_property
    def pair(self) -> PairTuning | None:
        faces = self.clearing if self.folding.possible else []
        if faces is None or not self.system.bins == self.system.bases == 2:
            return None
        light, heavy = (confined(own.tuning, faces) for own in (self.light, self.heavy))
        return PairTuning(light, heavy, self.light.prior, self.light.search)

    @functools.cached_property
    def cleared(self) -> list[Stage]:
        """Exact ML needs no test for folds within the clearing, unless an object beyond it can read as one inside."""
        if self.folding.negative_twins or edges(self.system.values) or (faces := self.clearing) is None:
            return []
        tables = self.light, self.heavy
        return [Stage(own._replace(tuning=confined(own.tuning, faces), can_fold=False)) for own in tables]

    @functools.cached_property
    def bounded_light(self) -> BoundedTuning:
        return tune_bounded(self.system, self.light)

    @functools.cached_property
    def bounded_heavy(self) -> BoundedTuning:
        return tune_bounded(self.system, self.heavy)

    @functools.cached_property
    def rough(self) -> Grid:
        return rough_grid(self.heavy.tuning)

    @functools.cached_property
    def precise(self) -> Precise:
        return Precise.of(self.system, self.folding.possible)

    @functools.cached_property
    def judge(self) -> Judge:
        return Judge.of(self.system, self.heavy)

    @functools.cached_property
    def agents(self) -> list[rivals.Agent]:
        return rivals.agents_of(self.system, self.rough) if self.has_rivals else []

    @functools.cached_property
    def plain_below(self) -> float:
        return uncounted.thinnest_in_doubt(self.system)

    def __getstate__(self) -> dict[str, Any]:
        """Another machine gets every tuning, since its own linear algebra might round them differently."""
        prepared = "square", "light", "heavy", "pair", "cleared", "rough", "precise", "agents", "plain_below"
        return vars(self) | {name: getattr(self, name) for name in prepared}

    def _is_wary(self, method: Method) -> bool:
        """Signals that are no counts may stand for few, which in some systems can make a second valley."""
        return not method.counted and self.valleys.each_bin > 0

    def _stages(self, method: Method) -> Iterator[Stage]:
        """Each is prepared only when a ray needs it. The kernel for two bins has both sets of nodes from the start."""
        if method.solver != "tuned":
            return
        if not method.debiased and not method.nonnegative and self.cleared:
            yield from [*self.cleared, Stage(self.heavy)] if method.counted else self.cleared
            return
        # With no bin to spare, no ray shows the noise that `uncounted.stands` asks for.
        if self._is_wary(method) and self.system.bins == self.system.bases:
            return
        square = None if method.debiased else self.square
        if square is not None:
            yield Stage(square)
        pair = self.pair if method.debiased else None
        if pair is not None:
            yield Stage(pair)
        elif square is None or not method.nonnegative:
            yield Stage(self.light, method.debiased)
        if not method.nonnegative:
            yield Stage(self.heavy, method.debiased)
        elif not self.folding.possible:
            yield Stage(self.bounded_light)
            yield Stage(self.bounded_heavy)

    def solve(self, rays: Rays, method: Method, found: Estimate) -> None:
        """Fill `found`, whose status is still blank."""
        index, count = rays.uncounted(), len(found.status)
        if not index.size:
            self._solve(rays, method, found)
        elif index.size == count:
            self._solve_uncounted(rays.trimmed(), method, found)
        else:
            for part, solve in (index, self._solve_uncounted), (np.delete(np.arange(count), index), self._solve):
                own = blank_estimate(np.empty((self.system.bases, part.size), np.float32), part.size)
                solve(rays.only(part), method, own)
                put(own, found, part)
        _flag_left_out(rays, found.status)

    def _solve(self, rays: Rays, method: Method, found: Estimate) -> None:
        stages = self._stages(method)
        first = next(stages, None)
        remaining = np.arange(rays.counts.shape[1]) if first is None else first.solve_all(rays, found)
        if method.nonnegative and first is not None:
            remaining = _with_those(remaining, found.sino.min(axis=0) < 0)
        anchored = remaining[:0]
        while True:
            marked = _is_anchored(found, remaining)
            anchored = np.concatenate([anchored, remaining[marked]])
            remaining = remaining[~marked]
            if not remaining.size or (stage := next(stages, None)) is None:
                break
            remaining = stage.solve_some(rays, found, remaining)
        for index in _batches(anchored, len(rays.counts)):
            self.precise.finish(rays, found, index)
        # Side by side, rays that need few steps wait for no other.
        remaining = np.concatenate([anchored[_is_anchored(found, anchored)], remaining])
        if self._is_wary(method) and self.system.bins > self.system.bases:
            remaining = _with_those(remaining, ~uncounted.stands(self.system, self.plain_below, rays, found))
        for index in _batches(remaining, len(rays.counts)):
            self._solve_safeguarded(rays, method, found, index)
        if self.folding.possible and method.debiased:
            self._judge_folds(rays, found.status)
        if self.has_rivals:
            self._try_rivals(rays, method, found)

    def _try_rivals(self, rays: Rays, method: Method, found: Estimate) -> None:
        suspects = rivals.suspects(self.system, rays, found)
        for index in _batches(suspects, len(rays.counts)) if suspects.size and self.agents else ():
            batch, factor = safeguarded.make_batch(self.system, rays.only(index))
            rival, wins = rivals.best(batch, self.agents, found.deviance[index] * factor)
            if (won := whole_groups(np.flatnonzero(wins))).size:
                self._solve_safeguarded(rays, method, found, index[won], rival[:, won])

    def _judge_folds(self, rays: Rays, status: Flags) -> None:
        """Those in doubt, unless their value is the prior's anyway, or they are too thin."""
        doubtful = flagged(status, folds.DOUBTFUL)
        status[doubtful] -= np.uint16(folds.DOUBTFUL)
        for index in _batches(doubtful[status[doubtful] & np.uint16(Status.REGULARIZED) == 0], len(rays.counts)):
            batch, _ = safeguarded.make_batch(self.system, rays.only(index))
            if (thick := whole_groups(np.flatnonzero(batch.depth >= self.folding.thinnest))).size:
                status[index[thick]] |= flag(self.judge.at_fold(batch.take(thick)), Status.FOLD)

    def _solve_uncounted(self, rays: Rays, method: Method, found: Estimate) -> None:
        """They have no known σ or bias, so they are solved exactly."""
        factor = uncounted.STAND_IN_FLUX / rays.beam.air.sum(axis=0, dtype=np.float64)
        bright = rays.times(factor)
        found.deviance[:] = 0
        self._solve(bright, dataclasses.replace(method, bias_correction=False, counted=False), found)
        if method.debiased:
            uncounted.hold_runaways(self.system, bright, found)
        found.deviance[:] /= rays.per_ray(factor)

    def _solve_safeguarded(
        self, rays: Rays, method: Method, found: Estimate, index: Indices, near: Floats | None = None
    ) -> None:
        chosen = rays.only(index)
        batch, factor = safeguarded.make_batch(self.system, chosen)
        if not method.counted:
            batch = dataclasses.replace(batch, plain_below=self.plain_below)
        counts, taken, used = chosen.counts, batch.signals.counts / factor, batch.signals.air > 0
        status = flag(~used.all(axis=0), Status(LACKING))
        if not method.debiased:
            keep_runaways = method.bias_correction is False
            own = safeguarded.solve(batch, nonnegative=method.nonnegative, keep_runaways=keep_runaways, near=near)
        elif near is None:
            own = debiased.solve(batch, self.folding, self.rough, columns(found.sino, index), found.status[index])
        else:
            own = debiased.solve(batch, self.folding, self.rough, near, np.full(len(index), ANCHORED, np.uint16))
        if (empty := used & (counts <= 0)).any():
            # A bin that the object absorbs is rightly empty, if enough others are lit to give the optimum.
            lit = np.where(taken > SURELY_LIT, 1.0, np.where(taken > 0, FAINT_SHARE, 0.0)).sum(axis=0)
            starved = (own.status != 0) | (lit < self.system.bases)
            means = batch.linearize(own.sino)[0] if own.means is None else own.means
            empty &= starved | (means / factor - counts > SURELY_LIT)
            status |= flag((empty & (counts == 0)).any(axis=0), Status.ZERO_COUNT)
            status |= flag((empty & (counts < 0)).any(axis=0), Status.NEGATIVE_COUNT)
        judged = self.folding.possible and not method.debiased
        if judged:
            status |= flag(self.judge.at_fold(batch, own.sino), Status.FOLD)
        if self.system.bins == self.system.bases and not method.nonnegative:
            status |= flag((own.status == 0) & (own.deviance > (_MATCHED if judged else folds.STRANDED)), Status.FOLD)

        deviance = np.minimum(own.deviance / factor, np.finfo(np.float32).max)
        iterations = np.minimum(own.iterations, np.iinfo(np.uint8).max)
        put(Estimate(own.sino, status | own.status, deviance, iterations), found, index)  # type: ignore[arg-type]


def _is_anchored(found: Estimate, index: Indices) -> Bools:
    return found.status[index] & np.uint16(ANCHORED) != 0


def _with_those(index: Indices, more: Bools) -> Indices:
    more[index] = True
    return np.flatnonzero(more)


def _batches(index: Indices, bins: int) -> Iterator[Indices]:
    step = max(_BATCH_RAYS, _BATCH_VALUES // bins)
    return (whole_groups(index[start : start + step]) for start in range(0, len(index), step))


def _flag_left_out(rays: Rays, status: Flags) -> None:
    """Say why a bin is left out, for the rays that the solvers marked as lacking one."""
    index = flagged(status, LACKING)
    counts = columns(rays.counts, index)
    air = rays.beam.air.take(rays.entries(index), axis=1)
    given = np.zeros(len(index), np.uint16) if rays.flags is None else rays.flags[index]
    dead = air == 0
    finite = np.isfinite(counts)
    status[index] = (
        status[index] & ~np.uint16(LACKING)
        | flag((~finite & ~dead).any(axis=0) & (given == 0), Status.NOT_FINITE)
        | flag(dead.any(axis=0), Status.DEAD_PIXEL)
        | flag((finite & ~dead & (counts > ABSURD_TRANSMISSION * air)).any(axis=0), Status.SATURATED)
    )
    if rays.flags is not None:
        status |= rays.flags
