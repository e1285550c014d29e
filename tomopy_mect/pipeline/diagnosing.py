"""`diagnose`: every test of a scan, in bounded memory."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._checks import as_positive
from .._findings import Finding
from .._sampling import spread
from ..decomposition.counts.band import Band
from ..decomposition.counts.inspection import inspect_stored
from ..decomposition.counts.recording import Recording
from ..decomposition.counts.shifts import with_halo
from ..decomposition.decomposer import Decomposer
from ..decomposition.status import Status, Tally
from ..diagnosis.sinograms import diagnose_row
from ..io import Scan
from ..io.files import PathLike, Paths
from ..physics import ForwardModel
from ..reconstruction import FanBeam, find_center
from ..reconstruction.angles import as_theta, within_a_turn
from ..reconstruction.backprojection import as_center
from ..reconstruction.geometry import ConeBeam, Geometry, in_plane, rows_around, stated_geometry
from ..reconstruction.inspection import check_cone_angle
from . import chunks
from .decomposing import OpenedScan, open_for_decomposing

# The data is tested in so many views, and so many rows are solved in all views.
_VIEWS = 48
_ROWS = 3


def diagnose(
    scan: Scan | Paths,
    system: ForwardModel | PathLike,
    geometry: Geometry | None = None,
    *,
    center: float | str | None = None,
    reverse: bool = False,
    memory: float | str = chunks.DEFAULT_MEMORY,
    **options: Any,
) -> list[Finding]:
    """Hold a scan against its system and its geometry: its air, its bins' shares, its views and its opposite rays.

    Parameters
    ----------
    scan : Scan, path, or a list with one path for each bin
    system : System, Calibration or path
    geometry : FanBeam, ConeBeam or float, optional
        A number is the pixel size in cm of a parallel beam. By default it is what the scan states. Without
        any, the centre, the sense of turning and the views' totals are not tested.
    center : float or "auto", optional
        The column of the axis; the fan's own, or else the middle, by default.
    reverse : bool
        The stage turned the other way.
    memory : float or str
        As for `decompose_file`. It reads a sample, and all of the scan only with `air_margin`.
    **options
        Those of `decompose_file`. Pass the remedy of a finding to see that it is gone.

    Returns
    -------
    list of Finding
        Each with its `size`, its likely `cause` and its `remedy`. A sound scan has none.

    Examples
    --------
    >>> system = mect.System([40, 80], np.diag([1e6, 1e6]), ["water", "Al"])
    >>> proj = mect.simulate(mect.Phantom(mect.Disc("water", 4)), system, np.radians(np.arange(180)), 0.1, 64, seed=0)
    >>> [finding.name for finding in mect.diagnose(mect.Scan(0.97 * proj), system)]
    ['air']
    >>> mect.diagnose(mect.Scan(0.97 * proj), system, air_margin=8)
    []
    """
    opened = open_for_decomposing(scan, system, options)
    recording = opened.mended(opened.cut(memory, 1)[0])
    found = opened.findings + inspect_stored(recording, views=_VIEWS, thorough=True)

    _, views, height, columns = recording.proj.shape
    decomposer = Decomposer.of(opened.system, dataclasses.replace(opened.method, fill=True))
    inner = spread(height, _ROWS + 2)[1:-1] if height > _ROWS + 1 else spread(height, _ROWS)
    # Opposite rays match only in the plane of the source.
    if isinstance(geometry, ConeBeam):
        inner[len(inner) // 2] = rows_around(geometry, height, 1).start
    elif isinstance(geometry, FanBeam):
        found += check_cone_angle(geometry, height, columns)
    solved = [_solve_row(opened, recording, decomposer, int(row), memory) for row in inner]
    sino, _ = solved[len(solved) // 2]
    tally = sum((tally for _, tally in solved), Tally())
    where = f"In {len(inner)} of {height} rows"
    found += [dataclasses.replace(f, size=f"{where}: {f.size}") for f in decomposer.findings(tally)]

    theta = opened.scan.theta
    if theta is not None and np.ptp(theta):
        theta = as_theta(within_a_turn(-theta if reverse else theta), views)
    else:
        theta = None
    beam: Any = stated_geometry(opened.scan.stated, columns) if geometry is None else in_plane(geometry)
    fan = beam if isinstance(beam, FanBeam) else None
    if center == "auto" and theta is not None:
        center = find_center(sino, theta, fan)
    axis = as_center(getattr(fan, "center", None) if center in (None, "auto") else center, columns)
    if beam is not None:
        beam = as_positive(beam, "geometry") if fan is None else dataclasses.replace(fan, center=axis)
    told = {finding.name for finding in found}
    # Air that does not read 1 shows in the sinogram's edges and totals too.
    told |= {"totals"} if "air" in told else set()
    return found + [finding for finding in diagnose_row(sino, theta, beam, axis) if finding.name not in told]


def _solve_row(
    opened: OpenedScan, recording: Recording, decomposer: Decomposer, row: int, memory: float | str
) -> tuple[Any, Tally]:
    """`(N, theta, 1, x)`, with its gaps filled, and the tally of its rays as the user's options leave them."""
    _, views, _, columns = recording.proj.shape
    band = Band(recording, with_halo(recording, row, row + 1))
    per_view = opened.bytes_per_ray() * columns * max(band.shape[0], opened.scan.proj.grain[1])
    step = max(1, int(chunks.piece(memory) // per_view))
    sino = np.empty((len(recording.basis), views, 1, columns), np.float32)
    tally = Tally()
    for start in range(0, views, step):
        data = band.read(slice(start, start + step))
        whole, counted = decomposer.run(band, data, start, 1, details=True)
        parts: Any = (*whole.sino, whole.status, whole.deviance)
        *values, status, deviance = (part.reshape(-1, *band.shape)[:, row - band.rows.start] for part in parts)
        sino[:, start : start + step, 0] = values
        # Rays that the user has masked are no news.
        own = status.ravel() & np.uint16(Status.MASKED) == 0
        status = status if opened.method.fill else status & ~np.uint16(Status.FILLED)
        tally += Tally.of(status.ravel()[own], deviance.ravel()[own], recording.spectra.freedom, counted.typical)
    return sino, tally
