"""The functions of energy whose weighted sum is a material's attenuation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import MAX_BASES, Floats, as_energies, as_finite, as_grid, rising, settle
from .bins import HasSpectra
from .materials import Material, absorption_edges, attenuation, composition, mass_attenuation, material_name

_ELECTRON_KEV = 510.975
# The −ln transmission of an ordinary object: it passes 5% of the signal.
TYPICAL_ATTENUATION = 3.0
# A fit that amplifies some energy by e to this power has left all physics behind.
_RUNAWAY = 100
_REFERENCE_ENERGIES = np.arange(20.0, 201.0)


def _klein_nishina(energies: Floats) -> Floats:
    """Klein and Nishina's total cross-section, up to a factor."""
    a = energies / _ELECTRON_KEV
    log = np.log1p(2 * a)
    return (1 + a) / a**2 * (2 * (1 + a) / (1 + 2 * a) - log / a) + log / (2 * a) - (1 + 3 * a) / (1 + 2 * a) ** 2


def _normalized(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """Unit 2-norm on one fixed grid, so that coefficients compare between systems."""
    norm = np.linalg.norm(function(_REFERENCE_ENERGIES))
    return lambda energies: function(energies) / norm


# Equation 2 of Ding, Clarkson and Ashok.
AM_FUNCTIONS = {
    "photoelectric": _normalized(lambda energies: energies**-3.088),
    "compton": _normalized(_klein_nishina),
    "rayleigh": _normalized(lambda energies: energies**-1.737),
}


class Table(NamedTuple):
    """A tabulated basis function: `(K,)` rising energies, `(K,)` values, and its sinogram's unit."""

    energies: Floats
    values: Floats
    unit: str

    def interpolate(self, energies: Floats) -> Floats:
        """Log-log for a positive function, as attenuation tables are meant to be read, or else linear."""
        low, high = self.energies[[0, -1]]
        if energies.min() < low or energies.max() > high:
            raise ValueError(
                f"the basis is tabulated from {low:g} to {high:g} keV, "
                f"got energies from {energies.min():g} to {energies.max():g}"
            )
        if self.values.min() <= 0:
            return np.interp(energies, self.energies, self.values)
        return np.exp(np.interp(np.log(energies), np.log(self.energies), np.log(self.values)))


@dataclass(frozen=True, eq=False, init=False)
class Basis:
    """N functions of energy f, such that attenuation is µ(E) = a·f(E).

    Parameters
    ----------
    names : sequence of str
        Any mix of "photoelectric", "compton", "rayleigh", materials as `attenuation` takes them, and other
        bases, such as one from a table.
        A material's function is µ/ρ, so its sinogram is in g/cm² and its image in g/cm³.
    """

    names: tuple[str, ...]
    _tables: tuple[Table | None, ...] = field(repr=False)

    def __init__(self, names: Sequence[Material | Basis] = tuple(AM_FUNCTIONS)) -> None:
        functions: list[tuple[str, Table | None]] = []
        for entry in [names] if isinstance(names, str) else names:
            if isinstance(entry, Basis):
                functions += zip(entry.names, entry._tables, strict=True)
            else:
                functions.append((_function_name(entry), None))
        self._define([name for name, _ in functions], [table for _, table in functions])

    def _define(self, names: Sequence[str], tables: Sequence[Table | None]) -> None:
        if not 1 <= len(names) <= MAX_BASES:
            raise ValueError(f"expected 1 to {MAX_BASES} basis functions, got {len(names)}")
        if len(set(names)) < len(names):
            raise ValueError(f"the basis is linearly dependent: a name repeats in {list(names)}")
        settle(self, names=tuple(names), _tables=tuple(tables))

    @classmethod
    def from_table(
        cls, energies: ArrayLike, values: ArrayLike, names: Sequence[str], *, units: str | Sequence[str] = "a.u."
    ) -> Basis:
        """A basis of your own functions.

        Parameters
        ----------
        energies : (K,) array_like
            Rising or falling, in keV. An absorption edge may stand twice.
        values : (N, K) array_like
        names : N strings
        units : str or N strings
            Of the sinograms: "g/cm^2" for values in cm²/g, "cm" for values in 1/cm.

        Returns
        -------
        Basis
        """
        grid = as_grid(energies, repeats=True)
        table = as_finite(values, "values")
        names = [names] if isinstance(names, str) else [str(name) for name in names]
        units = [units] * len(names) if isinstance(units, str) else [str(unit) for unit in units]
        if table.shape != (len(names), len(grid)):
            raise ValueError(
                f"expected values of shape {(len(names), len(grid))}, a row for each name and a column "
                f"for each energy, got {table.shape}"
            )
        if len(units) != len(names):
            raise ValueError(f"expected {len(names)} units, one for each name, got {len(units)}")
        basis = cls.__new__(cls)
        order = rising(grid)
        basis._define(names, [Table(grid[order], row[order], unit) for row, unit in zip(table, units, strict=True)])
        return basis

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Basis) or self.names != other.names:
            return False
        return all(map(_same_table, self._tables, other._tables))

    def __hash__(self) -> int:
        return hash(self.names)

    def __call__(self, energies: ArrayLike) -> Floats:
        """The functions' values, `(N, *energies.shape)`, at energies in keV."""
        keV = as_energies(energies)
        return np.array([_evaluate(*function, keV) for function in zip(self.names, self._tables, strict=True)])

    @property
    def units(self) -> tuple[str, ...]:
        """The unit of each sinogram; "1" is dimensionless."""
        return tuple(
            table.unit if table else "1" if name in AM_FUNCTIONS else "g/cm^2"
            for name, table in zip(self.names, self._tables, strict=True)
        )

    @property
    def image_units(self) -> tuple[str, ...]:
        """The unit of each image: the sinogram's, per cm."""
        per_cm = {"g/cm^2": "g/cm^3", "cm": "1"}
        return tuple(per_cm.get(unit, f"{unit}/cm") for unit in self.units)

    def fit(self, material: Material, *, density: float | None = None, system: HasSpectra | None = None) -> Floats:
        """A material's N coefficients per cm.

        Parameters
        ----------
        material, density
            As for `attenuation`.
        system : System, optional
            Without one, the fit has the least relative error over 20 to 200 keV. With one, it is what
            that system measures for a piece that passes 5% of the signal. The two differ where the basis
            cannot follow the material exactly, as for iron; measured images show the second.

        Returns
        -------
        (N,) ndarray
            In the unit of each image.

        Examples
        --------
        >>> mect.Basis().fit("water").round(2).tolist()
        [1.21, 2.23, 0.07]
        """
        if system is not None and system.spectra.physical:
            energies = system.spectra.energies
            mu = attenuation(material, energies, density=density)
            return _fit_signals(self(energies), mu, system.spectra.weights)
        energies = within_reach(self, _REFERENCE_ENERGIES)
        relative = self(energies) / attenuation(material, energies, density=density)
        return np.linalg.pinv(relative.T).sum(axis=1).astype(np.float64)


def _function_name(material: Material) -> str:
    name = material_name(material)
    if name.lower() in AM_FUNCTIONS:
        return name.lower()
    try:
        composition(name)
    except ValueError as error:
        raise ValueError(f"{error} A basis also takes {', '.join(AM_FUNCTIONS)}.") from None
    return name


def _evaluate(name: str, table: Table | None, keV: Floats) -> Floats:
    if table:
        return table.interpolate(keV)
    return AM_FUNCTIONS[name](keV) if name in AM_FUNCTIONS else mass_attenuation(name, keV)


def _same_table(ours: Table | None, theirs: Table | None) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    return ours.unit == theirs.unit and all(map(np.array_equal, ours[:2], theirs[:2]))


def tables_of(basis: Basis) -> tuple[Table | None, ...]:
    """For each function, the table that it was made from, if it was."""
    return basis._tables


def unit_suffix(basis: Basis, i: int) -> str:
    """What follows an amount of function i in a sentence: a space and its unit, if it has one."""
    return "" if basis.units[i] == "1" else f" {basis.units[i]}"


def materials_of(basis: Basis) -> list[str]:
    """The functions that are a named material's attenuation."""
    named = [name for name, table in zip(basis.names, basis._tables, strict=True) if table is None]
    return [name for name in named if name not in AM_FUNCTIONS]


def edges_of(basis: Basis) -> list[float]:
    """The energies in keV at which a function jumps. In a table such an energy stands twice."""
    tabulated = [keV for table in basis._tables if table for keV in table.energies[1:][np.diff(table.energies) == 0]]
    return tabulated + [keV for name in materials_of(basis) for keV in absorption_edges(name)]


def within_reach(basis: Basis, energies: Floats) -> Floats:
    """Those of `energies` that a basis's tables cover, or the tables' own energies if that leaves too few."""
    grids = [table.energies for table in basis._tables if table]
    if not grids:
        return energies
    low, high = max(grid[0] for grid in grids), min(grid[-1] for grid in grids)
    covered = (energies >= low) & (energies <= high)
    return energies[covered] if covered.sum() >= len(basis) else grids[0][(grids[0] >= low) & (grids[0] <= high)]


def thickness_for(photons: Floats, mu: Floats, depth: float) -> float:
    """The thickness of attenuation `mu` that passes exp(−depth) of `photons`, by Newton's method."""
    thickness = 0.0
    for _ in range(20):
        passed = photons * np.exp(-thickness * mu)
        thickness += (depth + np.log(passed.sum() / photons.sum())) * passed.sum() / (passed @ mu)
    return thickness


def _fit_signals(values: Floats, mu: Floats, weights: Floats) -> Floats:
    """Gauss-Newton on the logs of the mean signals behind a typical piece of attenuation `mu`."""
    if len(weights) < len(values):
        raise ValueError(f"{len(weights)} measurements cannot determine {len(values)} coefficients")
    length = thickness_for(weights.sum(axis=0), mu, TYPICAL_ATTENUATION)
    tau = length * mu
    target = weights @ np.exp(-tau)
    precision = np.sqrt(target)
    sino = np.zeros(len(values))
    for _ in range(100):
        # Start from the true spectrum behind the piece: the first step is then nearly exact.
        passed = weights * np.exp(-tau)
        mean = passed.sum(axis=1)
        if not mean.all():
            break
        slopes = passed @ values.T / mean[:, None]
        misfit = np.log(mean / target) + passed @ (tau - sino @ values) / mean
        step = np.linalg.lstsq(slopes * precision[:, None], misfit * precision, rcond=None)[0]
        sino = sino + step
        tau = sino @ values
        if tau.min() < -_RUNAWAY:
            break
        if np.abs(slopes @ step).max() < 1e-11:
            return sino / length
    raise ValueError("no coefficients in this basis give the material's signals: it may need a K-edge basis")
