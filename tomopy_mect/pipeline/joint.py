"""`recon_joint_file`: from a scan on disk straight to images and maps on disk."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import as_ncore
from .._findings import warn
from ..decomposition.counts.shifts import halo
from ..decomposition.decomposer import OPTIONS, Decomposer
from ..decomposition.method import Method
from ..decomposition.scan import LENGTHS
from ..io import exchange
from ..io.files import PathLike, Paths, touched
from ..io.partial import Block
from ..maps.elements import Undetermined
from ..physics import ForwardModel
from ..physics.materials import Material
from ..reconstruction import find_center
from ..reconstruction.angles import is_full_turn, within_a_turn
from ..reconstruction.backprojection import full_turn_width
from ..reconstruction.images import as_shape
from ..reconstruction.joint import images
from ..reconstruction.joint.slices import Joint, Outcome, findings_of
from . import chunks
from .converting import check_format, scan_settings
from .decomposing import open_for_decomposing
from .imaging import Maps, beam_of, image_form
from .running import RunOptions, execute

# Working memory for each bin and each basis of a ray, and for each basis of a pixel in the field, more in a fan.
_BIN_BYTES, _BASIS_BYTES = 90, 60
_PIXEL_BYTES, _FAN_PIXEL_BYTES = 170, 300


def recon_joint_file(
    source: Paths,
    system: ForwardModel | PathLike,
    output: PathLike,
    *,
    strength: float = 1.0,
    pixel_size: float | None = None,
    fan: tuple[float, float] | None = None,
    curved: bool = False,
    center: float | str | None = None,
    rings: bool = False,
    pad: bool | float = False,
    reverse: bool = False,
    width: int | None = None,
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
    """`recon_joint` on a scan of any size, slice by slice. Each bin keeps its own angles, unless `align_angles` is set.

    Parameters
    ----------
    source, system, output
        As for `decompose_file`.
    strength, pad
        As for `recon_joint`.
    pixel_size, fan, curved, center, rings, reverse, width
        As for `recon_file`.
    energies, hounsfield, materials, material_unit, water_cm, effective_z, format
        Likewise.
    memory, ncore, overwrite, resume, scheduler, progress
        As for `decompose_file`.
    **options
        The detector's and the reader's, as for `decompose_file`.
    """
    check_format(format)
    images.refuse_other_options({key: value for key, value in options.items() if key in OPTIONS - {"flat", "dark"}})
    with touched() as inputs:
        opened = open_for_decomposing(source, system, options | {"own_angles": True})
    scan, model = opened.scan, opened.system
    if scan.theta is None:
        raise ValueError(f"{scan.files[0]} holds no angles: pass --theta (theta=)")
    theta = scan.theta if scan.own_theta is None else scan.own_theta[: len(model.air)]
    theta = within_a_turn(-theta if reverse else theta)
    images.refuse_found_shifts(theta, opened.options)
    _, _, rows, columns = scan.proj.shape
    beam, size, findings = beam_of({name: getattr(scan, name) for name in LENGTHS}, columns, pixel_size, fan, curved)
    recording, decomposer = opened.mended(opened.cut(memory, 1)[0]), Decomposer.of(model, Method())

    def prepared(axis: Any) -> Joint:
        geometry: Any = (size, axis, None) if beam is None else (None, None, dataclasses.replace(beam, center=axis))
        return images.prepare(recording, decomposer, theta, *geometry, {}, pad, rings, strength)  # type: ignore[call-arg]

    joint = prepared(None if center == "auto" else center)
    if center == "auto":
        joint = prepared(find_center(joint.read(rows // 2).sino[:, :, None], joint.angles[0][1], beam))
    axis = float(joint.centers[0])
    if width is None and beam is None and is_full_turn(joint.angles[0][1]):
        width = full_turn_width(axis, columns)
    if width is not None:
        joint = dataclasses.replace(joint, shape=as_shape({}, width))
    wanted = Maps.asked(energies, hounsfield, materials, material_unit, water_cm, effective_z)
    findings += [*opened.findings, *images.inspect_counts(joint), *images.inspect_geometry(joint)]
    findings += wanted.findings(model)
    warn(findings)

    settings = {"pixel_size": size} if beam is None else vars(beam)
    settings = settings | {"center": axis, "reverse": reverse, "shape": joint.shape, "pad": pad, "rings": rings}
    settings |= {"strength": strength, **vars(wanted), **opened.options, "shifts": recording.shifts}
    metadata = exchange.measurement_items(scan.metadata)
    metadata |= exchange.step_items("joint", scan.files[:16], settings, findings)
    units = wanted.units(model)
    form = image_form(format, units, (rows, *joint.shape), joint.pixel_size, model, metadata)
    blocks = [Block((0, len(units)), (row, row + 1), (0, joint.shape[0])) for row in range(rows)]
    needed = _bytes_for(joint) + opened.bytes_per_ray() * math.prod(scan.proj.shape[1::2]) * 2 * halo(recording.shifts)
    _, workers = chunks.share_of(chunks.budget_for(memory, needed), as_ncore(ncore), needed, "one slice")
    identity = ("joint", format, model, settings, scan_settings(scan.volumes, opened.reading))
    run = RunOptions(overwrite, resume, scheduler, progress)
    notes = execute(_Slice(joint, wanted, model), blocks, workers, output, form, inputs, identity, run)
    if notes:
        warn(findings_of(Outcome(*outcome) for outcome, _ in notes))
    if notes and effective_z:
        warn(Undetermined(*np.sum([counts for _, counts in notes], axis=0).tolist()).findings(model))


def _bytes_for(joint: Joint) -> float:
    """To fit one slice, of an object within the field of view."""
    (bins, views, _, columns), bases = joint.recording.proj.shape, len(joint.recording.basis)
    rays = views * columns * len(joint.angles) * (bins * _BIN_BYTES + bases * _BASIS_BYTES)
    side = 2 * max(joint.centers[0], columns - joint.centers[0])
    return rays + side**2 * (bases * _PIXEL_BYTES + (joint.fan is not None) * len(joint.angles) * _FAN_PIXEL_BYTES)


@dataclass(frozen=True)
class _Slice:
    joint: Joint
    maps: Maps
    system: ForwardModel

    def compute(self, block: Block) -> tuple[list[Any], tuple[Outcome, Undetermined | None]]:
        found, outcome = self.joint.solve(block.planes[0])
        outputs, undetermined = self.maps.of(found[:, None], self.system)
        return list(outputs.values()), (outcome, undetermined)
