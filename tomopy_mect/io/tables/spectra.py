"""Source spectra from plain tables, SpekPy, SpekCalc, XOP, XCIST and MC-GPU."""

from __future__ import annotations

import re
import warnings

import numpy as np
import scipy

from ..._checks import Floats
from ...physics import Spectrum
from ...physics.spectrum import sample_limits
from ..files import PathLike
from .columns import EnergyTable, read_energy_table

_QUANTITIES = {
    "bandwidth": r"0[.,]1 ?% ?(bw|band)",
    "power": r"power|\bW ?/ ?k?eV|energy fluence",
    "density": r"(/|per[ _]).{0,12}eV|eV.{0,16}\^ ?-1|dN ?/ ?dE",
    "photons": r"photon|count|weight|fraction|probab",
}


def read_spectrum(
    path: PathLike,
    *,
    energy_unit: str | None = None,
    quantity: str | None = None,
    column: int | str | None = None,
    decimal: str | None = None,
) -> Spectrum:
    """A spectrum from a text table. The options are needed only where the file does not tell.

    Parameters
    ----------
    path : path
    energy_unit : {"eV", "keV", "MeV"}, optional
    quantity : {"photons", "density", "power", "bandwidth"}, optional
        Photons in each sample; photons per keV; spectral power in W/eV, as from XOP; or photons per 0.1%
        of bandwidth.
    column : int or str, optional
        Which column of values, by its label or counted from 0.
    decimal : {".", ","}, optional

    Returns
    -------
    Spectrum
        In keV and photons in each sample, whatever the file holds.
    """
    if quantity is not None and quantity not in _QUANTITIES:
        raise ValueError(f"expected quantity among {', '.join(_QUANTITIES)}, got {quantity!r}")
    table = read_energy_table(path, energy_unit, decimal)
    energies = table.energies
    upper = table.columns[0] * table.keV_per_unit
    if len(table.columns) > 1 and len(energies) > 2 and np.allclose(upper[:-1], energies[1:]):
        # Each row has its lower and its upper edge.
        table = table._replace(columns=table.columns[1:], names=table.names[1:], energies=(energies + upper) / 2)
    chosen = _choose_column(table, column)
    energies, values = table.energies, table.columns[chosen]
    if len(values) > 2 and values[-1] < 0 <= values[:-1].min():
        energies, values = energies[:-1], values[:-1]  # MC-GPU's end mark
    energies, values = energies[energies != 0], values[energies != 0]
    try:
        Spectrum(energies, values)
    except ValueError as error:
        raise ValueError(f"{table.path}: {error}") from None

    start, end = sample_limits(energies)
    label = table.names[chosen] or " ".join(table.preamble[-3:])
    given = quantity
    quantity = quantity or _stated(label) or _assumed(table, end - start)
    if quantity == "photons":
        return Spectrum(energies, values)
    widths = np.gradient(energies) if len(energies) > 1 else np.ones(1)
    per_keV = {
        "density": 1e3 if given is None and re.search(r"(?i)(?<![km])ev", label) and table.keV_per_unit < 1 else 1.0,
        "power": 1 / (energies * scipy.constants.e),
        "bandwidth": 1e3 / energies,
    }
    return Spectrum(energies, values * per_keV[quantity] * widths)


def _choose_column(table: EnergyTable, column: int | str | None) -> int:
    columns = table.columns
    names = table.names
    if column is not None:
        if column not in (*names, *range(len(names))):
            raise ValueError(
                f"{table.path}: expected column among {list(names)} or 0 to {len(names) - 1}, got {column!r}"
            )
        return names.index(column) if isinstance(column, str) else column
    shapes = columns / np.maximum(np.abs(columns).max(axis=1, keepdims=True), 1e-300)
    # SpekPy's second column is the characteristic part of its first, and XOP's others follow from its flux.
    known = "spekpy" in " ".join(table.preamble).lower() or _stated(names[0]) == "bandwidth"
    if known or np.allclose(shapes, shapes[0], atol=1e-4):
        return 0
    labelled = [i for i, name in enumerate(names) if _stated(name) or re.search(r"(?i)flu(x|ence)|intensity", name)]
    if len(labelled) != 1:
        raise ValueError(f"{table.path} has {len(columns)} different columns of values, {list(names)}: pass column")
    return labelled[0]


def _stated(label: str) -> str | None:
    return next((name for name, pattern in _QUANTITIES.items() if re.search(pattern, label, re.IGNORECASE)), None)


def _assumed(table: EnergyTable, widths: Floats) -> str:
    if widths.any() and np.ptp(widths) > 0.02 * widths.max():
        raise ValueError(
            f"{table.path} has an uneven grid and does not say what its values are: pass quantity='photons' "
            "if they are per sample, 'density' if per keV, or 'power'"
        )
    if table.keV_per_unit < 1 and not table.preamble:
        warnings.warn(
            f"{table.path} is in eV and has no header, like XOP's files of spectral power. It is read as "
            "photons: pass quantity='power' or 'photons' to settle it.",
            stacklevel=3,
        )
    return "photons"
