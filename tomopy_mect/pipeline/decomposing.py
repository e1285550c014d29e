"""`decompose_file`: from a scan on disk to sinograms on disk."""

from __future__ import annotations

import dataclasses
import os
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import as_ncore
from .._findings import Finding, warn
from ..decomposition import Status
from ..decomposition.counts.band import Band
from ..decomposition.counts.inspection import inspect_stored, mended
from ..decomposition.counts.recording import Recording, record_frames
from ..decomposition.counts.shifts import halo, with_halo
from ..decomposition.counts.statements import check_statements, with_statements
from ..decomposition.decomposer import OPTIONS, Decomposer, sort_options
from ..decomposition.estimates import reshaped
from ..decomposition.method import Method
from ..decomposition.status import Tally
from ..io import Scan, exchange, read_system
from ..io.files import PathLike, Paths, touched
from ..io.forms import Hdf5File
from ..io.partial import Block
from ..io.results import lay_out_sinograms, quality_names, write_illumination
from ..io.scans.contents import StoredScan
from ..io.scans.opening import open_scan
from ..io.tables.columns import read_numbers
from ..physics import ForwardModel
from . import chunks
from .converting import scan_settings
from .running import RunOptions, execute
from .uncertainty import air_by_rows, illumination_of

# Here the flat and the dark are files, and so options of the reader.
_ESTIMATING = OPTIONS - {"flat", "dark"}
# For each channel of each pixel: the fields and the beam in their several forms, and a correction's tables.
_PIXEL_BYTES, _CORRECTED_PIXEL_BYTES = 80, 200
# For each ray: its status, deviance, steps and marks.
_DETAIL_BYTES = 10
# For each channel of each ray, where the air differs from view to view or the bins are shifted.
_MENDING_BYTES = 40
# Options that may be a text file, with a row for each view, frame or bin.
_LISTS_FROM: dict[str, Callable[[Any], Any]] = {
    "exposure": lambda rows: rows.T,
    "flat_exposure": lambda rows: rows.T,
    "flat_at": np.ravel,
    "shifts": np.ravel,
}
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
        Those of `estimate` and of `read_scan`. All that the file states is applied.
        `exposure`, `flat_exposure`, `flat_at` and `shifts` may each be a text file, with a row for
        each view, frame or bin.
    """
    with touched() as inputs:
        opened = open_for_decomposing(source, system, options)
    decomposer = Decomposer.of(opened.system, opened.method)
    blocks, workers = opened.cut(memory, as_ncore(ncore))
    recording = opened.mended(blocks)
    if halo(recording.shifts):
        blocks, workers = opened.cut(memory, as_ncore(ncore), halo(recording.shifts))
    findings = opened.findings + inspect_stored(recording)
    warn(findings)
    task = _Decompose(opened, recording, decomposer, findings, sorted({block.rows for block in blocks}))
    settings = ("decompose", opened.system, opened.options, scan_settings(opened.scan.volumes, opened.reading))
    run = RunOptions(overwrite, resume, scheduler, progress)
    notes = execute(task, blocks, workers, output, Hdf5File(task.structure), inputs, settings, run)
    warn(decomposer.findings(sum(map(_from_note, notes), Tally())))


@dataclass(frozen=True, eq=False)
class OpenedScan:
    """A scan on disk, with its system and its options sorted out."""

    scan: StoredScan
    system: ForwardModel
    recording: Recording
    method: Method
    options: dict[str, Any]
    reading: dict[str, Any]
    findings: list[Finding]
    """Of what the scan states."""

    def bytes_per_ray(self) -> float:
        proj = self.scan.proj
        per_channel = proj.dtype.itemsize * (proj.overhead + 1)
        if not self.recording.steady or self.recording.margins or "shifts" in self.options:
            per_channel += _MENDING_BYTES
        return proj.shape[0] * per_channel + 4 * len(self.system.basis) + _DETAIL_BYTES

    def cut(self, memory: float | str, ncore: int, spare_rows: int = 0) -> tuple[list[Block], int]:
        """Chunks within the budget, each with `spare_rows` more on both sides, and how many may run at once."""
        proj = self.scan.proj
        channels, bases = proj.shape[0], len(self.system.basis)
        per_ray = self.bytes_per_ray()
        per_pixel = channels * (_PIXEL_BYTES if self.system.correction is None else _CORRECTED_PIXEL_BYTES)
        least = (per_ray + per_pixel) * proj.shape[3] * (1 + 2 * spare_rows)
        size, workers = chunks.share_of(memory, ncore, least, "one row")
        slots = (0, bases + len(quality_names(self.system)))
        return chunks.cut(proj, slots, size, per_ray, per_pixel, spare_rows), workers

    def mended(self, blocks: list[Block]) -> Recording:
        """With `air_margin`, this reads the whole scan once."""
        tiles = ((slice(*block.planes), slice(*block.rows)) for block in blocks)
        return mended(self.recording, self.options.get("shifts"), tiles)


def open_for_decomposing(source: Paths | Scan, system: ForwardModel | PathLike, options: dict[str, Any]) -> OpenedScan:
    """What the user says comes before what the file says."""
    own = {key: value for key, value in options.items() if key in _ESTIMATING and value is not None}
    reading = {key: value for key, value in options.items() if key not in _ESTIMATING}
    if isinstance(source, Scan) and reading:
        raise ValueError(f"{', '.join(reading)} says how to read a file, and this scan is read already")
    scan = StoredScan.of(source) if isinstance(source, Scan) else open_scan(source, **reading)
    for key in sorted(_LISTS_FROM.keys() & own.keys()):
        if isinstance(own[key], str | os.PathLike) and own[key] not in ("auto", "ends", "each"):
            own[key] = _LISTS_FROM[key](read_numbers(own[key], reading.get("decimal")))
    if np.ndim(own.get("shifts", 0)) == 1 and len(own["shifts"]) % 2 == 0:
        own["shifts"] = np.reshape(own["shifts"], (-1, 2))
    if not isinstance(system, ForwardModel):
        system = read_system(system)
    if not own.get("cumulative", True):
        scan = dataclasses.replace(scan, cumulative=False)
    given, method = sort_options(own | {"flat": scan.flat, "dark": scan.dark})
    acquisition = with_statements(given, scan, own_flat=True)
    recording = record_frames(scan.proj, acquisition, system)
    findings = list(check_statements(given, scan, system.spectra))
    used = {name: getattr(acquisition, name) for name in ("cumulative", "flat_at")}
    return OpenedScan(scan, system, recording, method, own | used, reading, findings)


@dataclass(frozen=True)
class _Decompose:
    opened: OpenedScan
    recording: Recording
    decomposer: Decomposer
    findings: list[Finding]
    rows: list[tuple[int, int]]
    # The bands of rows at work. Chunks come band by band.
    bands: dict[tuple[int, int], Band] = field(default_factory=dict)

    def structure(self, root: Any) -> list[Any]:
        scan = self.opened.scan
        datasets = lay_out_sinograms(root, scan.proj.shape[1:], scan.theta, self.opened.system)
        exchange.write_lengths(root, scan)
        write_illumination(root, air_by_rows(self.recording, self.rows), illumination_of(self.recording))
        settings = self.opened.options | {"shifts": self.recording.shifts}
        step = exchange.step_items("decompose", scan.files[:16], settings, self.findings)
        exchange.write_metadata(root, exchange.measurement_items(scan.metadata) | step)
        return datasets

    def compute(self, block: Block) -> tuple[list[Any], dict[str, Any]]:
        start, stop = block.rows
        rows = with_halo(self.recording, start, stop)
        band = self._band(rows.start, rows.stop)
        data = band.read(slice(*block.planes))
        whole, tally = self.decomposer.run(band, data, block.planes[0], 1, details=True)
        result = reshaped(whole, (data.shape[1], *band.shape))
        own = np.s_[:, start - band.rows.start : stop - band.rows.start]
        arrays: list[Any] = [part[own] for part in (*result.sino, result.status, result.deviance)]
        if halo(self.recording.shifts):
            tally = Tally.of(arrays[-2].ravel(), arrays[-1].ravel(), self.recording.spectra.freedom, tally.typical)
        return arrays[: block.slots[1]], _as_note(tally)

    def _band(self, start: int, stop: int) -> Band:
        with _LOCK:
            if (start, stop) not in self.bands:
                for stale in list(self.bands)[:-1]:
                    del self.bands[stale]
                self.bands[start, stop] = Band(self.recording, slice(start, stop))
            return self.bands[start, stop]


def _as_note(tally: Tally) -> dict[str, Any]:
    flags = {status.name: count for status, count in tally.flags.items()}
    return vars(tally) | {"flags": flags, "typical": np.asarray(tally.typical).tolist()}


def _from_note(note: dict[str, Any]) -> Tally:
    flags = Counter({Status[name]: count for name, count in note["flags"].items()})
    return dataclasses.replace(Tally(**note), flags=flags, typical=np.array(note.get("typical", 0.0))[()])
