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
from .._checks import as_finite, as_ncore, as_positive
from ..io import exchange
from ..io.files import PathLike
from ..io.partial import Block
from ..io.results import ResultFile, lay_out_images, open_result
from ..physics.materials import Material, material_name
from ..reconstruction import FanBeam, fan_to_parallel, find_center, recon
from ..reconstruction.angles import looks_like_degrees
from ..reconstruction.backprojection import as_centers
from ..reconstruction.fan import parallel_width
from . import chunks
from .converting import check_format, export_result, tiff_folder
from .running import RunOptions, execute

# Working memory for one slice: for each ray, which a fan doubles; for each pixel; and to denoise a pixel of a basis.
_RAY_BYTES = 40
_PIXEL_BYTES = 40
_DENOISING_BYTES = 60
# For each row in a chunk: three float32 copies of its sinograms, and two of its images.
_SINOGRAM_BYTES, _IMAGE_BYTES = 12, 8


def recon_file(
    source: PathLike,
    output: PathLike,
    *,
    pixel_size: float,
    fan: tuple[float, float] | None = None,
    curved: bool = False,
    center: float | str | None = None,
    denoise: float = 0.0,
    energies: Sequence[float] = (),
    hounsfield: Sequence[float] = (),
    materials: Sequence[Material] = (),
    material_unit: str = "g/cm^3",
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
    pixel_size : float
        The detector's, in cm.
    fan : (source_to_axis, source_to_detector), optional
        In cm, for a fan beam, whose detector may be `curved`.
    center : float or "auto", optional
        The column of the axis; the middle by default.
    denoise : float
        The strength of `denoise`.
    energies, hounsfield : sequence of float
        The energies in keV of monochromatic images, in 1/cm and in Hounsfield units.
    materials, material_unit
        For `material_maps`.
    effective_z : bool
        Add the effective atomic number and the electron density.
    format : {"exchange", "tiff"}
        One HDF5 file, or a folder of TIFF stacks.
    memory, ncore, overwrite, resume, scheduler, progress
        As for `decompose_file`.
    **options
        `algorithm` and its keywords, as for `recon`.
    """
    check_format(format)
    sino = open_result(source)
    if sino.content != "sinograms" or sino.theta is None:
        lack = "angles: decompose it with theta" if sino.content == "sinograms" else "sinograms, only images"
        raise ValueError(f"{sino.path} holds no {lack}")
    if curved and fan is None:
        raise ValueError("curved describes a fan beam's detector: pass fan too")
    # The file states its unit, so angles beyond two turns are just that.
    theta = sino.theta % (2 * np.pi) if looks_like_degrees(sino.theta) else sino.theta
    sino = dataclasses.replace(sino, theta=theta)
    bases, views, height, columns = sino.volume.shape
    geometry = None if fan is None else FanBeam(*fan, pixel_size, curved=curved)
    if center == "auto":
        center = find_center(sino.volume.read(rows=slice(max(0, height // 2 - 2), height // 2 + 3)), theta, geometry)
    axis = float(as_centers(center, 1, columns)[0])
    width = columns
    size = as_positive(pixel_size, "pixel_size")
    if geometry is not None:
        geometry = dataclasses.replace(geometry, center=axis)
        width, size = parallel_width(geometry, columns)
    wanted = _Maps(
        float(as_finite(denoise, "denoise", nonnegative=True)),
        tuple(map(float, np.ravel(energies))),
        tuple(map(float, np.ravel(hounsfield))),
        tuple(map(material_name, materials)),
        material_unit,
        effective_z,
    )
    shape = int(options.get("num_gridx", width)), int(options.get("num_gridy", width))
    task = _Reconstruct(sino, geometry, axis, size, shape, wanted, {k: v for k, v in options.items() if v is not None})
    count = len(task.units())

    # A slice's transforms and filters take about this much, and then each row its own data.
    per_ray = _RAY_BYTES if geometry is None else 2 * _RAY_BYTES
    per_pixel = _PIXEL_BYTES + (_DENOISING_BYTES * bases if denoise else 0)
    fixed = per_ray * views * width + per_pixel * math.prod(shape)
    per_row = _SINOGRAM_BYTES * bases * views * width + _IMAGE_BYTES * count * math.prod(shape)
    budget = max(chunks.as_bytes(memory), fixed + per_row) if memory == chunks.DEFAULT_MEMORY else memory
    share, workers = chunks.share_of(budget, as_ncore(ncore), fixed + per_row, "one slice")
    step = max(1, min(int((share - fixed) // per_row), -(-height // workers)))
    blocks = [Block((0, count), (row, min(row + step, height)), (0, shape[0])) for row in range(0, height, step)]

    run = RunOptions(overwrite, resume, scheduler, progress)
    settings = ("recon", task.settings())
    if format == "exchange":
        execute(task, blocks, workers, output, [sino.path], settings, run)
        return
    folder = tiff_folder(output, [sino.path], overwrite)
    between = folder.absolute().with_name(f".{folder.absolute().name}.h5")
    execute(task, blocks, workers, between, [sino.path], settings, run)
    export_result(open_result(between), folder, memory)
    between.unlink()


@dataclass(frozen=True)
class _Maps:
    denoise: float
    energies: tuple[float, ...]
    hounsfield: tuple[float, ...]
    materials: tuple[str, ...]
    material_unit: str
    effective_z: bool

    def of(self, images: NDArray[np.float32], system: Any) -> dict[tuple[str, str], NDArray[Any]]:
        """Every output by its name and unit, the basis images first."""
        basis = system.basis
        found = dict(zip(zip(basis.names, basis.image_units, strict=True), images, strict=True))
        found |= {(f"mu_{keV:g}keV", "1/cm"): maps.monochromatic(images, basis, keV) for keV in self.energies}
        found |= {(f"hu_{keV:g}keV", "HU"): maps.hounsfield(images, basis, keV) for keV in self.hounsfield}
        if self.materials:
            densities = maps.material_maps(images, system, self.materials, unit=self.material_unit)
            found |= {(f"density_{n}", self.material_unit): d for n, d in zip(self.materials, densities, strict=True)}
        if self.effective_z:
            found["effective_z", "1"] = maps.effective_z(images, system)
            found["electron_density", "relative to water"] = maps.electron_density(images, system)
        return found


@dataclass(frozen=True)
class _Reconstruct:
    sino: ResultFile
    geometry: FanBeam | None
    center: float
    pixel_size: float
    shape: tuple[int, int]
    maps: _Maps
    options: dict[str, Any]

    def units(self) -> dict[str, str]:
        """From one blank pixel, which also shows up a bad energy or material before any work is done."""
        return dict(self.maps.of(np.zeros((len(self.sino.names), 1), np.float32), self.sino.system).keys())

    def settings(self) -> dict[str, Any]:
        geometry = {"pixel_size": self.pixel_size} if self.geometry is None else vars(self.geometry)
        return {**geometry, "center": self.center, **vars(self.maps), **self.options}

    def lay_out(self, root: Any) -> list[Any]:
        shape = self.sino.volume.shape[2], *self.shape
        datasets = lay_out_images(root, self.units(), shape, self.pixel_size, self.sino.system)
        exchange.record_step(root, "recon", [self.sino.path.absolute()], self.settings())
        exchange.write_metadata(root, self.sino.metadata)
        return datasets

    def compute(self, block: Block) -> tuple[list[Any], None]:
        stack = self.sino.volume.read(rows=slice(*block.planes))
        theta = self.sino.theta
        center = None
        assert theta is not None
        if self.geometry is None:
            center = self.center
        else:
            stack, theta, _ = fan_to_parallel(stack, theta, self.geometry)
        # gridrec pairs its slices, and would tie a row's last bits to its chunk.
        groups = np.split(stack, stack.shape[2], axis=2) if self.options.get("algorithm") else [stack]
        parts = [
            recon(rows, theta, pixel_size=self.pixel_size, center=center, ncore=1, **self.options) for rows in groups
        ]
        images = np.concatenate(parts, axis=1)
        if self.maps.denoise:
            images = maps.denoise(images, strength=self.maps.denoise)
        return list(self.maps.of(images, self.sino.system).values()), None
