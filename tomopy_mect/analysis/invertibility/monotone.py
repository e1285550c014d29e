"""A proof that a system is one-to-one on a bounded domain.

Suppose that for one mix X of the log signals g, the symmetric part of X ∂g/∂A is positive definite throughout the
domain. Then (A − B)·X (g(A) − g(B)) > 0 for any two objects in it, so their signals differ. X is chosen on some sample
objects, and the domain is cut into cells until that is certain in each.

Where no one mix serves, slabs of the domain get their own. Objects with equal signals are nearly equally thick, so they
share a slab if those overlap enough.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy

from ..._checks import Floats
from ...physics.bins import BinSpectra, soft_to_hard
from .cells import Slopes
from .domain import Domain
from .mixing import find_mix

# A cell is proved if its doubt is under this, which leaves rounding no say.
_CERTAIN = 0.99
# A mix is chosen on so many objects, and anew up to so many times, with so many of those that it failed on.
_SAMPLES, _MIXES, _FAILURES = 160, 8, 30
# Those objects are taken from so many, and a mix costs as much as so many cells.
_POOL, _MIX_COST = 8000, 1500
# The most cells for one mix.
_PATIENCE = 40_000
# Cells at a time, and values for all their energies.
_BATCH, _BATCH_VALUES = 1000, 2_000_000
# With more energies than this a cell costs more, and with more bins than the second, neighbours are summed.
_MANY_ENERGIES, _MOST_BINS = 2000, 12
# No cells could be small enough for more axes, or a mix be found in good time.
_MOST_AXES = 8


def prove(spectra: BinSpectra, domain: Domain, budget: float) -> bool:
    """Whether a proof is found with up to `budget` cells."""
    moving = domain.upper > domain.lower
    sizes = np.maximum(np.abs(spectra.values).mean(axis=1), 1e-300)
    # Two objects differ only along these directions.
    directions = scipy.linalg.orth(((domain.upper - domain.lower)[:, None] * domain.axes * sizes)[moving].T, 1e-14)
    functions, weights = directions.T / sizes @ spectra.values, _fewer(spectra.weights)
    if len(functions) > len(weights) or len(domain.axes) > _MOST_AXES:
        return False
    # A filter that differs between pixels is one more axis of the domain.
    axes = np.vstack([domain.axes @ spectra.values, spectra.filter])
    lower, upper = np.append(domain.lower, spectra.filter_range[0]), np.append(domain.upper, spectra.filter_range[-1])
    if not spectra.filter.any():
        axes, lower, upper = axes[:-1], lower[:-1], upper[:-1]

    with np.errstate(all="ignore"):
        middle = Slopes(weights, axes, functions).at((lower + upper)[None] / 2)[0]
        if not np.isfinite(middle).all() or np.linalg.cond(middle) > 1e9:
            return False
        slopes = Slopes(weights, axes, np.linalg.inv(np.linalg.qr(middle)[1]).T @ functions)
        return _Search(slopes, lower, upper, budget / max(1, len(spectra.energies) / _MANY_ENERGIES)).run()


@dataclass
class _Search:
    slopes: Slopes
    lower: Floats
    upper: Floats
    budget: float
    """What is left of it."""

    def __post_init__(self) -> None:
        middle, ends = (self.lower + self.upper) / 2, np.array([*product(*zip(self.lower, self.upper, strict=True))])
        shares = np.clip(np.random.default_rng(0).uniform(-0.3, 1.3, (_POOL, len(middle))), 0, 1) ** 2
        self.pool = np.vstack([ends[:: 1 + len(ends) // _SAMPLES], self.lower + shares * (self.upper - self.lower)])
        # −ln signal is concave, so it is furthest below its tangent at a corner. Thickness is the straightest one's.
        (logs,), (tangents,) = self.slopes.logs(middle[None])
        gaps = (logs + (ends - middle) @ tangents.T - self.slopes.logs(ends)[0]).max(axis=0)
        straightest = np.argmin(gaps / np.ptp(ends @ tangents.T, axis=0))
        self.thickness, self.overlap = tangents[straightest], 1.01 * gaps[straightest] + 1e-9
        self.whole = (ends @ self.thickness).min(), (ends @ self.thickness).max()

    def run(self) -> bool:
        slopes = self.slopes.at(self.pool[: _POOL // 8])
        if slopes.shape[1] == slopes.shape[2] and np.ptp(np.sign(np.linalg.det(np.nan_to_num(slopes)))):
            return False  # It folds.
        waiting = [self.whole]
        while waiting:
            low, high = waiting.pop()
            if not self._holds(low, high):
                if self.budget <= 0 or not high - low > 2 * self.overlap:
                    return False
                waiting += [(low, (low + high + self.overlap) / 2), ((low + high - self.overlap) / 2, high)]
        return True

    def _holds(self, low: float, high: float) -> bool:
        """Whether the slab between two thicknesses is proved."""
        thickness = self.pool @ self.thickness
        points = self.pool[np.argsort(np.maximum(low - thickness, thickness - high).clip(0), kind="stable")[:_SAMPLES]]
        for _ in range(_MIXES):
            self.budget -= _MIX_COST
            if (mix := find_mix(self.slopes.at(points))) is None:
                return False
            if (failures := self.cover(mix, low, high)) is None or not len(failures):
                return failures is not None
            points = np.vstack([points, failures[:: 1 + len(failures) // _FAILURES]])
        return False

    def cover(self, mix: Floats, low: float, high: float) -> Floats | None:
        """Objects in a slab at which the mix fails: none for a proof, and None if it takes too long."""
        waiting = np.array([[self.lower + self.upper], [self.upper - self.lower]]) / 2
        batch = min(_BATCH, 1 + _BATCH_VALUES // self.slopes.weights.shape[1])
        # A mix that takes long is a poor one, and narrower slabs will find better.
        least = max(0, self.budget - _PATIENCE)
        while waiting.size:
            if self.budget <= least:
                return None
            (middles, halves), waiting = waiting[:, :batch], waiting[:, batch:]
            self.budget -= len(middles)
            doubts, thickness = self.slopes.doubts(mix, middles, halves), middles @ self.thickness
            failed = np.isnan(doubts.sum(axis=1))
            if (inside := failed & ~(thickness < low) & ~(thickness > high)).any():
                return middles[inside]
            unsure = ~(doubts.sum(axis=1) < _CERTAIN)
            worst = np.where(failed[:, None], halves * np.abs(self.thickness), doubts)[unsure].argmax(axis=1)
            middles, halves = middles[unsure], halves[unsure]
            step = halves / 2 * (np.arange(len(self.lower)) == worst[:, None])
            parts = np.array([np.vstack([middles - step, middles + step]), np.vstack([halves - step] * 2)])
            thickness, reach = parts[0] @ self.thickness, 1.000001 * parts[1] @ np.abs(self.thickness)
            outside = (thickness + reach < low) | (thickness - reach > high)
            waiting = np.concatenate([waiting, parts[:, ~outside]], axis=1)
        return np.empty((0, len(self.lower)))


def _fewer(weights: Floats) -> Floats:
    """If sums of bins tell two objects apart, the bins do."""
    if len(weights) <= _MOST_BINS:
        return weights
    order = soft_to_hard(weights)
    return np.array([weights[group].sum(axis=0) for group in np.array_split(order, _MOST_BINS)])
