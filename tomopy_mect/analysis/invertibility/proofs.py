"""Two proofs that a system is one-to-one on a box of coefficients.

Between two objects, the difference of the signals is a secant matrix times the difference of the objects.
That matrix is the Jacobian averaged along the way, so it is enough that no such average is singular.
Each function returns a margin, and a margin above 1 is a proof.

`values` may have rows beyond the N bases, for a filter of known thickness, and the box has them too.
"""

import itertools

import numpy as np

from ..._checks import Floats
from . import minors

# Sets of reference energies to try, and cells to cut a box into: each proof then takes about a second.
_REFERENCES = 24
_CELLS = 4096


def _extremes(differences: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest of exp(−A·d) over the box, for `differences` d of shape `(..., N)`."""
    middle, radius = differences @ (lower + upper) / 2, np.abs(differences) @ (upper - lower) / 2
    return np.exp(-middle - radius), np.exp(-middle + radius)


def dominance_margin(values: Floats, weights: Floats, lower: Floats, upper: Floats, budget: float) -> float:
    """How many times the terms of one sign outweigh the others in the secant's determinant, at worst.

    Each energy's factor in a term is bounded on its own, against that of a reference energy. The bounds
    hold for averages of exp(−A·f) too, which a joint bound for the term would not.
    """
    n = len(weights)
    references = _references(values, weights, lower, upper)
    scale = minors.column_scales(values[:n]) * minors.column_scales(weights)
    sums = np.zeros((2, 2, len(references)))
    visited = 0
    tiny, vast = 1e-250 ** (1 / n), 1e250 ** (1 / n)  # A product of n factors within these is a float64.
    with np.errstate(all="ignore"):
        # (2, N, K, references): each energy's least and greatest factor, in each place of a term.
        differences = values.T[None, :, None] - values.T[references.T][:, None]
        factors = np.array(_extremes(differences, lower, upper)) * (scale / scale.max())[:, None]
        factors[0] = np.where(factors[0] < tiny, 0, np.minimum(factors[0], vast))
        factors[1] = np.maximum(factors[1], tiny)
        # An overflow must spoil only the sums that it is really in, so it cannot be ∞, whose 0·∞ is NaN.
        huge = factors[1] > vast
        factors[1][huge] = 0
        for first, last, det_f, det_p in minors.terms(values[:n], weights):
            visited += det_f.size
            if visited > budget:
                return 0.0
            product = det_f * det_p
            leading = factors[:, np.arange(n - 1), first].prod(axis=2)
            leading_huge = huge[np.arange(n - 1), first].any(axis=1)
            for side, part in zip(sums, (np.maximum(product, 0), np.maximum(-product, 0)), strict=True):
                side += (leading * (part @ factors[:, -1, last])).sum(axis=1)
                if huge.any():
                    side[1, part.any(axis=1) @ leading_huge | part.any(axis=0) @ huge[-1, last]] = np.inf
        margins = sums[:, 0] / np.maximum(sums[::-1, 1], 1e-290)
    return float(np.nan_to_num(margins).max())


def _references(values: Floats, weights: Floats, lower: Floats, upper: Floats) -> np.ndarray:
    """`(references, N)` rising energies: quantiles of each bin's spectrum, behind several objects in the box."""
    found = []
    for share, quantile in itertools.product((0.0, 0.2, 0.5, 1.0), np.linspace(0.1, 0.9, _REFERENCES // 4)):
        depth = np.clip(share * upper, lower, upper) @ values
        cumulative = (weights * np.exp(depth.min() - depth)).cumsum(axis=1)
        found.append(np.sort((cumulative < quantile * cumulative[:, -1:]).sum(axis=1)))
    return np.unique(found, axis=0)


def interval_margin(values: Floats, weights: Floats, bases: int, lower: Floats, upper: Floats) -> float:
    """For any M ≥ N: bound the slopes of −ln I over the box, cell by cell, and show that none is singular.

    With X the pseudo-inverse of the slopes at the centre, every matrix S between the bounds has full rank
    if the spectral radius of |X|·|S − centre| is below 1. The margin is its reciprocal.
    """
    with np.errstate(all="ignore"):
        centre = _slopes(values, weights, ((lower + upper) / 2)[None])[0]
        if not np.isfinite(centre).all():
            return 0.0
        # In these coordinates the slopes at the centre have orthonormal columns.
        rotated = np.linalg.pinv(np.linalg.qr(centre[:, :bases])[1]).T @ values[:bases]
        extents = (upper - lower) * np.sqrt((weights @ values.T**2 / weights.sum(axis=1)[:, None]).max(axis=0))
        cuts = np.ones(len(lower), int)
        while cuts.prod() * len(weights) < 4 * _CELLS:
            cuts[np.argmax(extents / cuts)] += 1
            if cuts.prod() > _CELLS:
                break
        half = (upper - lower) / cuts / 2
        middles = lower + half * (1 + 2 * np.indices(cuts.tolist()).reshape(len(cuts), -1).T)
        low, high = np.full((len(weights), bases), np.inf), np.full((len(weights), bases), -np.inf)
        for cells in np.array_split(middles, len(middles) * values.shape[1] // (1 << 17) + 1):
            for m, row in enumerate(weights):
                least, most = _slope_bounds(values[:, row > 0], rotated[:, row > 0], row[row > 0], cells, half)
                low[m], high[m] = np.minimum(low[m], least), np.maximum(high[m], most)
        if not np.isfinite(high - low).all():
            return 0.0
        inverse = np.linalg.pinv((low + high) / 2)
        spread = np.abs(inverse) @ (high - low) / 2 + np.abs(np.eye(bases) - inverse @ (low + high) / 2)
        return float(1 / (np.abs(np.linalg.eigvals(spread)).max() + 1e-9))


def _slopes(values: Floats, weights: Floats, points: Floats) -> Floats:
    depth = points @ values
    passed = np.exp(depth.min(axis=1, keepdims=True) - depth)[:, None] * weights
    return passed @ values.T / passed.sum(axis=2, keepdims=True)


def _slope_bounds(values: Floats, rotated: Floats, row: Floats, cells: Floats, half: Floats) -> tuple[Floats, Floats]:
    """The least and greatest mean of each `rotated` function over one bin's spectrum, within these cells."""
    depth = cells @ values
    passed = row * np.exp(depth.min(axis=1, keepdims=True) - depth)
    passed /= passed.sum(axis=1, keepdims=True)
    swing = np.exp(half @ np.abs(values - (passed @ values.T)[..., None]))
    mean = passed @ rotated.T
    offset = rotated - mean[..., None]
    most, least = (passed * swing)[:, None], (passed / swing)[:, None]
    up = (offset * np.where(offset > 0, most, least)).sum(axis=2) / least.sum(axis=2)
    down = (offset * np.where(offset > 0, least, most)).sum(axis=2) / least.sum(axis=2)
    # A mean cannot leave the range of what is averaged.
    return (
        np.maximum(np.nan_to_num(mean + down, nan=-np.inf).min(axis=0), rotated.min(axis=1)),
        np.minimum(np.nan_to_num(mean + up, nan=np.inf).max(axis=0), rotated.max(axis=1)),
    )
