"""Each command: its units converted, one call, and what it prints."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import io, pipeline
from ..analysis import check_invertibility
from ..io import hdf5
from ..io.files import check_output, touched
from ..pipeline.calibrating import calibrate_files
from ..reconstruction import FanBeam
from ..reconstruction.geometry import as_cone
from ..reconstruction.tomopy_bridge import import_tomopy
from ..reporting import write_report
from ..reporting.demo import DEMO_FILES, DEMO_KEV, run_demo, scan_phantom
from ..simulation.scanner import paper_system
from .describing import describe, describe_findings


def _reading(options: dict[str, Any]) -> dict[str, Any]:
    return options | ({"reader_options": dict(options["reader_options"])} if "reader_options" in options else {})


def demo(output: str, overwrite: bool) -> None:
    """Simulate, decompose and reconstruct the paper's resolution phantom."""
    phantom, true, measured = run_demo(output, overwrite=overwrite)
    print(f"µ at {DEMO_KEV} keV in 1/cm\n{'insert':10} {'cm':>4} {'true':>8} {'measured':>9} {'error':>7}")
    for insert, mu, found in zip(phantom.inserts, true, measured, strict=True):
        print(f"{insert.material!s:10} {insert.diameter:4.1f} {mu:8.4f} {found:9.4f} {found / mu - 1:+7.2%}")
    print("Wrote", ", ".join(str(Path(output, name)) for name in DEMO_FILES))


def info(source: list[str], **reading: Any) -> None:
    """Say what a file holds, and how it is understood."""
    for label, text in describe(source, _reading(reading)):
        print(f"{label:12} {text}")


def check(
    system: str, objects_cm: Any = None, lower: Any = None, upper: Any = None, scan: Any = None, **options: Any
) -> int:
    """Say whether a system can be inverted, and what is wrong with a scan. The exit status is 0 if all is well."""
    if options and not scan:
        raise ValueError(f"--{next(iter(options)).replace('_', '-')} describes a scan: pass --scan")
    if objects_cm and (lower or upper):
        raise ValueError("expected either --objects-cm, or --lower and --upper")
    model = io.read_system(system)
    box = lower or np.zeros(len(model.basis)), upper or np.full(len(model.basis), np.inf)
    report = check_invertibility(model, dict(objects_cm) if objects_cm else box if lower or upper else None)
    findings = pipeline.diagnose(scan, model, **_with_geometry(_reading(options))) if scan else []
    print(report)
    if scan:
        print("", *describe_findings(findings), sep="\n")
    return 0 if report.verdict == "invertible" and not findings else 1


def _with_geometry(options: dict[str, Any]) -> dict[str, Any]:
    """With one `geometry` in cm, in place of its flags."""
    rest = dict(options)
    pixel_size_mm, fan_mm, curved = (rest.pop(name, None) for name in ("pixel_size_mm", "fan_mm", "curved"))
    if (fan_mm and not pixel_size_mm) or (curved and not fan_mm):
        raise ValueError("expected a fan beam as --pixel-size-mm and --fan-mm, and perhaps --curved")
    geometry = pixel_size_mm and pixel_size_mm / 10
    if fan_mm:
        geometry = FanBeam(fan_mm[0] / 10, fan_mm[1] / 10, geometry, curved=bool(curved))
    cone = as_cone(geometry if fan_mm else None, rest.pop("cone", False), rest.pop("center_row", None))
    return rest | {"geometry": cone or geometry}


def fit(source: list[str], system: str, output: str, overwrite: bool, **options: Any) -> None:
    """Learn the spectra from a scan of a rod, or of slabs."""
    if Path(output).suffix.lower() not in hdf5.SUFFIXES:
        raise ValueError(
            f"expected an output ending in .h5, which also holds the bow-tie and the residual, got {output}"
        )
    check_output(output, [], overwrite=overwrite)
    with touched() as inputs:
        fitted = pipeline.fit_system(source, system, **_with_geometry(_reading(options)))
    io.write_system(check_output(output, inputs, overwrite=overwrite), fitted)
    print(fitted.fit, f"Wrote {output}", sep="\n")


def decompose(source: list[str], system: str, output: str, **options: Any) -> None:
    """Turn a scan into basis sinograms."""
    pipeline.decompose_file(source, system, output, progress=True, **_reading(options))
    print(f"Wrote {output}")


def _in_cm(pixel_size_mm: Any = None, fan_mm: Any = None, **options: Any) -> dict[str, Any]:
    if options.get("pad", True) is not True:
        options["pad"] /= 10
    fan = (fan_mm[0] / 10, fan_mm[1] / 10) if fan_mm else None
    return options | {"fan": fan, "pixel_size": None if pixel_size_mm is None else pixel_size_mm / 10}


def recon(source: str, output: str, **options: Any) -> None:
    """Turn sinograms into images and maps."""
    if options.get("algorithm") == "astra":
        options["algorithm"] = import_tomopy("astra").astra
    if "tilt_deg" in options:
        options["tilt"] = tilt if (tilt := options.pop("tilt_deg")) == "auto" else np.radians(tilt)
    pipeline.recon_file(source, output, progress=True, **_in_cm(**options))
    print(f"Wrote {output}")


def joint(source: list[str], system: str, output: str, **options: Any) -> None:
    """Fit images to a scan's counts all at once, for low doses. They have no error bar."""
    pipeline.recon_joint_file(source, system, output, progress=True, **_in_cm(**_reading(options)))
    print(f"Wrote {output}")


def convert(source: list[str], output: str, **options: Any) -> None:
    """Write any scan as Data Exchange, or a scan, sinograms or images as TIFF stacks."""
    pipeline.convert_file(source, output, progress=True, **_reading(options))
    print(f"Wrote {output}")


def calibrate(**options: Any) -> None:
    """Measure a detector's response from scans of slabs."""
    print(repr(calibrate_files(**_with_geometry(_reading(options)))).strip("<>"))
    print(f"Wrote {options['output']}")


def simulate(phantom: str, output: str, overwrite: bool, system: str | None, **options: Any) -> None:
    """Scan one of the paper's phantoms."""
    with touched() as inputs:
        model = io.read_system(system) if system else paper_system()
    path = check_output(output, inputs, overwrite=overwrite)
    scan, geometry = scan_phantom(phantom, model, **options)
    io.write_scan(path, scan)
    if isinstance(geometry, FanBeam):
        fan = f"--fan-mm {10 * geometry.source_to_axis:g} {10 * geometry.source_to_detector:g} --curved"
        print(f"Wrote {output}. Its geometry is --pixel-size-mm {10 * geometry.pixel_size:.6g} {fan}")
    else:
        print(f"Wrote {output}. Its geometry is --pixel-size-mm {10 * geometry:.6g}")


def report(sources: list[str], output: str, overwrite: bool) -> None:
    """Write one HTML page on a run."""
    write_report(sources, output, overwrite=overwrite)
    print(f"Wrote {output}")
