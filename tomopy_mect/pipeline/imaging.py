"""What the calls that write images share: their beam, their maps and their file."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import maps
from .._checks import Floats, as_positive
from .._findings import Finding
from ..io import exchange
from ..io.forms import Hdf5File
from ..io.partial import Form
from ..io.results import as_tiff_folder, lay_out_images
from ..maps.elements import Undetermined, match_elements
from ..maps.materials import unmix
from ..physics import ForwardModel
from ..physics.materials import Material, material_name
from ..reconstruction.geometry import FanBeam, stated_geometry


def beam_of(
    lengths: dict[str, Any], columns: int, pixel_size: float | None, fan: tuple[float, float] | None, curved: bool
) -> tuple[FanBeam | None, float, list[Finding]]:
    """Any fan, and the detector's pixel size. A pixel size without a fan says that the beam is parallel."""
    stated = stated_geometry(lengths, columns)
    if stated is None and pixel_size is None:
        raise ValueError("the scan stated no pixel size: pass --pixel-size-mm (pixel_size=)")
    findings = []
    if isinstance(stated, FanBeam) and fan is None:
        distances = stated.source_to_axis, stated.source_to_detector
        if pixel_size is None:
            fan = distances
        else:
            size = f"The scan states a fan beam that magnifies {distances[1] / distances[0]:.3g} times."
            cause = "With a pixel size and no fan, it is reconstructed as a parallel one."
            findings.append(Finding("fan", size, cause, "Leave out --pixel-size-mm, or pass --fan-mm."))
    if fan is not None and pixel_size is None and not lengths["source_to_axis"]:
        raise ValueError(
            "the scan's pixel size may be that at the axis: with a fan, pass the detector's --pixel-size-mm"
        )
    if curved and fan is None:
        raise ValueError("curved describes a fan beam's detector: pass fan too")
    given: Any = pixel_size if pixel_size is not None else stated if fan is None else lengths["pixel_size"]
    return None if fan is None else FanBeam(*fan, given, curved=curved), as_positive(given, "pixel_size"), findings


@dataclass(frozen=True)
class Maps:
    energies: tuple[float, ...]
    hounsfield: tuple[float, ...]
    materials: tuple[str, ...]
    material_unit: str
    water_cm: float | None
    effective_z: bool

    @classmethod
    def asked(
        cls,
        energies: Sequence[float],
        hounsfield: Sequence[float],
        materials: Sequence[Material],
        material_unit: str,
        water_cm: float | None,
        effective_z: bool,
    ) -> Maps:
        keV = [tuple(map(float, np.ravel(own))) for own in (energies, hounsfield)]
        return cls(keV[0], keV[1], tuple(map(material_name, materials)), material_unit, water_cm, effective_z)

    def units(self, system: ForwardModel) -> dict[str, str]:
        """From one blank pixel, which also shows up a bad energy or material before any work is done."""
        return dict(self.of(np.zeros((len(system.basis), 1), np.float32), system)[0].keys())

    def sigmas(self, covariance: Floats, system: ForwardModel, prefix: str) -> dict[tuple[str, str], NDArray[Any]]:
        """The σ of each output that is linear in the images, from their covariance `(N, N, ...)`."""
        bases = len(covariance)
        unit, _ = dataclasses.replace(self, effective_z=False).of(np.eye(bases, bases + 1), system)
        found = {}
        for (name, units), values in unit.items():
            weights = values[:-1] - values[-1]
            variance = np.einsum("i,ij...,j->...", weights, covariance, weights)
            found[prefix + name, units] = np.sqrt(np.maximum(variance, 0)).astype(np.float32)
        return found

    def findings(self, system: ForwardModel) -> tuple[Finding, ...]:
        return unmix(system, self.materials, self.water_cm).findings if self.materials else ()

    def of(
        self, images: NDArray[Any], system: ForwardModel
    ) -> tuple[dict[tuple[str, str], NDArray[Any]], Undetermined | None]:
        """Every output by its name and unit, the basis images first, and how many pixels have no Z."""
        basis = system.basis
        found = dict(zip(zip(basis.names, basis.image_units, strict=True), images, strict=True))
        found |= {(f"mu_{keV:g}keV", "1/cm"): maps.monochromatic(images, basis, keV) for keV in self.energies}
        found |= {(f"hu_{keV:g}keV", "HU"): maps.hounsfield(images, basis, keV) for keV in self.hounsfield}
        if self.materials:
            densities = unmix(system, self.materials, self.water_cm).apply(images, self.material_unit)
            found |= {(f"density_{n}", self.material_unit): d for n, d in zip(self.materials, densities, strict=True)}
        if not self.effective_z:
            return found, None
        matched = match_elements(images, system)
        found["effective_z", "1"] = matched.z
        found["electron_density", "relative to water"] = matched.density
        return found, matched.undetermined(matched.z)


def image_form(
    format: str,
    units: dict[str, str],
    shape: tuple[int, ...],
    pixel_size: float,
    system: ForwardModel,
    metadata: dict[str, Any],
) -> Form:
    if format == "tiff":
        return as_tiff_folder("images", units, shape, None, pixel_size, metadata)

    def structure(root: Any) -> list[Any]:
        datasets = lay_out_images(root, units, shape, pixel_size, system)
        exchange.write_metadata(root, metadata)
        return datasets

    return Hdf5File(structure)
