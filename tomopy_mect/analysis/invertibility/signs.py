"""The paper's test: if det F · det P never changes sign, no two objects give the same signals."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..._checks import Floats
from ...physics.bins import soft_to_hard
from . import minors, neighbours

_EXAMPLES = 5
# Terms of det J that the test may visit, a few seconds' worth, and among how many choices of bins they are shared.
_BUDGET, _SHARES = 4e7, 4
# Of the ways to make N bins out of more: how many are ranked, and how many are tested.
_RANKED_CHOICES, _MOST_CHOICES = 2000, 30


@dataclass(frozen=True)
class SignTest:
    """Signs are sets of −1 and +1; zeros, and signs that rounding would decide, are left out."""

    det_f: frozenset[int]
    """The signs of det F, where det P is not zero."""
    det_p: frozenset[int]
    product: frozenset[int]
    complete: bool
    """False if there were too many combinations of energies to visit all."""
    wrong_share: float = 0.0
    """What the terms of the minority sign weigh in air, relative to the others."""
    wrong: tuple[tuple[tuple[float, ...], float, float], ...] = ()
    """The heaviest of those terms: the energies in keV, det F and det P."""

    @property
    def passed(self) -> bool:
        return self.complete and len(self.product) == 1


def sign_test(energies: Floats, values: Floats, weights: Floats, budget: float) -> tuple[SignTest, float]:
    """The test for N bins and N bases, and how many terms it visited; it gives up past `budget`."""
    if neighbours.never_negative(weights) and (sign := neighbours.constant_sign(values, weights)):
        return SignTest(frozenset({sign}), frozenset({1}), frozenset({sign}), True), 0

    scale_f, scale_p = minors.column_scales(values), minors.column_scales(weights)
    seen: tuple[set[int], set[int]] = set(), set()
    total = {-1: 0.0, 1: 0.0}
    heaviest: dict[int, list] = {-1: [], 1: []}
    visited = 0
    complete = True
    relative = scale_f * scale_p / (scale_f * scale_p).max()
    for first, last, det_f, det_p in minors.terms(values, weights):
        if visited > budget:
            complete = False
            break
        visited += det_f.size
        product = det_f * det_p
        weight = product * relative[first].prod(axis=1)[:, None] * relative[last]
        for sign in (-1, 1):
            for signs, det in zip(seen, (det_f, det_p), strict=True):
                if sign not in signs and ((sign * det > 0) & (det_p != 0)).any():
                    signs.add(sign)
            rows, columns = np.nonzero(product > 0 if sign > 0 else product < 0)
            sizes = np.abs(weight[rows, columns])
            total[sign] += sizes.sum()
            for i in np.argpartition(-sizes, min(_EXAMPLES, len(sizes) - 1))[:_EXAMPLES] if sizes.size else ():
                index = [*first[rows[i]], last[columns[i]]]
                place = (rows[i], columns[i])
                dets = (float(det_f[place] * scale_f[index].prod()), float(det_p[place] * scale_p[index].prod()))
                heaviest[sign].append((sizes[i], (tuple(energies[index].tolist()), *dets)))
    minority = min((-1, 1), key=lambda sign: (total[sign], len(heaviest[sign])))
    test = SignTest(
        frozenset(seen[0]),
        frozenset(seen[1]),
        frozenset(sign for sign in (-1, 1) if heaviest[sign]),
        complete,
        float(total[minority] / max(total[-minority], 1e-300)),
        tuple(term for _, term in sorted(heaviest[minority], reverse=True)[:_EXAMPLES]),
    )
    return test, visited


def best_sign_test(energies: Floats, values: Floats, weights: Floats) -> tuple[SignTest | None, str]:
    """Among the ways to make N bins, the test that comes nearest to passing, and which bins it is for."""
    choices, budget, tests = _square_choices(weights, values), _BUDGET, []
    for name, square in choices:
        used = square.any(axis=0)
        test, visited = sign_test(energies[used], values[:, used], square[:, used], budget / min(len(choices), _SHARES))
        tests.append((test, name))
        budget -= visited
        if test.passed or budget <= 0:
            break
    return min(tests, key=lambda found: (not found[0].passed, found[0].wrong_share), default=(None, ""))


def _square_choices(weights: Floats, values: Floats) -> list[tuple[str, Floats]]:
    """N bins, or N sums of neighbouring bins, the best conditioned first. One invertible choice is enough."""
    bins, bases = len(weights), len(values)
    if bins < bases:
        return []
    if bins == bases:
        return [("", weights)]
    order = soft_to_hard(weights)
    groupings: list[list[np.ndarray]] = []
    for cuts in _some_combinations(bins - 1, bases - 1):
        groupings.append(np.split(order, [cut + 1 for cut in cuts]))
    groupings += [[order[[m]] for m in chosen] for chosen in _some_combinations(bins, bases)]
    slopes = weights @ values.T
    air = weights.sum(axis=1)

    def volume(groups: list[np.ndarray]) -> float:
        return abs(np.linalg.det([slopes[group].sum(axis=0) / air[group].sum() for group in groups]))

    def describe(group: np.ndarray) -> str:
        return "+".join(map(str, group)) if len(group) < 4 else f"{group[0]}+…+{group[-1]}"

    return [
        (f" for bins {', '.join(map(describe, groups))}", np.array([weights[g].sum(axis=0) for g in groups]))
        for groups in sorted(groupings, key=volume, reverse=True)[:_MOST_CHOICES]
    ]


def _some_combinations(count: int, size: int) -> list[tuple[int, ...]]:
    if math.comb(count, size) <= _RANKED_CHOICES:
        return list(itertools.combinations(range(count), size))
    rng = np.random.default_rng(0)
    return [tuple(np.sort(rng.choice(count, size, replace=False))) for _ in range(_RANKED_CHOICES)]
