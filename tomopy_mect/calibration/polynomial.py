"""Polynomial corrections of y = −ln transmission."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from .kernel import LIMIT


@functools.cache
def recipe(variables: int, degree: int) -> NDArray[np.int64]:
    """`(T, 2)`: monomial t is monomial `[t, 0]` times variable `[t, 1]`. The first is 1, and degrees rise."""
    rows = [(0, 0)]
    start = 0
    for _ in range(degree):
        end = len(rows)
        rows += [(t, i) for t in range(start, end) for i in range(rows[t][1], variables)]
        start = end
    return np.array(rows, dtype=np.int64)


def variables(projection: Floats, y: Floats) -> Floats:
    """`(N, ...)`, from `y` `(M, ...)`."""
    u = np.tensordot(projection[:, 1:], y, 1) + projection[:, 0].reshape(-1, *(1,) * (y.ndim - 1))
    return np.clip(u, -LIMIT, LIMIT)


def monomials(u: Floats, degree: int) -> Floats:
    """`(T, ...)`, from `u` `(N, ...)`."""
    terms = [np.ones(u.shape[1:])]
    for parent, i in recipe(len(u), degree)[1:]:
        terms.append(terms[parent] * u[i])
    return np.array(terms)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """y ← y + c(u), where u is N linear combinations of y. Far beyond the slabs u is held, and so is c."""

    projection: Floats  # (N, 1 + M): u, from 1 and y
    degree: int
    coefficients: Floats  # (M, T, *pixels)

    def __call__(self, y: Floats) -> Floats:
        return y + self._combine(monomials(variables(self.projection, y), self.degree))

    def _combine(self, terms: Floats) -> Floats:
        return np.array([sum(c * term for c, term in zip(row, terms, strict=True)) for row in self.coefficients])

    def derivative(self, y: Floats) -> Floats:
        """`(..., M, M)`."""
        u = variables(self.projection, y)
        terms = monomials(u, self.degree)
        matrix = np.eye(len(y))
        for j, direction in enumerate(self.projection[:, 1:]):
            slopes = [np.zeros(u.shape[1:])]
            for parent, i in recipe(len(u), self.degree)[1:]:
                slopes.append(slopes[parent] * u[i] + (terms[parent] if i == j else 0.0))
            change = self._combine(np.array(slopes)) * (np.abs(u[j]) < LIMIT)
            matrix = matrix + np.moveaxis(change, 0, -1)[..., None] * direction
        return matrix

    def invert(self, target: Floats) -> Floats:
        """The y that is corrected to `target`, by Newton's method, or NaN if none is found."""
        y = target
        for _ in range(40):
            misfit = self(y) - target
            if not (np.abs(misfit) > 1e-11).any():
                break
            step = np.linalg.solve(self.derivative(y), np.moveaxis(misfit, 0, -1)[..., None])[..., 0]
            y = y - np.moveaxis(step, -1, 0) / np.maximum(1, 2 * np.abs(step).max(axis=-1))
        return np.where((np.abs(misfit) < 1e-8).all(axis=0), y, np.nan)
