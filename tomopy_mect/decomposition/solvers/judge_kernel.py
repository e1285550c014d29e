"""The real object that best explains a ray of a square system, and whether it lies at a fold, in float32."""

from typing import NamedTuple

import numpy as np

from ..._checks import Singles
from ...simd.compiling import inlined, kernel
from ...simd.lanes import SINGLES, Vector, full, load, some, store, vector, where
from .anchor import FAR
from .anchor_lanes import Prior
from .fold_lanes import beyond
from .lanewise import Thickness, Tuning
from .likelihood_lanes import AIR, COUNTS, Scratch, kept
from .real_lanes import Expected, expect, regularized, search
from .safeguarded import SUSPICIOUS

# The beam hardens, so light matter is up to so many times as thick as its attenuation says.
_FROM_BEYOND = 1.6
# A search without the prior keeps this share of it, or it would drift along a level valley.
_FAINT = 0.01
# Under the prior no part is negative, which plastic may need. That object counts only if its deviance is under this.
_FITS = 2.0


class Docket(NamedTuple):
    """The rays to judge, in whole groups. A bin that is left out has no counts and no air."""

    counts: Singles  # (N, R)
    air: Singles  # (N, R), before the per-pixel filter
    filter: Singles  # (1, R)
    depth: Singles  # (1, R): −ln transmission


class Verdicts(NamedTuple):
    real: Singles  # (N, R): the real object that fits best
    folded: Singles  # (1, R): 1 if that object is at a fold, with the prior or without it
    twinned: Singles  # (1, R): 1 if light matter is at a fold, and leads to a real object there that fits


@inlined
def _freely(
    bases: tuple, tuning: Tuning, prior: Prior, expected: Expected, live: Vector, sino: Vector, scratch: Scratch
) -> Vector:
    """Take `sino` to the nearest real object that fits best, which may be plastic. Returns its deviance."""
    floor = vector(bases, expected.depth)
    for i in range(len(bases)):
        floor[i] = prior.floor[i] * abs(expected.depth)
    return search(bases, tuning, expected, _FAINT, floor, live, sino, scratch)[0]


@kernel
def judge(
    bases: tuple,
    tuning: Tuning,
    prior: Prior,
    unfold: Singles,
    starts: Singles,
    docket: Docket,
    verdicts: Verdicts,
    scratch: Scratch,
) -> None:
    """`unfold` is for `beyond`, and `starts` for `regularized`."""
    n = len(bases)
    zero = full(load(docket.counts, 0, 0), 0.0)
    centre, tightness, sino = vector(bases, zero), vector(bases, zero), vector(bases, zero)
    for r in range(0, docket.counts.shape[1], SINGLES):
        depth, thickness = load(docket.depth, 0, r), Thickness(np.bool_(True), load(docket.filter, 0, r))
        expected = expect(n, prior, depth, thickness, centre, tightness)
        for i in range(n):
            own = kept(scratch.bins, i)
            own[COUNTS], own[AIR], sino[i] = load(docket.counts, i, r), load(docket.air, i, r), prior.light[i] * depth

        twinned = beyond(bases, tuning, unfold, sino, thickness, scratch.shares) < 0.0
        if some(twinned):
            for i in range(n):
                sino[i] *= _FROM_BEYOND
            twinned &= _freely(bases, tuning, prior, expected, twinned, sino, scratch) < FAR
            twinned &= beyond(bases, tuning, unfold, sino, thickness, scratch.shares) < 0.0

        deviance = regularized(bases, tuning, starts, expected, zero + SUSPICIOUS, ~twinned, sino, scratch)
        folded = (deviance < _FITS) & (beyond(bases, tuning, unfold, sino, thickness, scratch.shares) < 0.0)
        undecided = ~twinned & ~folded
        if some(undecided):
            _freely(bases, tuning, prior, expected, undecided, sino, scratch)
            folded |= undecided & (beyond(bases, tuning, unfold, sino, thickness, scratch.shares) < 0.0)

        for i in range(n):
            store(verdicts.real, i, r, sino[i])
        store(verdicts.folded, 0, r, where(folded, zero + 1.0, 0.0))
        store(verdicts.twinned, 0, r, where(twinned, zero + 1.0, 0.0))
