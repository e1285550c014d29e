"""Replace each bin's sum over energies by a few Gauss nodes for its own weights."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats

# Beyond this, Lanczos's polynomials no longer follow a tabulated function any better.
_MOST_NODES = 32
# What is left of a new polynomial once the old ones span the samples.
_EXHAUSTED = 1e-9
# A share of its bin below which an energy needs no node, and no place in a sum.
NEGLIGIBLE = 1e-20
# A node with less than this share hardly counts for a mean.
_FAINT = 1e-10
# Attenuation falls with energy. A rise by this factor is an edge, unless the function is below this share of its size.
_EDGE_RISE, _EDGE_FLOOR = 1.1, 1e-3
# exp of this is still a float64 when it is squared.
_BRIGHTEST = 300
_MOST_VALUES = 1 << 21


class Nodes(NamedTuple):
    weights: Floats  # (n,)
    values: Floats  # (N, n)


def attenuated(values: Floats, objects: Floats) -> Floats:
    """exp(−A·f), `(K, S)`, for functions `(N, K)` and coefficients `(N, S)`. It is finite for any of them."""
    return np.exp(np.minimum(-values.T @ objects, _BRIGHTEST))


def summed(weights: Floats, values: Floats, objects: Floats) -> Floats:
    """`weights` `(..., K)` times `attenuated`, in bounded memory."""
    parts = np.array_split(objects, 1 + objects.shape[1] * values.shape[1] // _MOST_VALUES, axis=1)
    return np.concatenate([weights @ attenuated(values, part) for part in parts], axis=-1)


class Demand(NamedTuple):
    """|ΔT| / √T under `tolerance`, behind this `share` of the objects."""

    tolerance: float
    share: float


def choose_nodes(
    energies: Floats, weights: Floats, values: Floats, objects: Floats, demands: list[Demand]
) -> list[list[Nodes]]:
    """For each demand and bin, the fewest nodes that meet it behind `objects`, `(N, S)`, and more than for the last."""
    chosen = []
    for row, spans in zip(weights, _smooth_spans(energies, weights, values), strict=True):
        exact = [summed(row[span], values[:, span], objects) for span in spans]
        scale = np.sqrt(sum(exact) / len(spans))
        own: list[list[Nodes]] = [[] for _ in demands]
        for span, target in zip(spans, exact, strict=True):
            rules = _gauss_rules(energies[span], row[span], values[:, span])
            for demand, kept in zip(demands, own, strict=True):
                for rule in rules:
                    error = summed(rule.weights, rule.values, objects) - target
                    if np.mean(np.abs(error) <= demand.tolerance * scale) >= demand.share:
                        break
                kept.append(rule)
        chosen.append([joined(rules) for rules in own])
    return [list(rule) for rule in zip(*chosen, strict=True)]


def fixed_nodes(energies: Floats, weights: Floats, values: Floats, count: int) -> list[Nodes]:
    """For each bin, up to `count` nodes between any two edges."""
    return [
        joined([[*islice(_gauss_rules(energies[s], row[s], values[:, s]), count)][-1] for s in spans])
        for row, spans in zip(weights, _smooth_spans(energies, weights, values), strict=True)
    ]


def joined(rules: list[Nodes]) -> Nodes:
    return Nodes(*(np.concatenate(parts, axis=-1) for parts in zip(*rules, strict=True)))


def _smooth_spans(energies: Floats, weights: Floats, values: Floats) -> list[list[NDArray[np.intp]]]:
    """For each bin, its energies from one edge to the next."""
    pieces = np.split(np.arange(len(energies)), edges(values))
    return [[span for piece in pieces if (span := piece[row[piece] > NEGLIGIBLE]).size] for row in weights]


def edges(values: Floats) -> list[int]:
    """Where a function jumps up, as at a K-edge, or drops to nothing."""
    size = np.abs(values)
    before, after = size[:, :-1], size[:, 1:]
    floor = _EDGE_FLOOR * np.median(size, axis=1, keepdims=True)
    jumps = (after > _EDGE_RISE * before + floor) | ((after == 0) & (before > 0))
    return [int(k) + 1 for k in np.flatnonzero(jumps.any(axis=0))]


def _gauss_rules(energies: Floats, weights: Floats, values: Floats) -> Iterator[Nodes]:
    """The rules of 1, 2, … nodes in 1 / E, by Lanczos and Golub-Welsch, and last the samples themselves.

    The nodes lie between the samples. A function's value there is that of its least-squares polynomial,
    which keeps the bin's mean of it exact, however rough a table is. In a faint tail that polynomial swings wildly, so
    the function itself is taken there.
    """
    total = weights.sum()
    root = np.sqrt(weights / total)
    x = 1 / energies
    x = (x - x.mean()) / (np.ptp(x) or 1.0)
    polynomials = root[None]
    while len(polynomials) < len(x):
        places, vectors = np.linalg.eigh(polynomials * x @ polynomials.T)
        shares, fitted = vectors[0] ** 2, values * root @ polynomials.T @ vectors / vectors[0]
        if shares.min() < _FAINT:
            own = np.array([np.interp(-places, -x, row) for row in values])
            fitted = np.where(shares < _FAINT, own, fitted)
        yield Nodes(total * shares, fitted)
        following = x * polynomials[-1]
        for _ in range(2):
            following = following - polynomials.T @ (polynomials @ following)
        if len(polynomials) == _MOST_NODES or np.linalg.norm(following) < _EXHAUSTED:
            break
        polynomials = np.vstack([polynomials, following / np.linalg.norm(following)])
    yield Nodes(weights, values)
