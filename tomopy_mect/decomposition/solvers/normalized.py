"""A system as the solvers see it: normalised spectra, and the scales that follow from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._checks import Floats
from ...physics import System
from .nodes import fixed_nodes, joined
from .safeguarded_kernel import Grid

_COARSE_NODES = 7


@dataclass(frozen=True, eq=False)
class NormalizedSystem:
    energies: Floats  # (K,)
    weights: Floats  # (M, K), each row summing to 1
    values: Floats  # (N, K)
    filter: Floats  # (K,): µ of the per-pixel filter, or zeros
    thickest_filter: float
    counts_per_signal: Floats  # (M,): turns signals into counts with the same relative noise
    air: Floats  # (M,), in those counts
    slopes: Floats  # (M, N): −∂ ln I / ∂A in air
    typical: Floats  # (N,): each function's size over the whole spectrum
    hardest: Floats  # (N,): its size in the bin that it attenuates least
    softest_basis: int  # the function that varies least with energy, as Compton's or water's does
    grid: Grid
    coarse: Grid  # a few nodes: good enough for a start, and for a ray that has hardly any counts

    @classmethod
    def of(cls, system: System) -> NormalizedSystem:
        energies, weights, values = system.support
        bins, bases = len(weights), len(values)
        if bins < bases:
            raise ValueError(
                f"the system has {bins} bins for {bases} bases ({', '.join(system.basis.names)}): "
                "fewer bins than bases cannot be inverted. Use a smaller basis."
            )
        air = weights.sum(axis=1)
        shapes = weights / air[:, None]
        sizes = shapes @ np.abs(values).T
        typical = air @ sizes / air.sum()
        slopes = shapes @ values.T
        if not typical.all() or np.linalg.matrix_rank(slopes / typical, tol=1e-9) < bases:
            raise ValueError(
                f"the system's bins cannot tell {', '.join(system.basis.names)} apart: their responses "
                "to them are linearly dependent. See check_invertibility."
            )
        mu, depths = system._filter_on_support()
        grid = coarse = _grid(shapes, mu, values)
        if 2 * _COARSE_NODES * bins < len(energies):
            rules = fixed_nodes(energies, shapes, np.vstack([mu, values]), _COARSE_NODES)
            nodes, owners = joined(rules), np.repeat(np.arange(bins), [len(rule.weights) for rule in rules])
            coarse = _grid(nodes.weights * (owners == np.arange(bins)[:, None]), nodes.values[0], nodes.values[1:])
        hardest = np.maximum(sizes.min(axis=0), 1e-3 * typical)
        scale = _counts_per_signal(system)
        return cls(
            energies=energies,
            weights=shapes,
            values=values,
            filter=mu,
            thickest_filter=float(depths[-1]),
            counts_per_signal=scale,
            air=air * scale,
            slopes=slopes,
            typical=typical,
            hardest=hardest,
            softest_basis=int(np.argmin(sizes.max(axis=0) / hardest)),
            grid=grid,
            coarse=coarse,
        )

    @property
    def bins(self) -> int:
        return len(self.weights)

    @property
    def bases(self) -> int:
        return len(self.values)

    def transmission(self, objects: Floats) -> tuple[Floats, Floats]:
        """Each bin's transmission `(M, S)` and slopes `(S, M, N)`, behind coefficients `(N, S)`."""
        passed = np.exp(np.minimum(-self.values.T @ objects, 300))
        total = np.maximum(self.weights @ passed, 1e-300)
        return total, np.stack([self.weights * row @ passed / total for row in self.values]).T


def _grid(weights: Floats, mu: Floats, values: Floats) -> Grid:
    seen = weights > 0
    spans = np.stack([seen.argmax(axis=1), len(mu) - seen[:, ::-1].argmax(axis=1)], axis=1)
    return Grid(np.ascontiguousarray(weights), spans, with_products(mu, values))


def with_products(mu: Floats, values: Floats) -> Floats:
    """A row for each energy: the filter, f, and f fᵀ."""
    products = (values[:, None] * values).reshape(-1, len(mu))
    return np.ascontiguousarray(np.vstack([mu, values, products]).T)


def _counts_per_signal(system: System) -> Floats:
    variance = (system.weights * system.gain).sum(axis=1)
    scale = system.weights.sum(axis=1) / variance
    if not system.shared:
        return scale.round(12) if np.allclose(scale, 1, rtol=1e-12) else scale
    # Noise cancels in the differences of correlated channels, so σ is smaller there: solve more finely.
    correlation = system.weights @ system.gain.T / np.sqrt(np.outer(variance, variance))
    return scale / max(np.linalg.eigvalsh(correlation)[0], 1e-6)
