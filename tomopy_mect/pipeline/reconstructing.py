"""`recon_file`: from sinograms on disk to images and maps on disk."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import maps
from .._checks import Singles, as_finite, as_ncore, as_positive
from .._findings import Finding, warn
from ..diagnosis.sinograms import inspect_row
from ..io import exchange
from ..io.files import PathLike, touched
from ..io.forms import Hdf5File
from ..io.partial import Block, Form
from ..io.results import ResultFile, as_tiff_folder, lay_out_images, open_result
from ..maps.elements import Undetermined, match_elements
from ..maps.materials import unmix
from ..physics import ForwardModel
from ..physics.materials import Material, material_name
from ..reconstruction import FanBeam, find_center
from ..reconstruction.angles import as_theta, is_full_turn, within_a_turn
from ..reconstruction.backprojection import as_centers, field_width
from ..reconstruction.fan import parallel_width, rebin
from ..reconstruction.geometry import stated_geometry
from ..reconstruction.images import reconstruct
from . import chunks
from .converting import check_format
from .running import RunOptions, execute

# Working memory for one slice: for each ray, which a fan doubles; for each pixel; and to denoise a pixel of a basis.
_RAY_BYTES = 40
_PIXEL_BYTES = 40
_DENOISING_BYTES = 60
# For each ray of each basis, and of the filter's two arrays, once the views are continued to four times their width.
_PADDING_BYTES = 32
# For each row in a chunk: three float32 copies of its sinograms, and two of its images.
_SINOGRAM_BYTES, _IMAGE_BYTES = 12, 8


def recon_file(
    source: PathLike,
    output: PathLike,
    *,
    pixel_size: float | None = None,
    fan: tuple[float, float] | None = None,
    curved: bool = False,
    center: float | str | None = None,
    reverse: bool = False,
    width: int | None = None,
    denoise: float = 0.0,
    energies: Sequence[float] = (),
    hounsfield: Sequence[float] = (),
    materials: Sequence[Material] = (),
    material_unit: str = "g/cm^3",
    water_cm: float | None = None,
    effective_z: bool = False,
    format: str = "exchange",
    memory: float | str = chunks.DEFAULT_MEMORY,
    ncore: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: str | None = None,
    progress: bool = False,
    **options: Any,
) -> None:
    """Reconstruct a file from `decompose_file`, a few rows at a time, and add the maps asked for.

    Parameters
    ----------
    source, output : path
    pixel_size : float, optional
        The detector's, in cm. By default it is what the scan stated, and so are a fan's distances.
    fan : (source_to_axis, source_to_detector), optional
        In cm, for a fan beam, whose detector may be `curved`.
    center : float or "auto", optional
        The column of the axis; the middle by default.
    reverse : bool
        The stage turned the other way: negate the angles.
    width : int, optional
        The images' side in pixels. By default it is the detector's, or all that an offset one sees over a full turn.
    denoise : float
        The strength of `denoise`.
    energies, hounsfield : sequence of float
        The energies in keV of monochromatic images, in 1/cm and in Hounsfield units.
    materials, material_unit, water_cm
        For `material_maps`.
    effective_z : bool
        Add the effective atomic number and the electron density.
    format : {"exchange", "tiff"}
        One HDF5 file, or a folder of TIFF stacks.
    memory, ncore, overwrite, resume, scheduler, progress
        As for `decompose_file`.
    **options
        `pad`, `algorithm` and its keywords, as for `recon`.
    """
    check_format(format)
    with touched() as inputs:
        sino = open_result(source)
    if sino.content != "sinograms" or sino.theta is None:
        lack = "angles: decompose it with theta" if sino.content == "sinograms" else "sinograms, only images"
        raise ValueError(f"{sino.path} holds no {lack}")
    theta = within_a_turn(-sino.theta if reverse else sino.theta)
    sino = dataclasses.replace(sino, theta=theta)
    bases, views, height, columns = sino.volume.shape
    as_theta(theta, views)
    geometry, size, findings = _geometry(sino, pixel_size, fan, curved)
    if center == "auto":
        center = find_center(sino.volume.read(rows=slice(max(0, height // 2 - 2), height // 2 + 3)), theta, geometry)
    axis = float(as_centers(center, 1, columns)[0])
    field = field_width(max(axis, columns - 1 - axis), columns) if is_full_turn(theta) else columns
    if geometry is not None:
        geometry = dataclasses.replace(geometry, center=axis)
        field, size = parallel_width(geometry, columns)
    options = {key: value for key, value in options.items() if value is not None}
    middle = sino.volume.read(rows=slice(height // 2, height // 2 + 1))
    findings += inspect_row(middle, theta, geometry, axis, padded=bool(options.get("pad")))
    wanted = _Maps(
        float(as_finite(denoise, "denoise", nonnegative=True)),
        tuple(map(float, np.ravel(energies))),
        tuple(map(float, np.ravel(hounsfield))),
        tuple(map(material_name, materials)),
        material_unit,
        water_cm,
        effective_z,
    )
    findings += wanted.findings(sino.system)
    warn(findings)
    side = field if width is None else width
    shape = int(options.pop("num_gridx", side)), int(options.pop("num_gridy", side))
    if min(shape) < 1:
        raise ValueError(f"expected a width of at least 1 pixel, got {min(shape)}")
    task = _Reconstruct(sino, geometry, axis, size, shape, reverse, wanted, options, findings)
    count = len(task.units())

    # A slice's transforms and filters take about this much, and then each row its own data.
    per_ray = _RAY_BYTES if geometry is None else 2 * _RAY_BYTES
    per_ray += _PADDING_BYTES * (bases + 2) if options.get("pad") else 0
    per_pixel = _PIXEL_BYTES + (_DENOISING_BYTES * bases if denoise else 0)
    fixed = per_ray * views * field + per_pixel * math.prod(shape)
    per_row = _SINOGRAM_BYTES * bases * views * field + _IMAGE_BYTES * count * math.prod(shape)
    budget = max(chunks.as_bytes(memory), fixed + per_row) if memory == chunks.DEFAULT_MEMORY else memory
    share, workers = chunks.share_of(budget, as_ncore(ncore), fixed + per_row, "one slice")
    step = max(1, min(int((share - fixed) // per_row), -(-height // workers)))
    blocks = [Block((0, count), (row, min(row + step, height)), (0, shape[0])) for row in range(0, height, step)]

    run = RunOptions(overwrite, resume, scheduler, progress)
    notes = execute(task, blocks, workers, output, task.form(format), inputs, ("recon", format, task.settings()), run)
    if effective_z and notes:
        warn(Undetermined(*np.sum(notes, axis=0).tolist()).findings(sino.system))


def _geometry(
    sino: ResultFile, pixel_size: float | None, fan: tuple[float, float] | None, curved: bool
) -> tuple[FanBeam | None, float, list[Finding]]:
    """Any fan, and the detector's pixel size. A pixel size without a fan says that the beam is parallel."""
    stated = stated_geometry(sino.lengths, sino.volume.shape[3])
    if stated is None and pixel_size is None:
        raise ValueError(f"the scan of {sino.path} stated no pixel size: pass --pixel-size-mm (pixel_size=)")
    findings = []
    if isinstance(stated, FanBeam) and fan is None:
        distances = stated.source_to_axis, stated.source_to_detector
        if pixel_size is None:
            fan = distances
        else:
            size = f"The scan states a fan beam that magnifies {distances[1] / distances[0]:.3g} times."
            cause = "With a pixel size and no fan, it is reconstructed as a parallel one."
            findings.append(Finding("fan", size, cause, "Leave out --pixel-size-mm, or pass --fan-mm."))
    if fan is not None and pixel_size is None and not sino.lengths["source_to_axis"]:
        raise ValueError(
            "the scan's pixel size may be that at the axis: with a fan, pass the detector's --pixel-size-mm"
        )
    if curved and fan is None:
        raise ValueError("curved describes a fan beam's detector: pass fan too")
    given: Any = pixel_size if pixel_size is not None else stated if fan is None else sino.pixel_size
    return None if fan is None else FanBeam(*fan, given, curved=curved), as_positive(given, "pixel_size"), findings


@dataclass(frozen=True)
class _Maps:
    denoise: float
    energies: tuple[float, ...]
    hounsfield: tuple[float, ...]
    materials: tuple[str, ...]
    material_unit: str
    water_cm: float | None
    effective_z: bool

    def findings(self, system: ForwardModel) -> tuple[Finding, ...]:
        return unmix(system, self.materials, self.water_cm).findings if self.materials else ()

    def of(
        self, images: Singles, system: ForwardModel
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


@dataclass(frozen=True)
class _Reconstruct:
    sino: ResultFile
    geometry: FanBeam | None
    center: float
    pixel_size: float
    shape: tuple[int, int]
    reverse: bool
    maps: _Maps
    options: dict[str, Any]
    findings: list[Finding]

    def units(self) -> dict[str, str]:
        """From one blank pixel, which also shows up a bad energy or material before any work is done."""
        blank, _ = self.maps.of(np.zeros((len(self.sino.names), 1), np.float32), self.sino.system)
        return dict(blank.keys())

    def settings(self) -> dict[str, Any]:
        geometry = {"pixel_size": self.pixel_size} if self.geometry is None else vars(self.geometry)
        return {
            **geometry,
            "center": self.center,
            "reverse": self.reverse,
            "shape": self.shape,
            **vars(self.maps),
            **self.options,
        }

    def form(self, format: str) -> Form:
        shape = self.sino.volume.shape[2], *self.shape
        step = exchange.step_items("recon", [self.sino.path.absolute()], self.settings(), self.findings)
        if format == "tiff":
            return as_tiff_folder("images", self.units(), shape, None, self.pixel_size, self.sino.metadata | step)

        def structure(root: Any) -> list[Any]:
            datasets = lay_out_images(root, self.units(), shape, self.pixel_size, self.sino.system)
            exchange.write_metadata(root, self.sino.metadata | step)
            return datasets

        return Hdf5File(structure)

    def compute(self, block: Block) -> tuple[list[Any], Undetermined | None]:
        stack = self.sino.volume.read(rows=slice(*block.planes))
        theta, center = self.sino.theta, self.center
        assert theta is not None
        if self.geometry is not None:
            stack, theta, _ = rebin(stack, theta, self.geometry)
            center = (stack.shape[3] - 1) / 2
        # gridrec pairs its slices, and would tie a row's last bits to its chunk.
        groups = np.split(stack, stack.shape[2], axis=2) if self.options.get("algorithm") else [stack]
        options: dict[str, Any] = self.options | {"ncore": 1, "num_gridx": self.shape[0], "num_gridy": self.shape[1]}
        parts = [
            reconstruct(rows, theta, np.full(rows.shape[2], center), self.pixel_size, **options) for rows in groups
        ]
        images = np.concatenate(parts, axis=1)
        if self.maps.denoise:
            images = maps.denoise(images, strength=self.maps.denoise)
        found, undetermined = self.maps.of(images, self.sino.system)
        return list(found.values()), undetermined
