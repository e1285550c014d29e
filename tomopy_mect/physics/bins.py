"""The spectra of a model's bins, as the solvers, the proofs and the maps take them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._checks import Floats, Indices


@dataclass(frozen=True, eq=False)
class BinSpectra:
    """All that a model's pixels have in common, on the K energies that carry weight."""

    energies: Floats
    """`(K,)`, in keV."""
    weights: Floats
    """`(M, K)`: each bin's air signal from each energy, before the per-pixel filter."""
    values: Floats
    """`(N, K)`: the basis functions."""
    gain: Floats
    """`(M, K)`: the signal that one detected photon adds."""
    shared: bool
    """Whether the bins weigh the same photons."""
    exposures: Indices | None
    """`(M,)`: the same number for bins that one pixel counted together, or None if nobody has said."""
    air: Floats
    """`(M,)`: the air signals before the per-pixel filter."""
    counts_per_signal: Floats
    """`(M,)`: turns signals into counts with the same relative noise, or if `shared`, with the same bias."""
    filter: Floats
    """`(K,)`: µ of the per-pixel filter in 1/cm, or zeros."""
    filter_range: Floats
    """That filter's least and greatest cm, or one number where they are the same."""
    physical: bool = True
    """False for spectra that were fitted to slabs: their energies are labels, and hold for no other material."""

    def counted_together(self) -> Indices:
        """`exposures`, or else what is likely: all bins together, unless each is a monochromatic line."""
        if self.exposures is not None:
            return self.exposures
        return np.arange(len(self.weights)) if self.are_lines else np.zeros(len(self.weights), np.intp)

    @property
    def are_lines(self) -> bool:
        """Whether each bin is monochromatic."""
        return self.physical and bool((np.count_nonzero(self.weights, axis=1) == 1).all())

    @property
    def counts_photons(self) -> bool:
        return bool((self.gain[self.weights > 0] <= 1).all() and (self.gain.max(axis=1) == 1).all())

    @property
    def has_thresholds(self) -> bool:
        """Whether a counter sorts the photons of some exposure into bins."""
        return self.counts_photons and bool(np.bincount(self.counted_together()).max() > 1)

    @property
    def slopes(self) -> Floats:
        """`(M, N)`: −∂ ln I / ∂A in air."""
        return self.weights / self.weights.sum(axis=1, keepdims=True) @ self.values.T

    @property
    def overlap(self) -> Floats:
        """`(M, M)`: how alike two bins' spectra are, from 0 to 1 (Bhattacharyya's coefficient); 0 on the diagonal."""
        roots = np.sqrt(self.weights / self.weights.sum(axis=1, keepdims=True))
        return roots @ roots.T - np.eye(len(roots))

    @property
    def lightest(self) -> int:
        """The basis function that differs least between the bins, as Compton's or water's does."""
        sizes = np.abs(self.slopes)
        return int(np.argmax(sizes.min(axis=0) / sizes.max(axis=0)))

    def misread(self, offsets: Floats) -> Floats:
        """The coefficients `(N, ...)` that small errors `(M, ...)` in the bins' −ln transmission add to a thin ray."""
        root = np.sqrt(self.air * self.counts_per_signal)
        return np.linalg.pinv(self.slopes * root[:, None]) * root @ offsets

    @property
    def freedom(self) -> int:
        """The degrees of freedom of a ray's deviance. Channels that share photons give none that could be judged."""
        return 0 if self.shared else len(self.weights) - len(self.values)


def counts_per_signal(weights: Floats, gain: Floats) -> Floats:
    scale = weights.sum(axis=1) / (weights * gain).sum(axis=1)
    # A counter's signals are counts already, and rounding must not make them need a multiplication.
    return scale.round(12) if np.allclose(scale, 1, rtol=1e-12) else scale


def soft_to_hard(weights: Floats) -> Indices:
    """The order of the bins `(M, K)`, by their mean place on the grid of energies."""
    return np.argsort(weights @ np.arange(weights.shape[1]) / weights.sum(axis=1), kind="stable")


class HasSpectra(Protocol):
    """A forward model, for those who need only its spectra."""

    @property
    def spectra(self) -> BinSpectra: ...
