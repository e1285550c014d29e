"""The verdict on rays that may lie at a fold. Both solvers ask the same judge."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Bools, Floats, Singles
from ...simd.compiling import size
from ...simd.groups import whole_groups
from ...simd.lanes import SINGLES
from . import folds, judge_kernel
from .anchor import FAR
from .judge_kernel import Docket, Verdicts
from .likelihood_lanes import make_scratch
from .normalized import NormalizedSystem
from .safeguarded import RayBatch
from .tuning import GeneralTuning

# A brighter ray is judged as if air held this many counts: its noise would be below the rounding and the nodes' error.
_MOST_FLUX = 1e9
# In σ², how far an optimum is from the real object that fits best, if it is that object's twin.
_APART = 4 * FAR


class Judge(NamedTuple):
    tables: GeneralTuning  # for heavy objects
    starts: Singles  # `NormalizedSystem.starts`

    @classmethod
    def of(cls, system: NormalizedSystem, tables: GeneralTuning) -> Judge:
        return cls(tables, system.starts.astype(np.float32))

    def at_fold(self, batch: RayBatch, optimum: Floats | None = None) -> Bools:
        """Whether a real object that explains each ray is near a fold or beyond one, or is a twin of its `optimum`."""
        verdicts = self._verdicts(batch)
        folded = verdicts.folded[0] > 0
        if optimum is not None:
            unreal = (optimum < 0).any(axis=0)
            if (index := whole_groups(np.flatnonzero(~unreal))).size:
                folded[index] = folds.beyond(batch.take(index), optimum[:, index]) < 0
            # The twin of an object beyond a fold can lie far off, with negative coefficients and an innocent det J.
            if (index := whole_groups(np.flatnonzero(unreal & ~folded))).size:
                folded[index] = _is_twin(batch.take(index), optimum[:, index], verdicts.real[:, index].astype(float))
        return folded | (verdicts.twinned[0] > 0)

    def _verdicts(self, batch: RayBatch) -> Verdicts:
        bases, rays = batch.lit_air.shape
        factor = _MOST_FLUX / np.maximum(batch.lit_air.sum(axis=0), _MOST_FLUX)
        counts, air, filter_cm = batch.signals
        docket = Docket(*map(_padded, (counts * factor, air * factor, filter_cm, batch.depth[None])))
        verdicts = Verdicts(*(np.empty((rows, docket.depth.size), np.float32) for rows in (bases, 1, 1)))
        tuning, prior, search, _, _ = self.tables
        scratch = make_scratch(tuning, SINGLES)
        judge_kernel.judge(size(bases), tuning, prior, search.unfold, self.starts, docket, verdicts, scratch)
        return Verdicts(*(part[:, :rays] for part in verdicts))


def _padded(values: Floats) -> Singles:
    """In whole groups of float32, the last filled with the last ray."""
    rays = values.shape[1]
    whole = np.empty((len(values), rays + -rays % SINGLES), np.float32)
    whole[:, :rays], whole[:, rays:] = values, values[:, -1:]
    return whole


def _is_twin(batch: RayBatch, optimum: Floats, real: Floats) -> Bools:
    """Whether the optimum lies far from this real object, across a fold."""
    means, slopes = batch.linearize(real)
    far = (means * np.einsum("mir,ir->mr", slopes, optimum - real) ** 2).sum(axis=0) > _APART
    return far & (folds.orientation(batch.system, batch.linearize(optimum)[1]) < 0)
