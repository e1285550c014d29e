"""The objects that a verdict is about: a box of coefficients, or all stacks of some materials."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._checks import Floats, as_positive, as_real, brief
from ..._nonnegative import nonnegative_fit
from ...physics.basis import materials_of
from ...physics.materials import k_edges
from ...physics.model import ForwardModel

# Materials span the basis unless their least singular value is under this share of their greatest.
_INDEPENDENT = 1e-6
# With more materials than this, the box around their stacks is quicker to decide.
_MOST_MATERIALS = 8
# For each cm of water in an ordinary object: cm of bone, and g/cm² of each contrast agent.
_BONE, _AGENT = 0.1, 1 / 300
# In keV: a K-edge below this is behind any object's own absorption.
LOWEST_EDGE = 15


@dataclass(frozen=True, eq=False)
class Domain:
    """The coefficients t · `axes`, for all shares t from `lower` to `upper`."""

    lower: Floats
    upper: Floats
    axes: Floats
    materials: dict[str, Floats] = field(default_factory=dict)
    """The coefficients of 1 cm of each material that the user named."""
    greatest: dict[str, float] = field(default_factory=dict)
    """And its cm."""
    is_stacks: bool = False
    """Whether the shares are those cm. Otherwise they are the coefficients."""

    @classmethod
    def of(cls, domain: Any, system: ForwardModel) -> Domain:
        """`check_invertibility` describes `domain`."""
        n = len(system.basis)
        if domain is None:
            return cls(np.zeros(n), np.full(n, np.inf), np.eye(n))
        if isinstance(domain, Mapping) and domain:
            greatest = {name: as_positive(cm, name) for name, cm in domain.items()}
            materials = {name: _coefficients(system, name) for name in greatest}
            axes = np.array([cm * materials[name] for name, cm in greatest.items()])
            sizes = np.linalg.svd(axes * np.abs(system.spectra.values).mean(axis=1), compute_uv=False)
            # Stacks that fill no volume would pass, although an object beside them can have the same signals.
            spanning = n <= len(axes) <= max(n, _MOST_MATERIALS) and sizes[-1] > _INDEPENDENT * sizes[0]
            return _of_stacks(materials, greatest, bool(spanning))
        box = as_real(domain, "domain").astype(np.float64)
        box = np.repeat(box[:, None], n, axis=1) if box.shape == (2,) else box
        if box.shape != (2, n) or not (box[0] <= box[1]).all() or (box[0] == box[1]).all():
            raise ValueError(
                f"expected domain as (lower, upper) with {n} coefficients each and lower below upper, "
                f"or as {{material: cm}}, got {brief(box)}"
            )
        return cls(box[0], box[1], np.eye(n))

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).all())

    @property
    def box(self) -> tuple[Floats, Floats]:
        """The least and the greatest coefficients."""
        if not self.is_stacks:
            return self.lower, self.upper
        pieces = self.upper[:, None] * self.axes
        return np.minimum(pieces, 0).sum(axis=0), np.maximum(pieces, 0).sum(axis=0)

    @property
    def thick_end(self) -> Floats:
        """Its coefficients."""
        if self.materials:
            return np.sum([cm * self.materials[name] for name, cm in self.greatest.items()], axis=0)
        return self.upper

    def scaled(self, factor: float) -> Domain:
        """Of so many times each material, in round figures."""
        greatest = {name: float(f"{factor * cm:.2g}") for name, cm in self.greatest.items()}
        return _of_stacks(self.materials, greatest, self.is_stacks)

    def with_volume(self, sizes: Floats) -> Domain:
        """A box that is flat along no axis, for functions of these `sizes`."""
        if self.is_stacks:
            return self
        least = min(((self.upper - self.lower) * sizes).max(), 1) / 3 / sizes
        return replace(self, upper=np.maximum(self.upper, self.lower + least))

    def as_stack(self, shares: Floats) -> dict[str, float] | None:
        """The cm of each material in an object, if it is made of them."""
        if self.is_stacks:
            return dict(zip(self.materials, shares.tolist(), strict=True))
        if not self.materials:
            return None
        terms = np.transpose([*self.materials.values()])
        cm = nonnegative_fit(terms, shares)
        misfit = np.linalg.norm(terms @ cm - shares)
        return dict(zip(self.materials, cm.tolist(), strict=True)) if misfit <= 1e-9 * np.abs(shares).max() else None


def _of_stacks(materials: dict[str, Floats], greatest: dict[str, float], spanning: bool) -> Domain:
    axes, cm = np.array([*materials.values()]), np.array([*greatest.values()])
    stacks = Domain(0 * cm, cm, axes, materials, greatest, True)
    return stacks if spanning else Domain(*stacks.box, np.eye(axes.shape[1]), materials, greatest)


def ordinary_object(system: ForwardModel) -> Domain | None:
    """Water with some bone, and some of each contrast agent in the basis. The water alone passes 2% of the signal."""
    energies, weights = system.spectra.energies, system.spectra.weights.sum(axis=0)
    try:
        water = _coefficients(system, "water") @ system.spectra.values
        thicknesses = np.geomspace(1e-4, 200, 200)
        passed = np.exp(-np.outer(thicknesses, np.maximum(water, 0))) @ weights / weights.sum()
        cm = float(np.interp(-0.02, -passed, thicknesses))
        agents = [
            name
            for name in materials_of(system.basis)
            if any(max(LOWEST_EDGE, energies[0]) < keV < energies[-1] for _, keV in k_edges(name))
        ]
        amounts = {name: _AGENT * cm / np.abs(_coefficients(system, name)).max() for name in agents}
        return Domain.of({"water": cm, "bone": _BONE * cm} | amounts, system).scaled(1)
    except ValueError:  # The tables, or the basis, do not reach these energies.
        return None


def _coefficients(system: ForwardModel, material: str) -> Floats:
    """As the system sees the material, unless that fails, as it may for a system that folds or lacks bins."""
    try:
        return system.basis.fit(material, system=system)
    except ValueError:
        return system.basis.fit(material)
