"""Systems and calibrations in an HDF5 group, whole."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...decomposition.calibration import Calibration
from ...decomposition.calibration.polynomial import Polynomial
from ...physics import Basis, System
from ...physics.system import Filtration

if TYPE_CHECKING:
    import h5py


def store(group: h5py.Group, system: System | Calibration) -> None:
    _store_basis(group.create_group("basis"), system.basis)
    if isinstance(system, Calibration):
        group.attrs["kind"] = "calibration"
        group.update(slabs=system.slabs, error=system.error, level=system._level)
        store(group.create_group("reference"), system._reference)
        for i, stage in enumerate(system._corrections):
            group.create_group(f"corrections/{i}").update(vars(stage))
        return
    group.attrs["kind"] = "system"
    group.update(energies=system.energies, weights=system.weights, gain=system.gain, shared=system.shared)
    group["energies"].attrs["units"] = "keV"
    if system._filtration is not None:
        group.create_group("filter").update(system._filtration._asdict())


def load(group: h5py.Group) -> System | Calibration:
    basis = _load_basis(group["basis"])
    if group.attrs["kind"] == "calibration":
        stages = [group[f"corrections/{i}"] for i in range(len(group["corrections"]))]
        corrections = (Polynomial(s["projection"][()], int(s["degree"][()]), s["coefficients"][()]) for s in stages)
        reference = load(group["reference"])
        assert isinstance(reference, System)
        return Calibration(
            basis, group["slabs"][()], group["error"][()], reference, group["level"][()], tuple(corrections)
        )
    system = System(
        group["energies"][()], group["weights"][()], basis, gain=group["gain"][()], shared=group["shared"][()]
    )
    if "filter" in group:
        return system._with_filtration(Filtration(*(group["filter"][name][()] for name in Filtration._fields)))
    return system


def _store_basis(group: h5py.Group, basis: Basis) -> None:
    group.attrs.update(names=list(basis.names), units=list(basis.units))
    if basis._table is not None:
        group.update(energies=basis._table.energies, values=basis._table.values)


def _load_basis(group: h5py.Group) -> Basis:
    names = list(group.attrs["names"])
    if "values" not in group:
        return Basis(names)
    return Basis.from_table(group["energies"][()], group["values"][()], names, units=list(group.attrs["units"]))
