"""Tables over energy (weights, attenuation) and lists of angles."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_ENERGY, Floats
from ...physics import Basis
from ..files import PathLike
from ..units import as_radians
from .text import read_table

_KEV = {"ev": 1e-3, "kev": 1.0, "mev": 1e3}
# Not "19.3 keV" in a title, and not the "/keV" or "keV^-1" of a density.
_UNIT = re.compile(r"(?i)(?<![a-z\d/*])(?<!\d )(?<!per )([km]?ev)(?![a-z^])")
_ENERGY = re.compile(r"(?i)^\W*((photon[ _]?)?energ|e\b|e_|[km]?ev\b)")


class EnergyTable(NamedTuple):
    path: Path
    energies: Floats  # (K,) in keV, sorted
    columns: Floats  # (C, K)
    names: tuple[str, ...]  # (C,)
    preamble: tuple[str, ...]
    keV_per_unit: float


def read_energy_table(path: PathLike, energy_unit: str | None, decimal: str | None) -> EnergyTable:
    """A column, or a row, of energies and the values beside it."""
    table = read_table(path, decimal=decimal)
    values, names = table.values, list(table.names)
    if not any(names) and values.shape[1] > len(values) and _monotonic(values[0]):
        values, names = values.T, [""] * len(values)
    if values.shape[1] < 2:
        raise ValueError(f"{table.path}: expected a column of energies and at least one of values, got one column")
    labelled = [i for i, name in enumerate(names) if _ENERGY.search(name)]
    rising = [i for i, column in enumerate(values.T) if _monotonic(column)]
    if not labelled and not rising:
        raise ValueError(f"{table.path}: no column is labelled as energy, and none rises or falls throughout")
    place = (labelled or rising)[0]
    values = values[::-1] if values[0, place] > values[-1, place] else values
    values = values[np.argsort(values[:, place], kind="stable")]
    factor = _energy_factor(table.path, values[:, place], energy_unit, [names.pop(place), *table.preamble[:-4:-1]])
    # Rounded, so that 0.0305 MeV is the very same number as 30.5 keV.
    energies = values[:, place] if factor == 1 else (values[:, place] * factor).round(9)
    return EnergyTable(table.path, energies, np.delete(values, place, axis=1).T, tuple(names), table.preamble, factor)


def _monotonic(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(((steps >= 0).all() or (steps <= 0).all()) and np.count_nonzero(steps) >= len(steps) / 2)


def _energy_factor(path: Path, energies: Floats, unit: str | None, labels: list[str]) -> float:
    if unit is not None:
        if unit.lower() not in _KEV:
            raise ValueError(f"expected energy_unit 'eV', 'keV' or 'MeV', got {unit!r}")
        return _KEV[unit.lower()]
    if stated := next(filter(None, map(_UNIT.search, labels)), None):
        return _KEV[stated[1].lower()]
    low, high = energies[energies > 0].min(initial=np.inf), energies.max()
    if high < 1 or (high > MAX_ENERGY and (low >= 100 or high > 25_000)):
        return 1e3 if high < 1 else 1e-3
    if high > MAX_ENERGY or (high <= 25 and low < 0.1):
        raise ValueError(f"{path}: energies from {low:g} to {high:g} have no clear unit: pass energy_unit")
    return 1.0


def read_basis(path: PathLike, energy_unit: str | None, decimal: str | None, units: str | list[str] | None) -> Basis:
    """Each column of an attenuation table as a basis function, but for NIST's energy absorption."""
    table = read_energy_table(path, energy_unit, decimal)
    wanted = [i for i, name in enumerate(table.names) if not re.search(r"(?i)(mu|μ)_?en", name)]
    names = [table.names[i] or f"{table.path.stem}_{i}" for i in wanted] if len(wanted) > 1 else [table.path.stem]
    if units is None:
        units = "g/cm^2" if re.search(r"cm\^?2 ?/ ?g", " ".join(table.names + table.preamble)) else "a.u."
    within = table.energies <= MAX_ENERGY
    return Basis.from_table(table.energies[within], table.columns[wanted][:, within], names, units=units)


def read_thicknesses(path: PathLike, materials: Sequence[str] | None, decimal: str | None) -> tuple[list[str], Floats]:
    """Materials and `(N, slabs)` cm, from a column for each material labelled like "Al_mm" or "PMMA (cm)"."""
    table = read_table(path, decimal=decimal)
    labels = [re.fullmatch(r"(?i)(.*?)(?:[ _]*[\[(]?(?<![A-Za-z])(cm|mm)[\])]?)?", name) for name in table.names]
    names = [label[1] for label in labels if label]
    given = [name.lower() for name in materials or names]
    own = [name.lower() for name in names]
    if given != own and sorted(given) == sorted(own):
        raise ValueError(f"{table.path} has its materials in the order {', '.join(names)}: pass them in that order")
    if len(materials or names) != len(names) or not all(materials or names):
        raise ValueError(
            f"{table.path} has {len(names)} columns: label each with its material, or pass as many materials"
        )
    cm_per_unit = [[0.1 if label and (label[2] or "").lower() == "mm" else 1.0] for label in labels]
    return list(materials or names), table.values.T * cm_per_unit


def read_profile(path: PathLike, decimal: str | None) -> Floats:
    """A bow-tie's mm at each detector column, from a list; or `(y, x)` from a table of three or more columns."""
    table = read_table(path, decimal=decimal, single_column=True)
    if re.search(r"(?i)(?<![a-z])(cm|[uµμ]m)(?![a-z])", " ".join(table.names + table.preamble)):
        raise ValueError(f"{table.path} states another unit than the mm that thickness_mm expects")
    values = read_numbers(path, decimal)
    if values.shape[1:] == (2,):
        raise ValueError(f"{table.path} has two columns: expected one thickness for each column of the detector")
    return values


def read_numbers(path: PathLike, decimal: str | None) -> Floats:
    """A list or a table, without a column that only counts its rows. Of two labelled as axes, y comes before x."""
    table = read_table(path, decimal=decimal, single_column=True)
    values, names = table.values, list(table.names)
    labelled = [i for i, name in enumerate(names) if re.fullmatch(r"(?i)views?|frames?|bins?|index|#", name)]
    counter = values[:, (place := labelled[0] if labelled else 0)]
    if len(values) > (1 if labelled else 2) and counter[0] in (0, 1) and (np.diff(counter) == 1).all():
        if values.shape[1] > 1:
            values, names = np.delete(values, place, axis=1), names[:place] + names[place + 1 :]
        elif labelled:
            raise ValueError(f"{table.path} has no values beside its column {names[place]!r}")
    if len(names) == 2 and re.search(r"(?i)(?<![a-z])(d?x|col(umn)?s?)(?![a-z])", names[0]):
        values = values[:, ::-1] if re.search(r"(?i)(?<![a-z])(d?y|rows?)(?![a-z])", names[1]) else values
    return values.ravel() if 1 in values.shape else values


def read_angles(path: PathLike, unit: str | None = None, decimal: str | None = None) -> Floats:
    """A list of angles, in radians."""
    table = read_table(path, decimal=decimal, single_column=True)
    values, names = table.values, table.names
    if len(values) == 1:
        values, names = values.T, ("",)
    labelled = [i for i, name in enumerate(names) if re.search(r"(?i)theta|angle|omega|rot|deg|rad|θ", name)]
    indexed = values.shape[1] == 2 and (np.diff(values[:, 0]) == 1).all() and values[0, 0] in (0, 1)
    if len(labelled) != 1 and values.shape[1] > 1 and not indexed:
        raise ValueError(f"{table.path} has {values.shape[1]} columns: label just one of them 'theta' or 'angle'")
    place = labelled[0] if len(labelled) == 1 else -1
    stated = re.search(
        r"(?i)(?<![a-z])(deg(rees?)?|rad(ians?)?)(?![a-z])|°", " ".join([names[place], *table.preamble[-2:]])
    )
    return as_radians(values[:, place], unit or (stated[0] if stated else None), str(table.path))
