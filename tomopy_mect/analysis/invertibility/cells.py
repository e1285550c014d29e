"""Bounds on the slopes of the log signals, throughout cells of a domain.

A point of the domain has shares t, and the attenuation t·u(E). A slope is the mean of a function φ(E) over what a bin
receives. With δ the change of attenuation from a cell's middle, less its own mean, that spectrum changes by the factor
exp(−δ) = 1 − δ + ρ, and 0 ≤ ρ ≤ exp|δ| − 1 − |δ|. The linear part is kept exactly, and only ρ is bounded.
"""

import numpy as np

from ..._checks import Floats

# ρ is bounded over so many groups of energies, so that a finer grid costs hardly more.
_GROUPS = 64
# exp of this, and its square, are float64.
_VAST = 300.0
# A form is definite beyond rounding if its eigenvalues are over this share of the sizes of its terms.
_ROUNDING = 1e-9


class Slopes:
    def __init__(self, weights: Floats, attenuation: Floats, functions: Floats) -> None:
        """Of M bins, J axes u and N functions φ, each on K energies."""
        self.attenuation, self.functions = attenuation, functions
        self.weights = weights / weights.sum(axis=1, keepdims=True)
        products = (attenuation[:, None] * functions).reshape(-1, weights.shape[1])
        terms = np.vstack([np.ones(weights.shape[1]), attenuation, functions, products])
        self.terms = (self.weights[:, None] * terms).reshape(-1, weights.shape[1]).T

        both = np.vstack([attenuation, functions])
        typical = np.maximum(np.abs(both) @ self.weights.mean(axis=0), 1e-300)[:, None]
        travelled = np.abs(np.diff(np.arcsinh(both / typical))).max(axis=0).cumsum()
        group = np.append(0, travelled) * _GROUPS // max(travelled.max(initial=0), 1e-300)
        self.starts = np.unique(group, return_index=True)[1] if len(group) > _GROUPS else np.arange(len(group))
        low, high = (extreme.reduceat(both, self.starts, axis=1) for extreme in (np.minimum, np.maximum))
        self.middles, self.radii = (np.split(part / 2, [len(attenuation)]) for part in (high + low, high - low))

    def _passed(self, points: Floats) -> Floats:
        depth = points @ self.attenuation
        return np.exp(depth.min(axis=1, keepdims=True) - depth)

    def at(self, points: Floats) -> Floats:
        """`(C, M, N)`, at `(C, J)`."""
        return self._moments(self._passed(points))[2]

    def logs(self, points: Floats) -> tuple[Floats, Floats]:
        """−ln signal `(C, M)`, and its slopes along the axes `(C, M, J)`."""
        total, along, _, _ = self._moments(self._passed(points))
        return (points @ self.attenuation).min(axis=1, keepdims=True) - np.log(total), along

    def _moments(self, passed: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each bin's sum, its means of u and of φ, and their covariance."""
        axes, bases = len(self.attenuation), len(self.functions)
        sums = (passed @ self.terms).reshape(len(passed), len(self.weights), -1)
        # A bin that underflows has no slopes that could be trusted.
        total = np.where(sums[..., 0] > 1e-150, sums[..., 0], np.nan)
        along, slopes, products = np.split(sums[..., 1:] / total[..., None], [axes, axes + bases], axis=2)
        return total, along, slopes, products.reshape(*along.shape, bases) - along[..., None] * slopes[:, :, None]

    def doubts(self, mix: Floats, middles: Floats, halves: Floats) -> Floats:
        """Whether the symmetric part of `mix` times the slopes is positive definite, in cells `(C, J)`.

        It is throughout a cell whose doubts, one for each axis, sum to under 1. They are NaN if its middle fails.
        """
        passed = self._passed(middles)
        total, along, slopes, covariance = self._moments(passed)
        form = np.nan_to_num(mix @ slopes)
        powers, axes = np.linalg.eigh(form + form.swapaxes(1, 2))
        definite = powers[:, 0] > _ROUNDING * (np.abs(mix) @ np.abs(slopes)).sum(axis=(1, 2))
        # In these coordinates the form at the middle is the identity, so all changes together must be under 1.
        local = axes.swapaxes(1, 2) * np.sqrt(2 / np.where(definite[:, None], powers, 1))[..., None]
        columns = local @ mix
        changes = halves[:, None, :, None] * covariance @ local.swapaxes(1, 2)[:, None]
        linear = np.einsum("cim,cmjk->cjik", columns, changes)
        blame = np.linalg.norm(linear + linear.swapaxes(2, 3), axis=(2, 3)) / 2

        sizes = np.linalg.norm(columns, axis=1)
        functions, spread = local @ self.middles[1], np.linalg.norm(np.abs(local) @ self.radii[1], axis=1)
        for m, row in enumerate(self.weights):
            shares = np.add.reduceat(passed * row, self.starts, axis=1) / total[:, m, None]
            swings = halves[..., None] * (np.abs(self.middles[0] - along[:, m, :, None]) + self.radii[0])
            swing = swings.sum(axis=1)
            # An energy that underflows here may matter elsewhere in a vast cell.
            rest = np.where(swing < _VAST, shares * (np.expm1(np.minimum(swing, _VAST)) - swing), np.exp(_VAST))
            rest *= np.add.reduceat(row, self.starts) > 0
            offsets = functions - local @ slopes[:, m, :, None]
            # The mean is over the whole new spectrum, whose sum is up to 1 + Σ ρ.
            shrinking = np.linalg.norm(changes[:, m], axis=2).sum(axis=1, keepdims=True)
            errors = sizes[:, m, None] * rest * (np.linalg.norm(offsets, axis=1) + spread + shrinking)
            blame += (swings @ (errors / np.maximum(swing, 1e-300))[..., None])[..., 0]
        return np.where(definite[:, None], blame, np.nan)
