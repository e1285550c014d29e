"""From a default estimate back to its anchor, without the counts.

The estimate is one linear step from the anchor. So take the counts that would give that very step, find their anchor,
and repeat.
"""

import numpy as np

from ..._checks import Bools, Floats
from ...simd.groups import whole_groups
from . import debiased
from .normalized import NormalizedSystem
from .safeguarded import RayBatch

# Most rays need one or two rounds. They end when no part of the anchor moves by this much attenuation.
_ROUNDS, _SETTLED = 8, 0.03
# Real matter attenuates every energy by at least this share of what it does where water is clearest.
_REAL = 0.5
# The −ln transmissions that a ray may have.
_DEPTHS = -2.0, 30.0
# That of light matter is found from this one, where the soft energies magnify no noise, in so many steps.
_HARDENED, _DEPTH_STEPS = 8.0, 2
# From there, so many moves turn the weakest direction towards the estimate. In 1 more than the ray's attenuation, their
# prior's σ is the second, and their length at most the third.
_TURNS, _WIDTH, _LONGEST = 4, 0.1, 0.3
# The share of a step over which the slopes' change is measured, and of a diagonal that keeps its matrix regular.
_NUDGE, _RIDGE = 1e-6, 1e-10


def anchors_of(batch: RayBatch, sino: Floats) -> Floats:
    """`(N, R)`, for finite estimates. The batch's own counts are not used.

    After a very long step the rounds may never settle, so each ray keeps the anchor that came closest.
    """
    sizes = batch.system.sizes[:, None]
    trial = sino.copy()
    if (unreal := whole_groups(np.flatnonzero(~_is_real(batch.system, sino)))).size:
        own = batch.take(unreal)
        trial[:, unreal] = _turned(own, _light_matter(own, sino[:, unreal]), sino[:, unreal])
    index, before = np.arange(sino.shape[1]), np.zeros(sino.shape)
    best, least = trial.copy(), np.full(len(index), np.inf)
    for done in range(_ROUNDS):
        counts, excess = _counts_for(batch, trial, sino.take(index, axis=1), first=not done)
        move = debiased.rough_anchor(batch.with_counts(counts), trial) - trial
        length = (np.abs(move) * sizes).max(axis=0)
        closer = length + excess < least[index]
        least[index[closer]] = (length + excess)[closer]
        best[:, index[closer]] = np.where(length < _SETTLED, trial + move, trial)[:, closer]
        if not (moving := whole_groups(np.flatnonzero(length >= _SETTLED))).size:
            break
        swings = (move * before * sizes**2).sum(axis=0) < 0
        trial = (trial + np.where(swings, move / 2, move)).take(moving, axis=1)
        index, batch, before = index[moving], batch.take(moving), move[:, moving]
    return best


def _counts_for(batch: RayBatch, anchor: Floats, sino: Floats, *, first: bool) -> tuple[Floats, Floats]:
    """Those whose step leads from `anchor` to `sino`, and the share by which their sum differs from the anchor's.

    The `first` anchor may be far, and there the logarithm is nearer to linear than the counts are.
    """
    means, slopes = batch.linearize(anchor)
    step = sino - anchor if first else sino - anchor - debiased.correction(batch.with_counts(means), anchor)
    loss = np.einsum("mir,ir->mr", slopes, step)
    counts = means * (np.exp(-np.clip(loss, *_DEPTHS)) if first else np.maximum(1 - loss, 0))
    return counts, np.abs((means * loss).sum(axis=0)) / means.sum(axis=0)


def _is_real(system: NormalizedSystem, sino: Floats) -> Bools:
    """Noise can make an estimate brighten the soft energies, and the model there says nothing about the ray."""
    values = system.coarse.values[:, 1 : 1 + system.bases]
    depths = np.einsum("ki,ir->kr", values, sino)
    return depths.min(axis=0) >= _REAL * depths[np.argmin(values @ system.light)]


def _light_matter(batch: RayBatch, sino: Floats) -> Floats:
    """So much of it that the step to `sino` leaves the sum of the counts as it is."""
    light = batch.system.light[:, None]
    depth = np.full(sino.shape[1], _HARDENED)
    for _ in range(_DEPTH_STEPS):
        slopes = np.einsum("mr,mir->ir", *batch.linearize(light * depth))
        depth = np.clip((slopes * sino).sum(axis=0) / (slopes * light).sum(axis=0), *_DEPTHS)
    return light * depth


def _turned(batch: RayBatch, start: Floats, sino: Floats) -> Floats:
    """The object near `start` whose counts the step to `sino` changes least, by Gauss-Newton.

    A long step lies along its anchor's weakest direction. The rounds would not find that, since they hold the slopes.
    """
    system, anchor = batch.system, start
    scale = system.sizes[:, None] / (np.abs(system.sizes @ start) + 1)
    precision = (scale / np.where(np.c_[: system.bases] == system.softest_basis, 1, _WIDTH)) ** 2
    diagonal = np.eye(system.bases)
    for _ in range(_TURNS):
        step = sino - anchor
        means, slopes = batch.linearize(anchor)
        response = slopes + (slopes - batch.linearize(anchor + _NUDGE * step)[1]) / _NUDGE
        weighted = means[:, None] * response
        score = np.einsum("mir,mr->ir", weighted, np.einsum("mir,ir->mr", slopes, step)) - precision * (anchor - start)
        normal = np.einsum("mir,mjr->rij", weighted, response) * (1 + _RIDGE * diagonal)
        move = np.linalg.solve(normal + precision.T[:, None] * diagonal, score.T[..., None])[..., 0].T
        anchor = anchor + np.nan_to_num(move / np.maximum(np.abs(move * scale).max(axis=0) / _LONGEST, 1))
    return anchor
