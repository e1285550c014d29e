"""Tables over energy (weights, attenuation) and lists of angles."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_ENERGIES, MAX_ENERGY, Floats
from ...physics import Basis
from ..files import PathLike
from ..units import as_radians, factor, split_label, stated_factor
from .amptek import read_amptek
from .text import Table, read_table

_CHANNEL = re.compile(r"(?i)(?<![a-z])(ch|chn|chan|channels?|kanal|canal|adc|adu|dac|thl|bins?)(?![a-z])")
# An analyser has a power of two of channels, and at least so many.
_FEWEST_CHANNELS = 256
_COUNTER = r"(?i)views?|frames?|bins?|proj(ection)?s?|index|#"
_ENERGY = re.compile(r"(?i)^\W*((photon[ _]?)?energ|e\b|e_|[km]?ev\b)")


class EnergyTable(NamedTuple):
    path: Path
    energies: Floats  # (K,) in keV, sorted
    columns: Floats  # (C, K)
    names: tuple[str, ...]  # (C,)
    preamble: tuple[str, ...]
    notes: tuple[str, ...]
    keV_per_unit: float


def read_energy_table(path: PathLike, energy_unit: str | None, decimal: str | None) -> EnergyTable:
    """A column, or a row, of energies and the values beside it."""
    table = read_amptek(path) or read_table(path, decimal=decimal, most_rows=MAX_ENERGIES)
    values, names = table.values, list(table.names)
    remarks = table.preamble + table.notes
    if not any(names) and values.shape[1] > len(values) and _monotonic(values[0]):
        values, names = values.T, [""] * len(values)
    counters = [i for i, name in enumerate(names) if _counts_channels(name, values[:, i], remarks)]
    if counters and any(map(_ENERGY.search, names)):
        values, names = np.delete(values, counters, axis=1), [n for i, n in enumerate(names) if i not in counters]
    elif counters and energy_unit is None:
        raise ValueError(
            f"{table.path} has channel numbers, which are not keV: add a column of energies from the analyser's "
            "calibration. If they are energies, pass energy_unit."
        )
    if values.shape[1] < 2:
        raise ValueError(f"{table.path}: expected a column of energies and at least one of values, got one column")
    labelled = [i for i, name in enumerate(names) if _ENERGY.search(name)]
    rising = [i for i, column in enumerate(values.T) if _monotonic(column)]
    if not labelled and not rising:
        raise ValueError(f"{table.path}: no column is labelled as energy, and none rises or falls throughout")
    place = (labelled or rising)[0]
    values = values[::-1] if values[0, place] > values[-1, place] else values
    values = values[np.argsort(values[:, place], kind="stable")]
    scale = energy_factor(table.path, values[:, place], energy_unit, names.pop(place), remarks)
    # Rounded, so that 0.0305 MeV is the very same number as 30.5 keV.
    energies = values[:, place] if scale == 1 else (values[:, place] * scale).round(9)
    return EnergyTable(
        table.path, energies, np.delete(values, place, axis=1).T, tuple(names), table.preamble, table.notes, scale
    )


def _monotonic(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(((steps >= 0).all() or (steps <= 0).all()) and np.count_nonzero(steps) >= len(steps) / 2)


def _counts_channels(label: str, values: Floats, remarks: Sequence[str]) -> bool:
    if not np.array_equal(values, np.round(values[0]) + np.arange(len(values))) or re.search(r"(?i)ev\b", label):
        return False
    if label:
        return bool(_CHANNEL.search(label)) and (values[0] < 2 or "bin" not in label.lower())
    unsaid = not any(re.search(r"(?i)ev\b", line) for line in remarks)
    whole = values[0] < 2 and len(values) >= _FEWEST_CHANNELS and len(values).bit_count() == 1
    return unsaid and (whole or any(re.search(r"(?i)channel", line) for line in remarks))


def energy_factor(path: Path, energies: Floats, unit: str | None, label: str, remarks: Sequence[str]) -> float:
    """What turns them into keV: from the user's `unit`, from the file's, or from their size."""
    if unit is not None:
        if (given := factor("energy", unit)) is None:
            raise ValueError(f"expected energy_unit 'eV', 'keV' or 'MeV', got {unit!r}")
        return given
    if stated := stated_factor("energy", label, remarks, str(path)):
        return stated
    low, high = energies[energies > 0].min(initial=np.inf), energies.max()
    if high < 1 or (high > MAX_ENERGY and (low >= 100 or high > 25_000)):
        return 1e3 if high < 1 else 1e-3
    if high > MAX_ENERGY or (high <= 25 and low < 0.1):
        raise ValueError(f"{path}: energies from {low:g} to {high:g} have no clear unit: pass energy_unit")
    return 1.0


def read_basis(path: PathLike, energy_unit: str | None, decimal: str | None, units: str | list[str] | None) -> Basis:
    """Each column of an attenuation table as a basis function, but for NIST's energy absorption."""
    table = read_energy_table(path, energy_unit, decimal)
    wanted = [i for i, name in enumerate(table.names) if not re.search(r"(?i)(mu|μ|^u|^m)[_ ]?en(?![a-z])", name)]
    names = [table.names[i] or f"{table.path.stem}_{i}" for i in wanted] if len(wanted) > 1 else [table.path.stem]
    if units is None:
        units = (
            "g/cm^2"
            if re.search(r"(?i)cm\^?2 ?(/ ?g|g\^?-1)", " ".join(table.names + table.preamble + table.notes))
            else "a.u."
        )
    within = table.energies <= MAX_ENERGY
    return Basis.from_table(table.energies[within], table.columns[wanted][:, within], names, units=units)


def read_thicknesses(path: PathLike, materials: Sequence[str] | None, decimal: str | None) -> tuple[list[str], Floats]:
    """Materials and `(N, slabs)` cm, from a column for each material labelled like "Al_mm" or "PMMA (cm)"."""
    table = read_table(path, decimal=decimal)
    # A row of units may repeat what the labels say.
    bare = (split_label("length", split_label("length", name)[0])[0] for name in table.names)
    names = [re.sub(r"(?i)[ _]*thickness[ _]*", "", name) for name in bare]
    given = [name.lower() for name in materials or names]
    own = [name.lower() for name in names]
    if given != own and sorted(given) == sorted(own):
        raise ValueError(f"{table.path} has its materials in the order {', '.join(names)}: pass them in that order")
    if len(materials or names) != len(names) or not all(materials or names):
        raise ValueError(
            f"{table.path} has {len(names)} columns: label each with its material, or pass as many materials"
        )
    remarks = [line for line in table.preamble + table.notes if not _is_label_row(line, table.names)]
    sizes = [stated_factor("length", name, remarks, str(table.path)) for name in table.names]
    if None in sizes and set(sizes) - {None, 1.0}:
        raise ValueError(f"{table.path} states a unit for some of its columns only: label each, like Al_mm")
    unknown = r"(?i)(?<![a-z])[mk]?g[ _/]?c?m|thick\w*\s*[\[(].+[\])]"
    for text in (text for text in [*names, *(remarks if None in sizes else ())] if re.search(unknown, text)):
        if not re.search(r"(?i)dens|cm\^?-?3", text):
            raise ValueError(f"{table.path}: expected thicknesses in a known unit of length, got {text!r}")
    return list(materials or names), table.values.T * [[size or 1.0] for size in sizes]


def _is_label_row(line: str, labels: Sequence[str]) -> bool:
    short = len(line) < sum(len(label) + 8 for label in labels)
    return short and all(label and label.split()[0] in line for label in labels)


def read_profile(path: PathLike, decimal: str | None) -> Floats:
    """A bow-tie's mm at each detector column, from a list; or `(y, x)` from a table of three or more columns."""
    table = read_table(path, decimal=decimal, single_column=True)
    if stated_factor("length", table.names[-1], table.preamble + table.notes, str(table.path)) not in (None, 0.1):
        raise ValueError(f"{table.path} states another unit than the mm that thickness_mm expects")
    values = _numbers(table)
    if values.shape[1:] == (2,):
        raise ValueError(f"{table.path} has two columns: expected one thickness for each column of the detector")
    return values


def read_numbers(path: PathLike, decimal: str | None) -> Floats:
    """A list or a table, without a column that only counts its rows. Of two labelled as axes, y comes before x."""
    return _numbers(read_table(path, decimal=decimal, single_column=True))


def _numbers(table: Table) -> Floats:
    values, names = table.values, list(table.names)
    labelled = [i for i, name in enumerate(names) if re.fullmatch(_COUNTER, name)]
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
    if re.fullmatch(_COUNTER, names[place]) and (np.diff(values[:, place]) == 1).all():
        raise ValueError(f"{table.path} has no angles beside its column {names[place]!r}")
    where = str(table.path)
    if unit is None and (scale := stated_factor("angle", names[place], table.preamble + table.notes, where)):
        return as_radians(values[:, place] * scale, "radians", where)
    if unit is None and (other := re.search(r"[\[(](.+)[\])]", names[place])):
        raise ValueError(f"{where}: the angles' unit {other[1]!r} is not known: pass theta_unit")
    return as_radians(values[:, place], unit, where)
