"""The Poisson likelihood of many rays at once, for a solver that ties them together."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._checks import Floats, Singles
from ..simd.compiling import size
from ..simd.lanes import SINGLES
from .counts.beam import Rays, usable
from .solvers.cascade import Cascade
from .solvers.lanewise import Tuning
from .solvers.score_kernel import Counted, score_rays


def usable_counts(rays: Rays) -> Floats:
    """`(M, R)`, and NaN where a bin is left out. The beam has an entry for each ray."""
    return np.where(usable(rays.counts, rays.beam.air), rays.counts, np.nan)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Its methods take coefficients `(N, ...)`, with one for each ray in any shape."""

    tuning: Tuning
    rays: Counted
    filter_cm: Singles | None

    @classmethod
    def of(cls, cascade: Cascade, rays: Rays) -> Likelihood:
        # Below zero the likelihood has no maximum.
        counts = np.maximum(usable_counts(rays), 0)
        used = np.isfinite(counts)
        counted = Counted(_in_groups(np.where(used, counts, 0)), _in_groups(rays.beam.air * used))
        filter_cm = rays.beam.filter_cm
        return cls(cascade.heavy.tuning, counted, None if filter_cm is None else _in_groups(filter_cm))

    def weighted(self, weights: Floats) -> Likelihood:
        factors = _in_groups(weights[None])
        return replace(self, rays=Counted(self.rays.counts * factors, self.rays.air * factors))

    def gradient(self, sino: Singles) -> Singles:
        """Of −ln L."""
        return self._evaluate(sino, len(sino))

    def moments(self, sino: Singles) -> tuple[Singles, Singles]:
        """Each ray's mean counts in all bins together, and its Fisher matrix `(N, N, ...)`."""
        bases = len(sino)
        found = self._evaluate(sino, bases + 1 + bases**2)
        return found[bases], found[bases + 1 :].reshape(bases, *sino.shape)

    def _evaluate(self, sino: Singles, rows: int) -> Singles:
        at = _in_groups(sino)
        out = np.empty((rows, at.shape[1]), np.float32)
        score_rays(size(len(sino)), self.tuning, self.rays, self.filter_cm, at, out)
        return out[:, : sino[0].size].reshape(rows, *sino.shape[1:])


def _in_groups(values: Floats | Singles) -> Singles:
    """`(rows, R)` from `(rows, ...)`, with zeros to fill the last group."""
    rays = values[0].size
    padded = np.zeros((len(values), rays + -rays % SINGLES), np.float32)
    padded[:, :rays] = values.reshape(len(values), -1)
    return padded
