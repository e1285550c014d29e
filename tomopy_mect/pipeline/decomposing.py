"""`decompose_file`: from a scan on disk to sinograms on disk."""

from __future__ import annotations

import dataclasses
import math
import threading
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import as_ncore
from ..decomposition import Status
from ..decomposition.counts.acquisition import Acquisition
from ..decomposition.counts.layout import rows_of
from ..decomposition.counts.projections import Projections
from ..decomposition.decomposer import OPTIONS, Decomposer, sort_options
from ..decomposition.status import Tally
from ..io import exchange, read_system
from ..io.files import PathLike, Paths
from ..io.partial import Block
from ..io.results import lay_out_sinograms, quality_names
from ..io.scans.contents import StoredScan
from ..io.scans.opening import open_scan
from ..io.systems.opening import system_files
from ..physics import ForwardModel
from . import chunks
from .converting import scan_settings
from .running import RunOptions, execute

_SAMPLE_FRAMES, _SAMPLE_ROWS = 4, 32
# Here the flat and the dark are files, and so options of the reader.
_ESTIMATING = OPTIONS - {"flat", "dark"}
# For each channel of each pixel: the fields and the beam in their several forms, and a correction's tables.
_PIXEL_BYTES, _CORRECTED_PIXEL_BYTES = 80, 200
# For each ray: its status, deviance, steps and marks.
_DETAIL_BYTES = 10
_LOCK = threading.Lock()


def decompose_file(
    source: Paths,
    system: ForwardModel | PathLike,
    output: PathLike,
    *,
    memory: float | str = chunks.DEFAULT_MEMORY,
    ncore: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: str | None = None,
    progress: bool = False,
    **options: Any,
) -> None:
    """Decompose a scan of any size, chunk by chunk. The output appears only when it is whole.

    Parameters
    ----------
    source : path, or a list with one path for each bin
    system : System, Calibration or path
    output : path
    memory : float or str
        The budget for the chunks at work, in bytes or like "2GB".
    ncore : int, optional
    overwrite : bool
        Replace an existing output, or an unfinished one.
    resume : bool
        Go on from the finished chunks of a run that was stopped, if the input and settings are the same.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers see the same files.
    progress : bool
        Show a progress bar on a terminal.
    **options
        Those of `estimate` and of `read_scan`. A file's own mask and cumulative thresholds are applied.
    """
    estimating = {key: value for key, value in options.items() if key in _ESTIMATING and value is not None}
    reading = {key: value for key, value in options.items() if key not in _ESTIMATING}
    scan = open_scan(source, **reading)
    inputs = list[Path]()
    if not isinstance(system, ForwardModel):
        inputs = system_files(system)
        system = read_system(system)
    estimating = {"cumulative": scan.cumulative} | estimating
    acquisition, method = sort_options(estimating)
    task = _Decompose(scan, system, estimating, acquisition, Decomposer.of(system, method))
    task.check()

    channels, bases = scan.proj.shape[0], len(system.basis)
    per_ray = channels * scan.proj.dtype.itemsize * (scan.proj.overhead + 1) + 4 * bases + _DETAIL_BYTES
    per_pixel = channels * (_PIXEL_BYTES if system.correction is None else _CORRECTED_PIXEL_BYTES)
    size, workers = chunks.share_of(memory, as_ncore(ncore), (per_ray + per_pixel) * scan.proj.shape[3], "one row")
    blocks = chunks.cut(scan.proj, (0, bases + len(quality_names(system))), size, per_ray, per_pixel)
    settings = ("decompose", system, task.options, scan_settings(reading))
    notes = execute(
        task, blocks, workers, output, scan.files + inputs, settings, RunOptions(overwrite, resume, scheduler, progress)
    )
    sum(map(_from_note, notes), Tally()).warn(stacklevel=2)


@dataclass(frozen=True)
class _Decompose:
    scan: StoredScan
    system: ForwardModel
    options: dict[str, Any]
    acquisition: Acquisition
    decomposer: Decomposer
    # The fields of the band of rows at work. Chunks come band by band.
    bands: dict[tuple[int, int], tuple[Decomposer, Acquisition]] = field(default_factory=dict)

    def check(self) -> None:
        """Judge a sample as `decompose` would, before anything is written."""
        channels, frames, height, width = self.scan.proj.shape
        if not self.acquisition.readout(len(self.system.air)).accepts(channels):
            raise ValueError(
                f"the scan has {channels} bins, with shape {self.scan.proj.shape} as (bin, theta, y, x), "
                f"but the system has {len(self.system.air)}"
            )
        fields = {"system": self.system.air} | {key: self.options.get(key, 0) for key in ("mask", "air_counts")}
        for name, shape in zip(fields, map(np.shape, fields.values()), strict=True):
            if len(shape) > 3 or (len(shape) >= (2 if name == "mask" else 3) and shape[-2] not in (1, height)):
                raise ValueError(f"the {name} has shape {shape}, but the scan's frames have {(height, width)}")
        start = max(0, (height - _SAMPLE_ROWS) // 2)
        views = slice(None, None, math.ceil(frames / _SAMPLE_FRAMES))
        _, sample = self._read(views, (start, min(height, start + _SAMPLE_ROWS)))
        sample.check_scale()
        self.bands.clear()

    def lay_out(self, root: Any) -> list[Any]:
        datasets = lay_out_sinograms(root, self.scan.proj.shape[1:], self.scan.theta, self.system)
        exchange.record_step(root, "decompose", self.scan.files[:16], self.options)
        exchange.write_metadata(root, {k: v for k, v in self.scan.metadata.items() if k.startswith("measurement/")})
        return datasets

    def compute(self, block: Block) -> tuple[list[Any], dict[str, Any]]:
        decomposer, projections = self._read(slice(*block.planes), block.rows)
        result, tally = decomposer.run(projections, 1, details=True)
        arrays = [*result.sino, result.status, result.deviance][: block.slots[1]]
        return arrays, vars(tally) | {"flags": {flag.name: count for flag, count in tally.flags.items()}}

    def _read(self, frames: slice, rows: tuple[int, int]) -> tuple[Decomposer, Projections]:
        with _LOCK:
            if rows not in self.bands:
                for stale in list(self.bands)[:-1]:
                    del self.bands[stale]
                self.bands[rows] = self._band(slice(*rows))
            decomposer, acquisition = self.bands[rows]
        return decomposer, decomposer.arrange(self.scan.proj.read(frames, slice(*rows)), acquisition)

    def _band(self, rows: slice) -> tuple[Decomposer, Acquisition]:
        fields = {name: rows_of(getattr(self.acquisition, name), rows, name) for name in ("mask", "air_counts")}
        if self.scan.mask is not None and self.scan.mask[:, rows].any():
            own = False if fields["mask"] is None else np.asarray(fields["mask"], bool)
            fields["mask"] = self.scan.mask[:, rows] | own
        readout = self.acquisition.readout(len(self.system.air))
        for name, volume in (("flat", self.scan.flat), ("dark", self.scan.dark)):
            if volume is not None:
                fields[name] = readout.mean_frame(volume.each_frame(rows))
        return self.decomposer.rows(rows), dataclasses.replace(self.acquisition, **fields)


def _from_note(note: dict[str, Any]) -> Tally:
    flags = Counter({Status[name]: count for name, count in note["flags"].items()})
    return dataclasses.replace(Tally(**note), flags=flags)
