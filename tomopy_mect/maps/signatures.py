"""How a model sees a material: the coefficients that a little more of it adds to a ray through water.

Where the basis follows the material, they are its own coefficients. Where it does not, as at a K-edge that it
lacks, they depend on the spectra, and so on the water.
"""

import numpy as np

from .._checks import Floats
from ..analysis import fisher_information
from ..physics import Basis, ForwardModel
from ..physics.basis import TYPICAL_ATTENUATION, thickness_for, within_reach
from ..physics.materials import mass_attenuation

# Among these, the labels of a calibration's spectra find the energy that attenuates as they do.
_ENERGIES = np.geomspace(5, 400, 600)
# A bare basis is judged here, where most beams are.
_COMMON_ENERGIES = np.arange(40.0, 121.0)
# Beyond an edge, attenuation falls with about this power of the energy.
_FALL = 2.7


class Sight:
    """A model, or a bare basis, behind `depth` of water, or of another material, in −ln transmission."""

    def __init__(self, system: ForwardModel | Basis, depth: float = TYPICAL_ATTENUATION, behind: str = "water") -> None:
        self.model = None if isinstance(system, Basis) else system
        self.basis = system if isinstance(system, Basis) else system.basis
        if self.model is None:
            return
        spectra = self.model.spectra
        self.energies = spectra.energies
        self.scale: Floats = np.ones(len(spectra.energies))
        if not spectra.physical:
            self.energies, self.scale = _like_energies(self.basis, spectra.values)
        weights = spectra.weights * np.exp(-spectra.filter * spectra.filter_range.mean())
        mu = self.attenuation(behind)
        self.grams = thickness_for(weights.sum(axis=0), mu, depth) if depth else 0.0
        self.passed = weights * np.exp(-self.grams * mu)
        mean = np.maximum(self.passed.sum(axis=1), np.finfo(float).tiny)
        root = np.sqrt(mean * spectra.counts_per_signal)
        shapes = self.passed / mean[:, None]
        # (N, K): what the estimator makes of a little more attenuation at each energy.
        self.response = np.linalg.pinv(shapes @ spectra.values.T * root[:, None], rcond=1e-12) @ (
            shapes * root[:, None]
        )

    def attenuation(self, material: str, edge_shift: float = 1.0) -> Floats:
        """µ/ρ at the model's energies, perhaps with its edges at `edge_shift` times their energy."""
        assert self.model is not None
        mu = mass_attenuation(material, self.energies)
        if self.model.spectra.physical:
            return mu
        # The part within the basis is known exactly. Only the rest depends on what the energies really are.
        fitted = self.basis.fit(material, density=1.0)
        if edge_shift != 1:
            moved = mass_attenuation(material, self.energies / edge_shift) / edge_shift**_FALL
            mu = np.where(np.abs(np.log(moved / mu)) > np.log(2), moved, mu)
        return fitted @ self.model.spectra.values + self.scale * (mu - fitted @ self.basis(self.energies))

    def signature(self, material: str, edge_shift: float = 1.0) -> Floats:
        """`(N,)`, for each gram."""
        if self.model is None:
            return self.basis.fit(material, density=1.0)
        return self.response @ self.attenuation(material, edge_shift)

    def metric(self) -> Floats:
        """`(N, N)`: how well each combination of the coefficients is measured."""
        if self.model is None:
            values = self.basis(within_reach(self.basis, _COMMON_ENERGIES))
            return values @ values.T
        model = self.model if self.model.correction is None else self.model.correction.reference
        fisher = fisher_information(self.grams * self.signature("water"), model)
        return fisher.reshape(*fisher.shape[:2], -1).mean(axis=2)

    def lowest_energy(self, share: float) -> float:
        """In keV: under `share` of every bin's signal lies below it."""
        if self.model is None:
            return float(within_reach(self.basis, np.arange(20.0, 201.0))[0])
        order = np.argsort(self.energies)
        below = self.passed[:, order].cumsum(axis=1)
        return float(self.energies[order][(below > share * below[:, -1:]).argmax(axis=1).min()])


def _like_energies(basis: Basis, values: Floats) -> tuple[Floats, Floats]:
    """For each column of `values`, the energy at which the basis is most like it, and the factor between the two."""
    grid = within_reach(basis, _ENERGIES)
    table = basis(grid)
    nearest = np.square(values[:, :, None] / table[:, None] - 1).sum(axis=0).argmin(axis=1)
    return grid[nearest], (values / table[:, nearest]).mean(axis=0)
