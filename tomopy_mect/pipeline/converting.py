"""`convert_file`: any scan to our Data Exchange layout, and scans and results to TIFF."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._checks import as_ncore
from ..io import exchange
from ..io.files import PathLike, Paths, as_paths, touched
from ..io.forms import Hdf5File
from ..io.partial import Block, Form
from ..io.results import RESULTS, as_tiff_folder, content_of, open_result
from ..io.scans import exported
from ..io.scans.opening import open_scan
from ..io.volumes import Volume
from . import chunks
from .running import RunOptions, execute


def convert_file(
    source: Paths,
    output: PathLike,
    *,
    format: str = "exchange",
    memory: float | str = chunks.DEFAULT_MEMORY,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    **reading: Any,
) -> None:
    """Write a scan as Data Exchange, or a scan, sinograms or images as a folder of TIFF stacks.

    Parameters
    ----------
    source : path, or a list with one path for each bin
    output : path
    format : {"exchange", "tiff"}
    memory, overwrite, resume, progress
        As for `decompose_file`.
    **reading
        The options of `read_scan`, other than `proj` and `sino`.
    """
    check_format(format)
    first, *others = as_paths(source)
    form: Form
    with touched() as inputs:
        if format == "tiff" and not others and not reading.get("reader") and content_of(first) in RESULTS:
            result = open_result(first)
            volumes = {"data": result.volume}
            units = dict(zip(result.names, result.units, strict=True))
            shape, scale = result.volume.shape[1:], result.pixel_size if result.content == "images" else None
            form = as_tiff_folder(result.content, units, shape, result.theta, scale, result.metadata)
        else:
            scan = open_scan(source, **reading)
            volumes, form = scan.volumes, Hdf5File(functools.partial(exchange.lay_out_scan, source=scan))
            if format == "tiff":
                volumes, form = exported.as_tiff_folder(scan)
    blocks = []
    for i, volume in enumerate(volumes.values()):
        bins = volume.shape[0]
        per_ray = bins * volume.dtype.itemsize * (volume.overhead + 1)
        size, workers = chunks.share_of(memory, min(2, as_ncore(None)), per_ray * volume.shape[3], "one row")
        blocks += chunks.cut(volume, (i * bins, (i + 1) * bins), size, per_ray)
    settings = ("convert", format, scan_settings(volumes, reading))
    run = RunOptions(overwrite, resume, None, progress)
    execute(_Copy(list(volumes.values())), blocks, workers, output, form, inputs, settings, run)


def scan_settings(volumes: Mapping[str, Volume], reading: dict[str, Any]) -> tuple[Any, ...]:
    """Each file's role, and the reading options that the files themselves do not stand for."""
    is_file = {"flat", "dark", *(["theta"] if isinstance(reading.get("theta"), str | Path) else [])}
    options = {key: value for key, value in reading.items() if key not in is_file and value is not False}
    return {role: list(map(os.path.realpath, volume.files)) for role, volume in volumes.items()}, options


def check_format(format: str) -> None:
    if format not in ("exchange", "tiff"):
        raise ValueError(f"expected format 'exchange' or 'tiff', got {format!r}")


@dataclass(frozen=True)
class _Copy:
    volumes: list[Volume]

    def compute(self, block: Block) -> tuple[Any, None]:
        volume = self.volumes[block.slots[0] // self.volumes[0].shape[0]]
        return volume.read(slice(*block.planes), slice(*block.rows)), None
