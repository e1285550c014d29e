"""`convert_file`: any scan to our Data Exchange layout, and scans and results to TIFF."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import as_ncore
from ..io import exchange
from ..io.files import PathLike, Paths, as_paths, check_output
from ..io.partial import Block
from ..io.results import ResultFile, content_of, open_result
from ..io.scans import tiff
from ..io.scans.contents import StoredScan
from ..io.scans.opening import open_scan
from ..io.volumes import InMemory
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
        As for `decompose_file`. A TIFF folder appears whole or not at all, and is not resumed.
    **reading
        The options of `read_scan`, other than `proj` and `sino`.
    """
    check_format(format)
    first, *others = as_paths(source)
    if format == "tiff" and not others and not reading.get("reader") and content_of(first) in ("sinograms", "images"):
        result = open_result(first)
        export_result(result, tiff_folder(output, [result.path], overwrite), memory)
        return
    scan = open_scan(source, **reading)
    if format == "tiff":
        _export_scan(scan, tiff_folder(output, scan.files, overwrite), memory)
        return
    bins = scan.proj.shape[0]
    blocks = []
    for i, volume in enumerate(scan.volumes.values()):
        per_ray = bins * volume.dtype.itemsize * (volume.overhead + 1)
        size, workers = chunks.share_of(memory, min(2, as_ncore(None)), per_ray * volume.shape[3], "one row")
        blocks += chunks.cut(volume, (i * bins, (i + 1) * bins), size, per_ray)
    run = RunOptions(overwrite, resume, None, progress)
    execute(_Copy(scan), blocks, workers, output, scan.files, ("convert", scan_settings(reading)), run)


def scan_settings(reading: dict[str, Any]) -> dict[str, Any]:
    """The reading options that the files themselves do not stand for."""
    is_file = {"flat", "dark", *(["theta"] if isinstance(reading.get("theta"), str | Path) else [])}
    return {key: value for key, value in reading.items() if key not in is_file and value is not False}


def check_format(format: str) -> None:
    if format not in ("exchange", "tiff"):
        raise ValueError(f"expected format 'exchange' or 'tiff', got {format!r}")


def tiff_folder(output: PathLike, inputs: list[Path], overwrite: bool) -> Path:
    folder = check_output(output, inputs, overwrite=overwrite, folder=True)
    tiff.check_replaceable(folder)
    return folder


@dataclass(frozen=True)
class _Copy:
    scan: StoredScan

    def lay_out(self, root: Any) -> list[Any]:
        return exchange.lay_out_scan(root, self.scan)

    def compute(self, block: Block) -> tuple[Any, None]:
        volume = list(self.scan.volumes.values())[block.slots[0] // self.scan.proj.shape[0]]
        return volume.read(slice(*block.planes), slice(*block.rows)), None


def _degrees(theta: Any) -> Any:
    return None if theta is None else np.degrees(theta)


def _export_scan(scan: StoredScan, folder: Path, memory: float | str) -> None:
    volumes = scan.volumes | ({} if scan.mask is None else {"mask": InMemory(scan.mask[:, None].astype(np.uint8))})
    manifest = {"content": "scan", "theta_deg": _degrees(scan.theta), "thresholds": scan.thresholds}
    manifest |= {"cumulative": scan.cumulative, "flat_at": scan.flat_at, "metadata": scan.metadata}
    names = [f"bin_{m}" for m in range(scan.proj.shape[0])]
    tiff.write(folder, volumes, names, manifest, None, chunks.piece(memory))


def export_result(result: ResultFile, folder: Path, memory: float | str) -> None:
    manifest: dict[str, Any] = {"content": result.content, "names": result.names, "units": result.units}
    manifest |= {"theta_deg": _degrees(result.theta), "pixel_size": result.pixel_size, "metadata": result.metadata}
    tiff.write(folder, {"data": result.volume}, result.names, manifest, result.pixel_size, chunks.piece(memory))
