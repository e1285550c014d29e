"""A second opinion on rays that fit badly, in a system with a K-edge and bins to spare. Both solvers get the same.

Much of a contrast agent darkens the low bins as thick water does, and light matter can lead to that wrong valley.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Bools, Floats, Indices
from ...simd.groups import columns, whole_groups
from ..counts.beam import Rays
from ..estimates import Estimate
from ..status import Status
from . import debiased
from .anchor import FAR
from .nodes import edges
from .normalized import NormalizedSystem
from .safeguarded import GROSS, RayBatch, noiseless, suspicious_cost
from .safeguarded_kernel import Grid

# An agent is tried in so many objects, with these counts in air, and up to these roots of its attenuation and water's.
_OBJECTS, _FLUX, _ROOT_DEPTHS = 512, 1e6, (3.5, 3.0)
# Those objects count as lost from this share of a gross misfit on, and bound all rays by this share of their depth.
_MARGINS = 0.5, 0.8


class Agent(NamedTuple):
    """A basis with an edge."""

    start: Floats  # (N,): its row of `NormalizedSystem.starts`
    thinnest: float  # the −ln transmission below which light matter leads to no wrong valley


def may_have_rivals(system: NormalizedSystem) -> bool:
    return system.bins > system.bases and bool(edges(system.values))


def suspects(system: NormalizedSystem, rays: Rays, found: Estimate) -> Indices:
    index = np.flatnonzero(found.deviance > suspicious_cost(system))
    index = index[found.deviance[index] > GROSS * np.fmax(columns(rays.counts, index), 0).sum(axis=0)]
    return index[found.status[index] & np.uint16(Status.REGULARIZED) == 0]


def agents_of(system: NormalizedSystem, rough: Grid) -> list[Agent]:
    """Those that can have a wrong valley."""
    starts = (start for start in system.starts[1:] if edges(system.values[start > 0]))
    return [Agent(start, thinnest) for start in starts if (thinnest := _thinnest(system, rough, start)) < np.inf]


def _thinnest(system: NormalizedSystem, rough: Grid, start: Floats) -> float:
    agent, water, filter_shares = np.random.default_rng(0).random((3, _OBJECTS))
    objects = np.outer(start / (system.sizes @ start), (_ROOT_DEPTHS[0] * agent) ** 2)
    objects += np.outer(system.light, (_ROOT_DEPTHS[1] * water) ** 2)
    batch = noiseless(system, objects, _FLUX, filter_shares)
    misfit = debiased.from_light_matter(batch, rough).deviance[0]
    lost = misfit > _MARGINS[0] * (GROSS * batch.signals.counts.sum(axis=0) + FAR)
    return _MARGINS[1] * float(batch.depth[lost].min(initial=np.inf))


def best(batch: RayBatch, agents: list[Agent], deviance: Floats) -> tuple[Floats, Bools]:
    """The best real object that the agents lead to, and whether it fits, and far better than with `deviance`."""
    system = batch.system
    rivals, least = np.zeros((system.bases, len(deviance))), np.full(len(deviance), np.inf)
    for start, thinnest in agents:
        if (thick := whole_groups(np.flatnonzero(batch.depth >= thinnest))).size:
            fit = batch.take(thick).regularized_from(np.outer(start, batch.depth[thick]), 0.0)
            better = fit.deviance[0] < least[thick]
            rivals[:, thick[better]], least[thick[better]] = fit.sino[:, better], fit.deviance[0, better]
    return rivals, least < np.minimum(deviance - FAR, suspicious_cost(system))
