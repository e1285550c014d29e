"""The safeguarded solver, for starved rays, bad ones, and any that the tuned solver leaves over."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Bools, Floats, Indices
from ...simd.compiling import size
from ...simd.groups import whole_groups
from ..counts.beam import Rays, usable
from ..status import Flags, Status, flag
from . import safeguarded_kernel
from .anchor import FAR, HALF_COUNT
from .normalized import NormalizedSystem
from .safeguarded_kernel import Grid, Minimum, Patience, Penalty, Signals
from .turns import Turns, parts

# For an optimum, and for a regularized estimate, which needs no such polish.
_EXACTLY, ROUGHLY = Patience(1e-3), Patience(0.1)

# The prior's σ is the ray's own attenuation over this.
PRIOR_TIGHTNESS = 3
# A deviance and penalty that noise and an ordinary object do not explain, beyond this many √(M − N) of χ²'s spread.
SUSPICIOUS, _SUSPICIOUS_SPREADS = 25.0, 6
# A wrong valley misses by a deviance of over this share of the counts. Noise and other matter seldom do.
GROSS = 0.01
# Each part of a plain object is that of light matter, to within this share of 1 more than its attenuation.
_PLAIN = 0.2
# Another valley must be better by this deviance, or rounding would choose between two ends of the same one.
CLEARLY_BETTER = 1
# The cost of a negative part, for each squared unit of attenuation.
_NEGATIVE_COST = 2

# Where the model is close to linear, a squared distance in σ is at most this many times the gain in deviance.
NONLINEAR = 4
# An optimum on a plateau keeps its exact value if every bin has this many counts and Σ |A| f is below this.
WELL_LIT, _BOUNDED = 20.0, 120.0

# With more counts in air, a thousandth of σ would be below the resolution of float64.
MOST_FLUX = 1e14
# Keeps a quotient finite where a ray has no light.
_FLOOR = 1e-200


class SafeguardedEstimates(NamedTuple):
    sino: Floats
    means: Floats | None  # (M, R), at the default estimate's anchor. An optimum's are those at `sino`.
    status: Flags
    deviance: Floats
    iterations: Floats


@dataclass(frozen=True, eq=False)
class RayBatch:
    """Some rays of a system, in whole groups. A bin that is left out has no counts and no air."""

    system: NormalizedSystem
    signals: Signals
    lit_air: Floats  # (M, R): the air counts behind the per-pixel filter
    plain_below: float = -np.inf  # the −ln transmission up to which a plain object stands, whatever fits better

    def take(self, index: Indices) -> RayBatch:
        signals = Signals(*(part.take(index, axis=1) for part in self.signals))
        return replace(self, signals=signals, lit_air=self.lit_air.take(index, axis=1))

    def with_counts(self, counts: Floats) -> RayBatch:
        return replace(self, signals=self.signals._replace(counts=np.ascontiguousarray(counts)))

    def has_enough_bins(self) -> Bools:
        """`(R,)`: whether as many are in use as there are bases."""
        return (self.lit_air > 0).sum(axis=0) >= self.system.bases

    @cached_property
    def depth(self) -> Floats:
        """`(R,)`: −ln transmission over all bins."""
        return np.log((self.lit_air.sum(axis=0) + HALF_COUNT) / (self.signals.counts.sum(axis=0) + HALF_COUNT))

    @cached_property
    def prior(self) -> Penalty:
        """A weak Gaussian around light matter of the ray's own attenuation, a third of that wide."""
        system = self.system
        mean = np.zeros((system.bases, len(self.depth)))
        mean[system.softest_basis] = self.depth / system.sizes[system.softest_basis]
        return Penalty(mean, (PRIOR_TIGHTNESS * system.sizes[:, None] / (np.abs(self.depth) + 1)) ** 2, 0.0)

    def minimize(self, grid: Grid, start: Floats, lowest: Floats | float, patience: Patience = _EXACTLY) -> Minimum:
        """The optimum nearest to `start`."""
        none = Penalty(np.zeros(start.shape), np.zeros(start.shape), 0.0)
        return self.fit(grid, start, 0.0, none, lowest, patience)

    def regularized(self, lowest: float) -> Minimum:
        """The estimate under the prior, with half a count more for each basis. It is always finite."""
        system = self.system
        best = self.regularized_from(self.prior.mean, lowest)
        cost = self._cost(best)
        suspicious = cost > suspicious_cost(system)
        if (thin := self.depth < self.plain_below).any():
            suspicious &= ~(thin & self.has_plain(best))
        # From light matter, a heavy object can end in the wrong valley. Try each other basis alone as a start.
        index = whole_groups(np.flatnonzero(suspicious))
        doubtful = self.take(index)
        for start in system.starts[1:] if index.size else ():
            other = doubtful.regularized_from(np.outer(start, self.depth[index]), lowest)
            other_cost = doubtful._cost(other)
            better = other_cost < cost[index] - CLEARLY_BETTER
            for kept, found in zip((*best, cost), (*other, other_cost), strict=True):
                kept[..., index[better]] = found[..., better]
        return best

    def regularized_from(self, start: Floats, lowest: float) -> Minimum:
        extra = np.where(self.lit_air > 0, HALF_COUNT * self.system.bases / self.system.bins, 0.0)
        return self.fit(self.system.coarse, start, extra, self.prior, lowest, ROUGHLY)

    def has_plain(self, fit: Minimum) -> Bools:
        return is_plain(self.system, fit.sino, fit.deviance[0], self.signals.counts.sum(axis=0), self.depth)

    def _cost(self, fit: Minimum) -> Floats:
        """For choosing between valleys, in which real objects come first: they have no negative part."""
        negative = np.minimum(fit.sino, 0) * self.system.typical[:, None]
        penalty = self.prior.precision * (fit.sino - self.prior.mean) ** 2 + _NEGATIVE_COST * negative**2
        return fit.deviance[0] + penalty.sum(axis=0)

    def fit(
        self,
        grid: Grid,
        start: Floats,
        extra: Floats | float,
        penalty: Penalty,
        lowest: Floats | float,
        patience: Patience,
    ) -> Minimum:
        bases, (counts, air, filter_cm) = len(start), self.signals
        inputs = counts + extra, air, filter_cm, penalty.mean, penalty.precision, np.full(start.shape, lowest), start
        heights = bases, bases**2, 1, 1, 1, 1
        turns = Turns.of(inputs, sum(heights))
        given = parts(turns.given.at_hand, [len(part) for part in inputs])
        problem = Signals(*given[:3]), Penalty(given[3], given[4], penalty.knee), *given[5:]
        fit = Minimum(*parts(turns.found.at_hand, heights))
        safeguarded_kernel.minimize(size(bases), grid, turns, *problem, patience, fit, grid.scratch())
        return Minimum(*parts(turns.found.every, heights))

    def linearize(self, sino: Floats) -> tuple[Floats, Floats]:
        """Each bin's mean `(M, R)`, and slopes −∂ ln I / ∂A `(M, N, R)`."""
        bases, rays = sino.shape
        out = np.empty((self.system.bins, 1 + bases, rays))
        grid = self.system.grid
        safeguarded_kernel.linearize(size(bases), grid, self.signals, np.ascontiguousarray(sino), out, grid.scratch())
        return out[:, 0], out[:, 1:]


def suspicious_cost(system: NormalizedSystem) -> float:
    spare = system.bins - system.bases
    return SUSPICIOUS + spare + _SUSPICIOUS_SPREADS * spare**0.5


def is_plain(
    system: NormalizedSystem, sino: NDArray[Any], deviance: NDArray[Any], total: Floats, depth: Floats
) -> Bools:
    """Whether it is much like light matter of this −ln transmission, and no gross misfit to the `total` counts."""
    plain, most = deviance < GROSS * total, _PLAIN * (np.abs(depth) + 1)
    for part, light, firmness in zip(sino, system.light, system.firmness, strict=True):
        plain &= np.abs(part - light * depth) * firmness < most
    return plain


def noiseless(system: NormalizedSystem, objects: Floats, flux: float, filter_shares: Floats) -> RayBatch:
    """The mean counts of `objects` `(N, S)`, behind these shares `(S,)` of the thickest per-pixel filter."""
    air = np.outer(system.air * flux / system.air.sum(), np.ones(objects.shape[1]))
    beam = RayBatch(system, Signals(air, air, filter_shares[None] * system.thickest_filter), air)
    counts, lit_air = (np.ascontiguousarray(beam.linearize(sino)[0]) for sino in (objects, 0 * objects))
    return RayBatch(system, beam.signals._replace(counts=counts), lit_air)


def in_float64(rays: Rays) -> tuple[Signals, Floats]:
    """Rays that each have their own beam, bad bins and all, with the air counts behind the per-pixel filter."""
    beam = rays.beam
    counts, air, lit_air = (part.astype(np.float64, copy=False) for part in (rays.counts, beam.air, beam.lit_air))
    filter_cm = np.zeros((1, air.shape[1])) if beam.filter_cm is None else beam.filter_cm.astype(np.float64)
    return Signals(counts, air, filter_cm), lit_air


def make_batch(system: NormalizedSystem, rays: Rays) -> tuple[RayBatch, Floats]:
    """Of rays that each have their own beam, with the factor by which their counts were scaled: it moves no optimum."""
    (counts, air, filter_cm), lit_air = in_float64(rays)
    used = usable(counts, air)
    factor = np.minimum(MOST_FLUX / np.maximum((air * used).sum(axis=0), _FLOOR), 1.0)
    signals = np.where(used & (counts > 0), counts, 0.0) * factor, air * used * factor, filter_cm
    return RayBatch(system, Signals(*map(np.ascontiguousarray, signals)), lit_air * used * factor), factor


def solve(
    batch: RayBatch, *, nonnegative: bool, keep_runaways: bool, near: Floats | None = None
) -> SafeguardedEstimates:
    """The optimum of each ray that has a meaningful one, and the regularized estimate of the others.

    Both are looked for from `near`, if that is given.
    """
    system = batch.system
    counts = batch.signals.counts
    lowest = 0.0 if nonnegative else -np.inf
    regular = batch.regularized(lowest) if near is None else batch.regularized_from(near, lowest)
    sino = regular.sino
    deviance = regular.deviance[0]
    iterations = regular.iterations[0]
    replaced = np.ones(len(deviance), dtype=bool)
    # With fewer lit bins than bases there is no optimum. A ray that lacks bins is flagged for that already.
    runaway = batch.has_enough_bins()
    index = whole_groups(np.flatnonzero((counts > 0).sum(axis=0) >= system.bases))
    if index.size:
        start = sino.take(index, axis=1)
        information = regular.information.take(index, axis=1)
        best = batch.take(index).minimize(system.grid, start, lowest)
        converged = best.converged[0] > 0
        plateau = _on_plateau(best, best.sino - start, information)
        bounded = (np.abs(best.sino) * system.hardest[:, None]).sum(axis=0) < _BOUNDED
        well_lit = counts.take(index, axis=1).min(axis=0) >= WELL_LIT
        kept = converged & (~plateau | (bounded & well_lit & keep_runaways))
        runaway[index] = plateau | ~converged
        replaced[index] = ~kept
        sino[:, index[kept]] = best.sino[:, kept]
        deviance[index[kept]] = best.deviance[0, kept]
        iterations[index] += best.iterations[0] - 1
    status = flag(runaway, Status.RUNAWAY) | flag(replaced, Status.REGULARIZED)
    return SafeguardedEstimates(sino, None, status, deviance, iterations)


def _squared_distance(offset: Floats, information: Floats) -> Floats:
    """In σ², of offsets `(N, R)` under Fisher matrices `(N², R)`."""
    return ((offset[:, None] * offset).reshape(information.shape) * information).sum(axis=0)


def _on_plateau(best: Minimum, offset: Floats, information: Floats) -> Bools:
    """Whether the optimum is far from the regularized estimate, and yet fits hardly better.

    Where the model is close to linear, the squared distance in σ equals the gain in deviance, and it is
    the same in the σ of either end. On a plateau it is far more than the gain, or σ grows fivefold.
    """
    distance, from_there = (_squared_distance(offset, matrix) for matrix in (information, best.information))
    gain = best.first_deviance[0] - best.deviance[0]
    ordinary = (distance < FAR + NONLINEAR * gain) & (distance < 1 + FAR * from_there)
    return ~ordinary & (gain < FAR)
