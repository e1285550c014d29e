"""The tuned solver's last stage, for rays whose anchor float32 finds, but whose step from there it cannot hold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Indices
from ...simd.compiling import size
from ...simd.groups import aligned
from ...simd.lanes import DOUBLES
from ..counts.beam import Rays
from ..estimates import Estimate
from . import precise_kernel
from .anchor import KNEE
from .debiased_kernel import blank_steps, moments_scratch
from .normalized import NormalizedSystem
from .precise_kernel import Found, Room, Scales
from .safeguarded import in_float64
from .safeguarded_kernel import Grid, Penalty, Signals
from .tuning import precise_grid


class Precise(NamedTuple):
    nodes: Grid
    scales: Scales
    can_fold: np.bool_

    @classmethod
    def of(cls, system: NormalizedSystem, can_fold: bool) -> Precise:
        scales = Scales(system.sizes, system.firmness, np.ascontiguousarray(system.light), system.softest_basis)
        return cls(precise_grid(system), scales, np.bool_(can_fold))

    def finish(self, rays: Rays, found: Estimate, index: Indices) -> None:
        """For whole groups of `ANCHORED` rays. Those that are left over keep that mark, and their anchor."""
        given, lit_air = in_float64(rays.only(index))
        bins, bases = len(lit_air), len(found.sino)
        *signals, mean, precision, bounds = (
            aligned((rows,), DOUBLES, np.float64) for rows in (bins, bins, 1, *[bases] * 3)
        )
        scratch = blank_steps(np.empty((bases, DOUBLES)), bins), self.nodes.scratch(), moments_scratch(bins, bases)
        room = Room(Signals(*signals), Penalty(mean, precision, KNEE), bounds, *scratch)
        whole = Found(found.sino, found.status, found.deviance, found.iterations)
        precise_kernel.finish_anchored(size(bases), *self, given, lit_air, index, whole, room)
