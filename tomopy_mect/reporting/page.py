"""`write_report`: one self-contained HTML page for a run."""

from __future__ import annotations

import base64
import functools
import html
import io
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._version import __version__
from ..analysis import check_invertibility
from ..calibration.known_matter.quality import FittedSystem
from ..decomposition.status import Tally
from ..diagnosis.sinograms import diagnose_row
from ..io import read_system
from ..io.files import FORMAT_VERSION, PathLike, Paths, as_paths, check_output, existing, replacing, touched
from ..io.results import ResultFile, content_of, findings_in, open_result
from ..physics import ForwardModel
from ..pipeline import chunks
from . import plots

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta name="format_version" content="{format_version}"><title>{title}</title>
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; max-width: 1180px; margin: 2em auto; padding: 0 1em; color: #1c2128 }}
h2 {{ border-bottom: 1px solid #d0d7de; margin-top: 1.6em }}
img {{ width: 385px; max-width: 100%; vertical-align: top }}
pre {{ background: #f6f8fa; padding: 1em; overflow-x: auto; font-size: 13px }} .warning {{ color: #9a3412 }}
td {{ padding: 1px 1.5em 1px 0; vertical-align: top; overflow-wrap: anywhere }}
footer {{ color: #57606a; margin: 2em 0 }}
</style></head><body><h1>{title}</h1>
{body}
<footer>tomopy_mect {version}</footer></body></html>
"""


def write_report(sources: Paths, output: PathLike, *, overwrite: bool = False) -> None:
    """An HTML page on files of sinograms and images: findings, the system, bad rays and the central slices.

    A fitted system shows its residual, and its own file may be the source.
    """
    paths = list(map(existing, as_paths(sources)))
    with touched() as inputs:
        alone = read_system(paths[0]) if len(paths) == 1 and content_of(paths[0]) == "system" else None
        results = [] if alone else [open_result(path) for path in paths]
    path = check_output(output, inputs, overwrite=overwrite)
    results.sort(key=lambda result: result.content != "sinograms")
    sections = [*_findings(results), *_system(results[0].system)] if alone is None else [*_system(alone)]
    for result in results:
        sections += _sinograms(result) if result.content == "sinograms" else _images(result)
    sections += _settings(results) if results else []
    title = html.escape(", ".join(path.name for path in [result.path for result in results] or paths))
    page = _PAGE.format(title=title, body="\n".join(sections), version=__version__, format_version=FORMAT_VERSION)
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _picture(caption: str, draw: Callable[..., None], *args: Any, **options: Any) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 4.1), layout="constrained")
    png = io.BytesIO()
    draw(figure.subplots(), *args, **options)
    figure.savefig(png, format="png", dpi=130)
    return f'<img alt="{html.escape(caption)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _findings(results: list[ResultFile]) -> Iterator[str]:
    """Those that the steps stored, and those of the sinograms themselves."""
    found = [text for result in results for text in findings_in(result)]
    for result in results:
        if result.content == "sinograms":
            _, _, height, columns = result.volume.shape
            row = result.volume.read(rows=slice(height // 2, height // 2 + 1))
            # Without the geometry, only where no reconstruction has judged the edges already.
            theta = result.theta if len(results) == 1 else None
            own = [finding for finding in diagnose_row(row, theta, None, (columns - 1) / 2) if finding.name != "air"]
            found += map(str, tally_of(result).findings() + own)
    yield "<h2>Findings</h2>"
    yield from (f'<p class="warning">{html.escape(text)}</p>' for text in dict.fromkeys(found))
    if not found:
        yield "<p>No test found a fault.</p>"


def _system(system: ForwardModel) -> Iterator[str]:
    yield f"<h2>System</h2><p>{html.escape(repr(system).strip('<>'))}</p>"
    yield _picture("system", plots.plot_system, system)
    if isinstance(system, FittedSystem):
        fit = system.fit
        yield f"<h2>Fit</h2><pre>{html.escape(str(fit))}</pre>"
        yield from (f'<p class="warning">{html.escape(text)}</p>' for text in fit.findings)
        for title, residual in (("Residual of the rough system", fit.before), ("Residual after the fit", fit.after)):
            yield _picture(title, plots.plot_residual, fit.depth, residual, title)
    yield f"<h2>Invertibility</h2><pre>{html.escape(str(check_invertibility(system)))}</pre>"


def tally_of(result: ResultFile) -> Tally:
    """Over all rays of a file of sinograms."""
    status = result.quality["status"]
    deviance = result.quality.get("deviance")
    freedom = result.system.spectra.freedom
    total = Tally()
    for block in chunks.cut(status, (0, 1), 64e6, 12):
        part = slice(*block.planes), slice(*block.rows)
        total += Tally.of(status.read(*part), deviance.read(*part) if deviance else np.empty(0, np.float32), freedom)
    return total


def _sinograms(result: ResultFile) -> Iterator[str]:
    row = result.volume.shape[2] // 2
    cut = slice(row, row + 1)
    yield f"<h2>Sinograms of row {row}</h2>"
    for name, unit, plane in zip(result.names, result.units, result.volume.read(rows=cut)[:, :, 0], strict=True):
        yield _picture(name, plots.plot_sinogram, plane, title=name, unit=unit)
    yield "<h2>Flagged rays and misfit</h2>"
    yield _picture("flagged rays", plots.plot_status, result.quality["status"].read(rows=cut)[0, :, 0])
    if "deviance" in result.quality:
        plane = result.quality["deviance"].read(rows=cut)[0, :, 0]
        expected = len(result.system.air) - len(result.names)
        draw = functools.partial(plots.plot_sinogram, cmap="magma", vmin=0)
        yield _picture("misfit", draw, plane, title=f"Deviance (noise alone gives {expected})")
    else:
        yield "<p>With as many bins as bases every ray is fitted exactly, so misfit cannot show.</p>"


def _images(result: ResultFile) -> Iterator[str]:
    middle = result.volume.shape[1] // 2
    yield f"<h2>Images of slice {middle}</h2>"
    for name, unit, plane in zip(
        result.names, result.units, result.volume.read(slice(middle, middle + 1))[:, 0], strict=True
    ):
        yield _picture(name, plots.plot_image, plane, result.pixel_size, title=name, unit=unit)


def _settings(results: list[ResultFile]) -> Iterator[str]:
    items = {
        key: value for result in results for key, value in result.metadata.items() if not re.search("@|/findings$", key)
    }
    rows = (f"<tr><td>{html.escape(key)}<td>{html.escape(str(value)[:300])}" for key, value in items.items())
    yield f"<h2>Settings and metadata</h2><table>{''.join(rows)}</table>"
