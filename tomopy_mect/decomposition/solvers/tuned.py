"""The tuned solver: hands rays to the float32 kernels, and says which of them are left over."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Indices
from ...simd.compiling import size
from ...simd.groups import columns, one_group
from ...simd.lanes import PAIRED, SINGLES, WIDE
from ..counts.beam import Fields, Rays
from ..estimates import Estimate, blank_estimate, put
from . import bounded_kernel, general_kernel, pair_kernel, square_kernel
from .lanewise import Run, Tuning
from .likelihood_lanes import make_scratch
from .tuning import BoundedTuning, GeneralTuning, PairTuning, SquareTuning
from .valley_lanes import make_queue

# With up to so many bases, a pair of groups fits the 32 registers of AVX-512. The square kernel keeps fewer values.
_FEW_BASES, _FEW_IF_SQUARE = 2, 3


class Stage(NamedTuple):
    """One kernel with its tables."""

    tables: SquareTuning | PairTuning | GeneralTuning | BoundedTuning
    debiased: bool = False

    def solve_all(self, rays: Rays, found: Estimate) -> Indices:
        """Fill `found` for the rays that this stage vouches for, and return the others."""
        return self._solve(rays.counts, rays.beam.for_kernels, rays.first, found)

    def solve_some(self, rays: Rays, found: Estimate, index: Indices) -> Indices:
        """The same for the rays of `index` alone, which a stage before has left over."""
        # Side by side, rays whose anchor is known wait for no other.
        unknown = np.isnan(found.sino[0, index])
        index = np.concatenate([index[~unknown], index[unknown]])
        own = blank_estimate(columns(found.sino, index), len(index))
        left_over = self._solve(columns(rays.counts, index), rays.beam.for_kernels.only(rays.entries(index)), 0, own)
        put(own, found, index)
        return index[left_over]

    def _solve(self, counts: NDArray[Any], fields: Fields, first: int, found: Estimate) -> Indices:
        count = counts.shape[1]
        bases = size(len(found.sino))
        outputs: list[NDArray[Any]] = [found.sino, found.iterations[None], found.deviance[None], found.status[None]]
        sino, steps, deviance, status = padded = [one_group(output) for output in outputs]
        left_over = np.empty(2 + steps.size, np.intp)
        left_over[0] = 0
        run = Run(one_group(counts.astype(np.float32, copy=False)), fields.air, first, sino, steps, left_over)
        few = _FEW_IF_SQUARE if isinstance(self.tables, SquareTuning) else _FEW_BASES
        width = PAIRED if WIDE and len(bases) <= few else SINGLES
        tunings = [table for table in self.tables if isinstance(table, Tuning)]
        scratch = make_scratch(max(tunings, key=lambda tuning: len(tuning.nodes)), width)
        lit_air = fields.air if fields.lit_air is None else fields.lit_air
        details = general_kernel.Details(lit_air, sino, deviance, status)
        if isinstance(self.tables, SquareTuning):
            square_kernel.solve_square(bases, *self.tables, run, fields.filter_cm, scratch.shares, width=width)
        elif isinstance(self.tables, PairTuning):
            pair_kernel.solve_pair(bases, *self.tables, run, fields.filter_cm, details, scratch.shares, width=width)
        elif isinstance(self.tables, BoundedTuning):
            bounded_kernel.solve_bounded(bases, *self.tables, run, fields.filter_cm, details, scratch, width=width)
        else:
            # The last group overlaps the one before, and must not start from its results.
            details = details if self.tables.guessed else details._replace(anchors=sino.copy())
            queue = make_queue(len(counts), len(bases), width)
            general_kernel.solve_general(
                bases, *self.tables, self.debiased, run, fields.filter_cm, details, scratch, queue, width=width
            )
        if count < PAIRED:
            for output, result in zip(outputs, padded, strict=True):
                output[:] = result[:, :count]
        listed = left_over[1 : 1 + left_over[0]]
        return listed[listed < count]
