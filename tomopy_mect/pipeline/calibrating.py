"""A calibration from scans of slabs on disk."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Floats
from ..calibration import Calibration, calibrate
from ..decomposition.counts.readout import Readout
from ..io import read_system, write_system
from ..io.files import PathLike, check_output, touched
from ..io.scans.contents import StoredScan
from ..io.scans.opening import open_scan
from ..io.tables.columns import read_thicknesses
from ..io.volumes import Volume
from ..reconstruction.geometry import ConeBeam, FanBeam, Geometry, slant, stated_geometry


def calibrate_files(
    sources: Sequence[PathLike],
    thicknesses: PathLike,
    output: PathLike,
    *,
    materials: Sequence[str] | None,
    densities: Sequence[float] | None,
    prior: PathLike | None,
    gain: float | None,
    cumulative: bool | None,
    mean_pixel: bool,
    use_flat: bool,
    overwrite: bool,
    geometry: Geometry | None = None,
    center: float | str | None = None,
    **reading: Any,
) -> Calibration:
    """One scan with a frame for each slab, or one scan for each slab, whose frames are averaged."""
    reading.setdefault("theta_unit", "degrees")  # The angles play no part.
    with touched() as inputs:
        scans = [open_scan(source, **reading) for source in sources]
        system = read_system(prior) if prior else None
        names, cm = read_thicknesses(thicknesses, materials, reading.get("decimal"))
    path = check_output(output, inputs, overwrite=overwrite)

    first = scans[0]
    for scan in scans:
        if (scan.proj.shape[0], *scan.proj.shape[2:]) != (first.proj.shape[0], *first.proj.shape[2:]):
            raise ValueError(
                f"{scan.files[0]} has shape {scan.proj.shape}, but {first.files[0]} has {first.proj.shape}"
            )
        if not (scan.thresholds is None or first.thresholds is None or np.allclose(scan.thresholds, first.thresholds)):
            raise ValueError(f"{scan.files[0]} and {first.files[0]} were taken at different thresholds")
    readout = Readout(
        first.proj.shape[0],
        counts_photons=gain is None and (not system or system.spectra.counts_photons),
        saturation=first.saturation,
    )
    counts = (
        readout.valid(first.proj.read())[0] if len(scans) == 1 else np.stack([_mean(s.proj, readout) for s in scans], 1)
    )
    if first.mask is not None:
        counts = np.where(first.mask[:, None], np.nan, counts)
    flat, dark = (
        None if volume is None else _mean(volume, readout) for volume in (first.flat if use_flat else None, first.dark)
    )
    if np.ptp(doses := _doses(scans, use_flat), axis=1).any():
        offset = 0 if dark is None else dark[:, None]
        counts = (counts - offset) * (doses[:, :1] / doses[:, 1:])[..., None, None] + offset
    geometry = geometry or stated_geometry(first.stated, counts.shape[-1])
    if isinstance(geometry, FanBeam | ConeBeam):
        geometry = dataclasses.replace(geometry, center=None if isinstance(center, str) else center)
        cm = np.multiply.outer(cm, np.broadcast_to(slant(geometry, counts.shape[2:]), counts.shape[2:]))
    if mean_pixel:
        good = np.isfinite(counts).all(axis=(0, 1)) & (True if flat is None else np.isfinite(flat).all(axis=0))
        if cm.ndim > 2:
            cm = cm[..., good].mean(axis=-1)
        counts = counts[..., good].mean(axis=-1, dtype=np.float64)
        flat, dark = (None if field is None else field[..., good].mean(axis=-1) for field in (flat, dark))
    calibration = calibrate(
        counts,
        cm,
        names,
        densities=densities,
        flat=flat,
        dark=dark,
        prior=system,
        gain=gain,
        cumulative=first.cumulative if cumulative is None else cumulative,
    )
    write_system(path, calibration)
    return calibration


def _mean(volume: Volume, readout: Readout) -> Floats:
    return readout.mean_frame(volume.each_frame())


def _doses(scans: list[StoredScan], use_flat: bool) -> Floats:
    """`(channels, 1 + slabs)`: exposure times monitor of the flat, or else of the first slab, and of each slab."""
    first = scans[0]
    doses = np.ones((first.proj.shape[0], 1 + (first.proj.shape[1] if len(scans) == 1 else len(scans))))
    for name in ("exposure", "monitor"):
        tables = [getattr(scan, name) for scan in scans]
        if all(table is not None for table in tables):
            slabs = tables[0] if len(scans) == 1 else np.transpose([table.mean(axis=1) for table in tables])
            flat = getattr(first, f"flat_{name}") if use_flat else None
            doses *= np.column_stack([slabs[:, 0] if flat is None else flat.mean(axis=1), slabs])
    return doses
