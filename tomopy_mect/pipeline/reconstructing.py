"""`recon_file`: from sinograms on disk to images and maps on disk."""

from __future__ import annotations

import bisect
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import maps
from .._checks import Floats, Singles, as_finite, as_ncore
from .._findings import Finding, warn
from ..diagnosis.sinograms import inspect_row
from ..io import exchange
from ..io.files import PathLike, touched
from ..io.partial import Block, Form
from ..io.results import ResultFile, open_result
from ..maps.elements import Undetermined
from ..physics.materials import Material
from ..reconstruction import ConeBeam, FanBeam, find_center
from ..reconstruction.angles import as_theta, is_full_turn, within_a_turn
from ..reconstruction.backprojection import as_center, full_turn_width
from ..reconstruction.cone import Fdk
from ..reconstruction.covariance import Spreading
from ..reconstruction.fan import as_parallel, parallel_width
from ..reconstruction.geometry import as_cone, as_tilt, in_plane, plane_row, rows_around
from ..reconstruction.images import as_shape, reconstruct
from ..reconstruction.inspection import check_cone_angle
from ..reconstruction.projections import Projections, Tilt, find_stripes
from ..reconstruction.tilt import axis_in
from ..simd.lanes import SINGLES
from . import chunks
from .converting import check_format
from .imaging import Maps, beam_of, image_form
from .running import RunOptions, execute
from .uncertainty import StoredNoise

# Working memory for one slice: for each ray, which a fan doubles; for each pixel; and to denoise a pixel of a basis.
_RAY_BYTES = 40
_PIXEL_BYTES = 40
_DENOISING_BYTES = 60
# For each ray of each basis, and of the filter's two arrays, once the views are continued to four times their width.
_PADDING_BYTES = 32
# For each row in a chunk: three float32 copies of its sinograms, and two of its images.
_SINOGRAM_BYTES, _IMAGE_BYTES = 12, 8
# For each entry of the covariance of a pixel, and of a ray in one row; and for each basis, in slabs of images.
_COVARIANCE_BYTES, _RAY_NOISE_BYTES, _COVARIANCE_SLABS = 32, 80, 2
# A deeper slab of a cone is no faster, and loses more to a kill.
_DEEPEST_SLAB = 256


def recon_file(
    source: PathLike,
    output: PathLike,
    *,
    pixel_size: float | None = None,
    fan: tuple[float, float] | None = None,
    curved: bool = False,
    center: float | str | None = None,
    cone: bool = False,
    center_row: float | None = None,
    tilt: float | str = 0.0,
    rings: bool = False,
    reverse: bool = False,
    width: int | None = None,
    denoise: float = 0.0,
    uncertainty: bool = False,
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
    cone : bool
        The fan's rows are a cone beam, whose source is level with `center_row`; the middle by default.
    tilt : float or "auto"
        In radians, as `ConeBeam` has it, for any beam. "auto" also finds the centre, unless that is a number.
    rings : bool
        As for `recon`.
    reverse : bool
        The stage turned the other way: negate the angles.
    width : int, optional
        The images' side in pixels. By default it is the detector's, or all that an offset one sees over a full turn.
    denoise : float
        The strength of `denoise`.
    uncertainty : bool
        Add the σ of each basis, monochromatic and material image, as `recon_covariance` gives it. Denoised images have
        none: `denoise` then uses the covariance, and the σ is that before it, named so.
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
    _, views, height, columns = sino.volume.shape
    as_theta(theta, views)
    geometry, size, findings = beam_of(sino.lengths, columns, pixel_size, fan, curved)
    beam = as_cone(geometry, cone, center_row)
    scan, axis = _projections(sino, theta, beam or geometry, center, tilt, rings)
    field = full_turn_width(axis, columns) if is_full_turn(theta) else columns
    if geometry is not None:
        geometry = dataclasses.replace(geometry, center=axis)
        field, size = parallel_width(geometry, columns)
    options = {key: value for key, value in options.items() if value is not None}
    middle = scan.read_rows(rows_around(beam, height, 1))
    findings += check_cone_angle(geometry, height, columns) if geometry and not beam else []
    findings += inspect_row(middle, theta, geometry, axis, padded=bool(options.get("pad")))
    wanted = Maps.asked(energies, hounsfield, materials, material_unit, water_cm, effective_z)
    denoise = float(as_finite(denoise, "denoise", nonnegative=True))
    shape, noise = as_shape(options, field if width is None else width), None
    beam = beam and dataclasses.replace(beam, center=axis)
    if uncertainty:
        noise = StoredNoise(sino, Spreading(theta, columns, beam or geometry, axis, size, shape, options))
        findings += noise.findings()
    findings += wanted.findings(sino.system)
    warn(findings)
    fdk = None if beam is None else Fdk(scan, theta, beam, shape, **options)
    # A cone's slab is large, so its own kernel takes the threads.
    threads = 1 if scheduler else as_ncore(ncore)
    task = _Reconstruct(
        sino, scan, geometry, fdk, axis, size, shape, reverse, denoise, noise, wanted, options, findings, threads
    )
    step, workers = _rows_at_once(task, field, memory, as_ncore(ncore))
    slots = 0, len(task.units())
    blocks = [Block(slots, (row, min(row + step, height)), (0, shape[0])) for row in range(0, height, step)]

    run = RunOptions(overwrite, resume, scheduler, progress)
    notes = execute(task, blocks, workers, output, task.form(format), inputs, ("recon", format, task.settings()), run)
    if effective_z and notes:
        warn(Undetermined(*np.sum(notes, axis=0).tolist()).findings(sino.system))


def _projections(
    sino: ResultFile,
    theta: Floats,
    geometry: FanBeam | ConeBeam | None,
    center: float | str | None,
    tilt: float | str,
    rings: bool,
) -> tuple[Projections, float]:
    """The sinograms as they are to be read, and the column of their axis."""
    _, _, height, columns = sino.volume.shape
    scan = Projections(sino.volume, find_stripes(sino.volume, theta) if rings else None)
    if tilt == "auto":
        tilt, found, _ = axis_in(scan, theta, geometry)
        center = found if center in (None, "auto") else center
    elif center == "auto":
        center = find_center(scan.read_rows(rows_around(geometry, height, 5)), theta, in_plane(geometry))
    axis = as_center(center, columns)
    turned = Tilt(as_tilt(tilt), axis, plane_row(geometry, height))
    return dataclasses.replace(scan, tilt=turned if turned.angle else None), axis


def _rows_at_once(task: _Reconstruct, field: int, memory: float | str, ncore: int) -> tuple[int, int]:
    """The slices in a chunk, and how many chunks may run at once."""
    bases, views, height, _ = task.scan.shape
    pixels, outputs = math.prod(task.shape), len(task.units())
    filters = pixels * (_PIXEL_BYTES + (_DENOISING_BYTES * bases if task.denoise else 0))

    def needed(rows: int) -> float:
        images = _IMAGE_BYTES * outputs * pixels * rows + filters
        if task.noise is not None:
            images += bases**2 * (_COVARIANCE_BYTES * pixels * rows + _RAY_NOISE_BYTES * views * field)
        if task.fdk is not None:
            # Its voxels are gone before the maps are made, and the outer slabs see the most rows.
            slab = max(task.fdk.bytes_for(own) for own in (range(rows), range(height - rows, height)))
            return max(images, slab) if task.noise is None else images + _COVARIANCE_SLABS * bases * slab
        per_ray = _RAY_BYTES if task.geometry is None else 2 * _RAY_BYTES
        per_ray += _PADDING_BYTES * (bases + 2) if task.options.get("pad") else 0
        return views * field * (per_ray + _SINOGRAM_BYTES * bases * rows) + images

    budget = chunks.budget_for(memory, needed(1))
    share, workers = chunks.share_of(budget, ncore, needed(1), "one slice")
    if task.fdk is None:
        return max(1, bisect.bisect(range(1, -(-height // workers) + 1), share, key=needed)), workers
    step = max(1, bisect.bisect(range(1, min(height, _DEEPEST_SLAB) + 1), budget, key=needed))
    return step - step % SINGLES if SINGLES < step < height else step, 1


@dataclass(frozen=True)
class _Reconstruct:
    sino: ResultFile
    scan: Projections
    geometry: FanBeam | None
    fdk: Fdk | None
    center: float
    pixel_size: float
    shape: tuple[int, int]
    reverse: bool
    denoise: float
    noise: StoredNoise | None
    maps: Maps
    options: dict[str, Any]
    findings: list[Finding]
    threads: int

    def units(self) -> dict[str, str]:
        blank = None if self.noise is None else np.zeros((len(self.sino.names),) * 2)
        return self.maps.units(self.sino.system) | dict(self._sigmas(blank).keys())

    def _sigmas(self, covariance: Floats | None) -> dict[tuple[str, str], Any]:
        prefix = "sigma_before_denoising_" if self.denoise else "sigma_"
        return {} if covariance is None else self.maps.sigmas(covariance, self.sino.system, prefix)

    def settings(self) -> dict[str, Any]:
        geometry = {"pixel_size": self.pixel_size} if self.geometry is None else vars(self.geometry)
        return {
            **geometry,
            "center": self.center,
            **({"center_row": self.fdk.center_row} if self.fdk else {}),
            "tilt": self.scan.tilt.angle if self.scan.tilt else 0.0,
            "rings": self.scan.stripes is not None,
            "reverse": self.reverse,
            "shape": self.shape,
            "denoise": self.denoise,
            "uncertainty": self.noise is not None,
            **vars(self.maps),
            **self.options,
        }

    def form(self, format: str) -> Form:
        shape = self.sino.volume.shape[2], *self.shape
        step = exchange.step_items("recon", [self.sino.path.absolute()], self.settings(), self.findings)
        return image_form(format, self.units(), shape, self.pixel_size, self.sino.system, self.sino.metadata | step)

    def compute(self, block: Block) -> tuple[list[Any], Undetermined | None]:
        planes = block.planes
        images = self._row_by_row(slice(*planes)) if self.fdk is None else self.fdk.slab(range(*planes), self.threads)
        covariance = None if self.noise is None else self.noise.of_slices(range(*planes), self.threads)
        if self.denoise:
            images = maps.denoise(images, strength=self.denoise, covariance=covariance)
        found, undetermined = self.maps.of(images, self.sino.system)
        return [*found.values(), *self._sigmas(covariance).values()], undetermined

    def _row_by_row(self, planes: slice) -> Singles:
        stack = self.scan.read_rows(planes)
        assert self.sino.theta is not None
        stack, theta, center = as_parallel(stack, self.sino.theta, self.center, self.geometry)
        # gridrec pairs its slices, and would tie a row's last bits to its chunk.
        groups = np.split(stack, stack.shape[2], axis=2) if self.options.get("algorithm") else [stack]
        options: dict[str, Any] = self.options | {"ncore": 1, "num_gridx": self.shape[0], "num_gridy": self.shape[1]}
        parts = [
            reconstruct(rows, theta, np.full(rows.shape[2], center), self.pixel_size, **options) for rows in groups
        ]
        return np.concatenate(parts, axis=1)
