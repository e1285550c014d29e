"""The paper's test: if det F · det P never changes sign, no two objects give the same signals."""

from dataclasses import dataclass

import numpy as np

from ..._checks import Floats
from . import minors

_EXAMPLES = 5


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
    separate = len(energies) > len(values) and minors.in_order(weights)
    independent = np.linalg.matrix_rank(weights / weights.max(axis=1, keepdims=True)) == len(weights)
    if separate and independent and (sign := minors.constant_sign(values)):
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
