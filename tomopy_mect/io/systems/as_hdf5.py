"""Systems and calibrations in an HDF5 group, whole."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._checks import MAX_BINS, MAX_ENERGIES
from ...calibration import Calibration
from ...calibration.correction import SlabCorrection
from ...calibration.known_matter.quality import FittedSystem, Quality
from ...calibration.polynomial import Polynomial
from ...physics import Basis, ForwardModel, System
from ...physics.basis import tables_of
from ...physics.model import PixelFilter
from .. import datasets

if TYPE_CHECKING:
    import h5py


def store(group: h5py.Group, system: ForwardModel) -> None:
    _store_basis(group.create_group("basis"), system.basis)
    if isinstance(system, Calibration):
        group.attrs["kind"] = "calibration"
        group.update(slabs=system.slabs, error=system.error, level=system.correction.level)
        store(group.create_group("reference"), system.correction.reference)
        for i, stage in enumerate(system.correction.stages):
            group.create_group(f"corrections/{i}").update(vars(stage))
        return
    assert isinstance(system, System)
    group.attrs["kind"] = "system"
    group.update(energies=system.energies, weights=system.weights, gain=system.gain, shared=system.shared)
    group["energies"].attrs["units"] = "keV"
    if system.exposures is not None:
        group["exposures"] = system.exposures
    if system.pixel_filter is not None:
        group.create_group("filter").update(system.pixel_filter._asdict())
    if isinstance(system, FittedSystem):
        group.create_group("fit").update({name: value for name, value in vars(system.fit).items() if len(value)})


def load(group: h5py.Group) -> System | Calibration:
    basis = _load_basis(group["basis"])
    if group.attrs["kind"] == "calibration":
        stages = [group[f"corrections/{i}"] for i in range(len(group["corrections"]))]
        corrections = (Polynomial(s["projection"][()], int(s["degree"][()]), s["coefficients"][()]) for s in stages)
        reference = load(group["reference"])
        assert isinstance(reference, System)
        correction = SlabCorrection(reference, group["level"][()], tuple(corrections), group["slabs"][()])
        return Calibration(basis, group["error"][()], correction)
    system = System(
        datasets.values(group["energies"], MAX_ENERGIES),
        datasets.values(group["weights"], MAX_ENERGIES * MAX_BINS),
        basis,
        gain=group["gain"][()],
        shared=group["shared"][()],
        exposures=group["exposures"][()] if "exposures" in group else None,
        pixel_filter=PixelFilter(*(group["filter"][n][()] for n in PixelFilter._fields)) if "filter" in group else None,
    )
    return FittedSystem(system, _load_quality(group["fit"])) if "fit" in group else system


def _load_quality(group: h5py.Group) -> Quality:
    matter, bases = group["matter"].asstr()[()], list(group["bases"].asstr())
    findings = list(group["findings"].asstr()) if "findings" in group else []
    tables = {name: group[name][()] for name in ("depth", "before", "after", "scale_error", "offset_error")}
    return Quality(matter, bases, findings=findings, **tables)


def _store_basis(group: h5py.Group, basis: Basis) -> None:
    group.attrs.update(names=list(basis.names), units=list(basis.units))
    for i, table in enumerate(tables_of(basis)):
        if table:
            group.create_group(f"table_{i}").update(energies=table.energies, values=table.values)


def _load_basis(group: h5py.Group) -> Basis:
    names = list(group.attrs["names"])
    units = list(group.attrs["units"])
    if "values" in group:  # Version 1 has one table for all functions, or none.
        return Basis.from_table(group["energies"][()], group["values"][()], names, units=units)
    functions: list[str | Basis] = []
    for i, (name, unit) in enumerate(zip(names, units, strict=True)):
        table = group.get(f"table_{i}")
        functions.append(
            Basis.from_table(table["energies"][()], [table["values"][()]], name, units=unit) if table else name
        )
    return Basis(functions)
