"""What `info` prints."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Floats
from .._findings import Finding, labelled
from ..calibration import Calibration
from ..calibration.known_matter.quality import FittedSystem
from ..io import read_spectrum, read_system
from ..io.exchange import STATED
from ..io.results import ResultFile, content_of, findings_in, open_result
from ..io.scans.contents import StoredScan
from ..io.scans.opening import open_scan
from ..physics import ForwardModel
from ..reporting.page import tally_of

Rows = Iterator[tuple[str, str]]

_TEXT = (".csv", ".tsv", ".txt", ".dat", ".spk", ".spc", ".spec", ".mca")


def describe(paths: list[str], reading: dict[str, Any]) -> Rows:
    if len(paths) == 1 and not {"reader", "shape"} & set(reading) and Path(paths[0]).exists():
        suffix = Path(paths[0]).suffix.lower()
        content = content_of(paths[0])
        if content == "system" or suffix == ".toml":
            return _system(read_system(paths[0]))
        if content in ("sinograms", "images"):
            return _result(open_result(paths[0]))
        if suffix in _TEXT:
            return iter([("spectrum", repr(read_spectrum(paths[0], decimal=reading.get("decimal")))[11:-1])])
    return _scan(open_scan(paths, **reading))


def describe_findings(findings: list[Finding]) -> Iterator[str]:
    rows = [] if findings else [("Scan", "No test found a fault.")]
    for finding in findings:
        rows += [(finding.name.capitalize(), finding.size), ("", finding.cause), ("", finding.remedy)]
    for label, text in rows:
        yield labelled(label, text)


def _angles(theta: Floats | None) -> str:
    if theta is None:
        return "none"
    return f"{len(theta)}, from {np.degrees(theta[0]):g}° to {np.degrees(theta[-1]):g}°"


def _lengths(cm: dict[str, Any]) -> Rows:
    if cm["pixel_size"]:
        yield "pixel size", f"{10 * cm['pixel_size']:g} mm"
    if cm["source_to_axis"] and cm["source_to_detector"]:
        yield (
            "distances",
            f"{10 * cm['source_to_axis']:g} mm to the axis, {10 * cm['source_to_detector']:g} to the detector",
        )


def _scan(scan: StoredScan) -> Rows:
    files = "1 file" if len(scan.files) == 1 else f"{len(scan.files)} files"
    yield "format", f"a scan in {scan.format}, from {files}"
    for name in ("proj", "flat", "dark"):
        part = scan.volumes.get(name)
        axes = f"(bin, {'theta' if name == 'proj' else 'frame'}, y, x)"
        yield name, "none" if part is None else f"{part.dtype} {part.shape} as {axes}"
    yield "angles", _angles(scan.theta)
    yield ("bins", f"{scan.proj.shape[0]}, {'cumulative thresholds' if scan.cumulative else 'taken as separate'}")
    for name, (_, unit) in STATED.items():
        if (values := getattr(scan, name)) is not None:
            ranges = (" to ".join(f"{end:g}" for end in np.unique([own.min(), own.max()])) for own in values)
            yield name.replace("_", " "), f"{', '.join(ranges)} {unit}"
    yield from _lengths(scan.stated)
    if scan.mask is not None:
        yield "masked", f"{np.count_nonzero(scan.mask.any(axis=0))} pixels"
    yield "metadata", f"{sum('@' not in key for key in scan.metadata)} items"


def _system(system: ForwardModel) -> Rows:
    yield "basis", ", ".join(system.basis.names)
    if isinstance(system, Calibration):
        yield "calibration", repr(system)[14:-1]
        return
    energies = system.spectra.energies
    for m, row in enumerate(system.spectra.weights):
        low, high = energies[np.searchsorted(row.cumsum(), row.sum() * np.array([0.001, 0.999]))]
        yield (
            f"bin {m}",
            f"{row.sum():.6g} in air, {low:g} to {high:g} keV, mean {row @ energies / row.sum():.2f} keV",
        )
    yield "noise", "the channels share photons" if system.spectra.shared else "the channels are independent"
    if isinstance(system, FittedSystem):
        yield from (("fit", line) for line in [*str(system.fit).splitlines(), *system.fit.findings])


def _result(result: ResultFile) -> Rows:
    axes = "(basis, theta, y, x)" if result.content == "sinograms" else "(image, y, n, n)"
    yield "format", f"{result.content} {result.volume.shape} as {axes}"
    yield ("contents", ", ".join(f"{name} [{unit}]" for name, unit in zip(result.names, result.units, strict=True)))
    yield from _lengths(result.lengths)
    if result.content == "sinograms":
        yield "angles", _angles(result.theta)
        yield from (("rays", text) for text in list(map(str, tally_of(result).findings())) or ["none is flagged"])
    yield from (("finding", text) for text in findings_in(result))
    yield from _system(result.system)
    for key, value in result.metadata.items():
        if "/setup/" in key and np.size(value) == 1 and value not in ("[]", False):
            yield "setting", f"{key.split('/')[1]} {key.rsplit('/', 1)[1]} = {value}"
