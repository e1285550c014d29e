"""A system as the solvers see it: normalised spectra, and the scales that follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._checks import Floats
from ...physics import ForwardModel
from .anchor import WIDTH
from .likeness import like_water
from .nodes import NEGLIGIBLE, fixed_nodes, joined, summed
from .safeguarded_kernel import Grid

# For each bin and stretch between edges: enough for a start, and for a ray that has hardly any counts.
_COARSE_NODES = 7
# With more energies, as a spectrometer gives, so many nodes stand in for them while the solvers are prepared.
_MANY_ENERGIES, _AMPLE_NODES = 1000, 24
# Slopes that differ by less, relative to each function's size, are the same but for rounding.
_RANK_TOLERANCE = 1e-9
# A function that a bin does not see at all still counts there as this share of its size, to give it a scale.
_LEAST_SHARE = 1e-3
# Plastic can be a difference of bases whose sizes cancel. It has at least this share of the least basis's size.
_LEAST_SIZE = 0.5
# The filter is fitted behind half of itself and this attenuation, or photons that no ray keeps would rule the fit.
_THIN_OBJECT = 2.0
# Stands in for a transmission that underflows.
_DARKEST = 1e-300


@dataclass(frozen=True, eq=False)
class NormalizedSystem:
    energies: Floats  # (K,)
    weights: Floats  # (M, K), each row summing to 1
    values: Floats  # (N, K)
    filter: Floats  # (K,): µ of the per-pixel filter, or zeros
    thickest_filter: float
    air: Floats  # (M,), in counts
    slopes: Floats  # (M, N): −∂ ln I / ∂A in air
    typical: Floats  # (N,): each function's size over the whole spectrum
    hardest: Floats  # (N,): its size in the bin that it attenuates least
    softest_basis: int  # the function that is most like water's
    light: Floats  # (N,): matter like water, of unit attenuation by `sizes`
    lean: Floats  # (N,): the same for polyethylene, the lightest solid
    grid: Grid
    coarse: Grid  # a few nodes

    @classmethod
    def of(cls, system: ForwardModel) -> NormalizedSystem:
        spectra = system.spectra
        energies = spectra.energies
        weights = spectra.weights
        values = spectra.values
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
        slopes = spectra.slopes
        if not typical.all() or np.linalg.matrix_rank(slopes / typical, tol=_RANK_TOLERANCE) < bases:
            raise ValueError(
                f"the system's bins cannot tell {', '.join(system.basis.names)} apart: their responses "
                "to them are linearly dependent. See check_invertibility."
            )
        mu = spectra.filter
        grid = coarse = _grid(np.where(shapes > NEGLIGIBLE, shapes, 0.0), mu, values)
        if 2 * _COARSE_NODES * bins < len(energies):
            rules = fixed_nodes(energies, shapes, np.vstack([mu, values]), _COARSE_NODES)
            nodes = joined(rules)
            coarse = node_grid([len(rule.weights) for rule in rules], nodes.weights, nodes.values[0], nodes.values[1:])
        hardest = np.maximum(sizes.min(axis=0), _LEAST_SHARE * typical)
        softest, matter = like_water(energies, air @ shapes / air.sum(), values / typical[:, None])
        hardening = np.sqrt(hardest / typical)
        light, lean = matter / typical / np.maximum(matter @ hardening, _LEAST_SIZE * hardening.min())[:, None]
        return cls(
            energies=energies,
            weights=shapes,
            values=values,
            filter=mu,
            thickest_filter=float(spectra.filter_range[-1]),
            air=air * spectra.counts_per_signal,
            slopes=slopes,
            typical=typical,
            hardest=hardest,
            softest_basis=softest,
            light=light,
            lean=lean,
            grid=grid,
            coarse=coarse,
        )

    @property
    def bins(self) -> int:
        return len(self.weights)

    @property
    def bases(self) -> int:
        return len(self.values)

    @property
    def sizes(self) -> Floats:
        """`(N,)`: each function's size behind an ordinary object, halfway to the hardest bin."""
        return np.sqrt(self.typical * self.hardest)

    @property
    def firmness(self) -> Floats:
        """`(N,)`: `sizes`, less where the prior must be wider than `WIDTH` to hold polyethylene within two σ."""
        return self.sizes / np.hypot(1, (self.lean - self.light) * self.sizes / (2 * WIDTH))

    @property
    def floor(self) -> Floats:
        """`(N,)`: the least that real matter of unit attenuation has of each basis: nothing, or polyethylene's."""
        return np.minimum(self.lean, 0)

    @property
    def starts(self) -> Floats:
        """`(N, N)`: a row for each basis alone, the softest first, for a ray of unit attenuation."""
        alone = np.diag(1 / self.sizes)
        hardening = (self.hardest / self.sizes)[self.softest_basis]
        return np.vstack([alone[self.softest_basis], hardening * np.delete(alone, self.softest_basis, axis=0)])

    @cached_property
    def filter_shift(self) -> Floats:
        """`(N,)`: the per-pixel filter's part within the basis, which merely shifts the coefficients."""
        depth = self.thickest_filter / 2 * self.filter + _THIN_OBJECT * self.light @ self.values
        root = np.sqrt(self.air @ self.weights * np.exp(depth.min() - depth))
        return np.linalg.lstsq((self.values * root).T, self.filter * root, rcond=None)[0]

    @cached_property
    def _terms(self) -> tuple[Floats, Floats]:
        """Each bin's weights times 1 and f, `(1 + N, M, K)`, with f itself."""
        weights, values = self.weights, self.values
        if len(self.energies) > max(_MANY_ENERGIES, _AMPLE_NODES * self.bins):
            rules = fixed_nodes(self.energies, weights, values, _AMPLE_NODES)
            weights, values = joined(rules)
            weights = _by_bin([len(rule.weights) for rule in rules], weights)
        return np.array([weights * row for row in (1, *values)]), values

    def transmission(self, objects: Floats) -> tuple[Floats, Floats]:
        """Each bin's transmission `(M, S)` and slopes `(S, M, N)`, behind coefficients `(N, S)`."""
        total, *moments = summed(*self._terms, objects)
        total = np.maximum(total, _DARKEST)
        return total, np.stack([moment / total for moment in moments]).T


def node_grid(lengths: list[int], weights: Floats, mu: Floats, values: Floats) -> Grid:
    """Of nodes that belong to one bin each: so many to the first, so many to the next."""
    return _grid(_by_bin(lengths, weights), mu, values)


def _by_bin(lengths: list[int], weights: Floats) -> Floats:
    return weights * np.repeat(np.eye(len(lengths)), lengths, axis=1)


def _grid(weights: Floats, mu: Floats, values: Floats) -> Grid:
    seen = weights > 0
    spans = np.stack([seen.argmax(axis=1), len(mu) - seen[:, ::-1].argmax(axis=1)], axis=1)
    return Grid(np.ascontiguousarray(weights), spans.astype(np.uint32), with_products(mu, values))


def with_products(mu: Floats, values: Floats) -> Floats:
    """A row for each energy: the filter, f, and f fᵀ."""
    products = (values[:, None] * values).reshape(-1, len(mu))
    return np.ascontiguousarray(np.vstack([mu, values, products]).T)
