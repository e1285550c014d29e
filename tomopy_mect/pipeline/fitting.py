"""`fit_system`: a system from a scan of known matter."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats, as_finite, as_positive
from .._findings import Finding, warn
from .._sampling import spread
from ..calibration.known_matter.fitting import Measured, fit_known_matter
from ..calibration.known_matter.matter import Lines, Rod, Slabs, find_rod
from ..calibration.known_matter.quality import FittedSystem
from ..decomposition.counts.band import Band
from ..decomposition.counts.recording import Recording
from ..decomposition.solvers.normalized import NormalizedSystem
from ..io import Scan
from ..io.files import PathLike, Paths
from ..io.tables.columns import read_thicknesses
from ..physics import ForwardModel, System
from ..physics.materials import Material, density_of, material_name
from ..reconstruction import FanBeam
from ..reconstruction.angles import as_theta, within_a_turn
from ..reconstruction.backprojection import as_center
from ..reconstruction.geometry import ConeBeam, Geometry, in_plane, plane_row, rows_around, slant, stated_geometry
from . import chunks
from .decomposing import OpenedScan, open_for_decomposing

# So many views are read. In each, a share of the rows is averaged: at least and at most so many, if there are.
_VIEWS, _OF_THE_HEIGHT, _ROWS = 120, 0.1, (8, 32)


def fit_system(
    scan: Scan | Paths,
    system: System | PathLike,
    material: Material | Sequence[Material] | None = None,
    geometry: Geometry | None = None,
    *,
    core: Material | None = None,
    thicknesses: ArrayLike | PathLike | None = None,
    center: float | str | None = None,
    reverse: bool = False,
    **options: Any,
) -> FittedSystem:
    """Learn the spectra from a scan of a round rod of known material, or of slabs.

    It fits the filtration, the voltage, the thresholds, the blur, the charge sharing, a scintillator's thickness and a
    bow-tie or heel, and finds the rod's place and size. It warns if the model or the material does not fit.

    Parameters
    ----------
    scan : Scan, path, or a list with one path for each bin
        With its flat. The rod stands along the axis, through the middle rows, with air beside it.
    system : System or path
        Roughly what the instrument is, in the basis that you want. Of bare weights, only the filtration and a smooth
        change of shape can be fitted.
    material : material, or for slabs several
        A density goes behind it, as in "PMMA@1.18". The result is as good as that density.
    geometry : FanBeam, ConeBeam or float, optional
        A number is the pixel size in cm of a parallel beam. By default it is what the scan states. Slabs need it only
        in a fan, where they are thicker by 1 / cos γ.
    core : material, optional
        A round core anywhere in the rod, or the liquid in a bottle.
    thicknesses : (materials, slabs) array_like or path, optional
        In cm: the scan has a frame for each flat slab, and no rod. A file is a table, as `calibrate` reads it.
    center : float, optional
        Roughly the column of the axis. The fit finds it, unless the detector sees only one side of the rod.
    reverse : bool
        The stage turned the other way.
    **options
        Those of `decompose_file` for the detector and the file.

    Returns
    -------
    System
        Print its `fit` for the residual, and for how well each basis is determined.

    Examples
    --------
    >>> tube = mect.Spectrum(np.arange(15.5, 80), 1e3 * np.arange(64.5, 0, -1)).filtered("Al", 0.1)
    >>> true, rough = (mect.System.binned(tube, [15, keV, 80], ["water", "Al"], resolution=5) for keV in (42, 40))
    >>> theta = np.radians(np.arange(0, 180, 10))
    >>> proj = mect.simulate(mect.Phantom(mect.Disc("water", 5)), true, theta, 0.1, 64, noise=False)
    >>> scan = mect.Scan(proj, true.air[:, None, None] * np.ones(64), theta=theta)
    >>> fitted = mect.fit_system(scan, rough, "water", 0.1)
    >>> mect.decompose(true.forward([3, 1]), fitted).round(1).tolist()
    [3.0, 1.0]
    """
    opened = open_for_decomposing(scan, system, options)
    rough = _as_rough(opened.system)
    recording = opened.mended(opened.cut(chunks.DEFAULT_MEMORY, 1)[0])
    if recording.flats is None:
        raise ValueError("a fit needs the scan's flat field, since the rough system's air signals are not known")
    _, views, height, columns = recording.proj.shape
    if not -1 < plane_row(geometry, height) < height:
        raise ValueError("a fit needs the rows around center_row, and the detector does not reach it")
    rows = rows_around(geometry, height, int(np.clip(_OF_THE_HEIGHT * height, *_ROWS)))
    geometry = stated_geometry(opened.scan.stated, columns) if geometry is None else in_plane(geometry)
    assert not isinstance(geometry, ConeBeam)
    center = getattr(geometry, "center", None) if center in (None, "auto") else center
    axis = as_center(center, columns)
    if isinstance(geometry, FanBeam):
        geometry = dataclasses.replace(geometry, center=axis)

    findings = list(opened.findings)
    matter: Rod | Slabs
    if thicknesses is None:
        chosen = spread(views, _VIEWS, evenly=False)
        measured = _measure(recording, chosen, rows)
        materials = _rod_materials(material, core)
        matter, turned = find_rod(measured.depth, _senses(opened, geometry, axis, reverse, chosen), materials)
        if turned:
            size = "The rod's edges fit only the other sense of turning, which the fit has taken."
            findings.append(
                Finding(
                    "turning",
                    size,
                    "The stage turned the other way.",
                    "Negate theta, or change --reverse, to reconstruct.",
                )
            )
    else:
        if core is not None:
            raise ValueError("slabs have no core: list their materials in order")
        matter = _slabs(material, thicknesses, geometry, (views, columns), opened.reading.get("decimal"))
        measured = _measure(recording, np.arange(views), rows)
    fitted, found = fit_known_matter(rough, measured, matter)
    warn(findings + found)
    return fitted


def _as_rough(system: ForwardModel) -> System:
    if not isinstance(system, System):
        raise ValueError("expected a rough system to fit, got a calibration, whose spectra are no true ones")
    NormalizedSystem.of(system)  # It refuses bins that cannot tell the bases apart.
    return system


def _names(material: Material | Sequence[Material] | None) -> list[str]:
    listed: Any = material if isinstance(material, list | tuple) else [] if material is None else [material]
    names = [material_name(own) for own in listed]
    for name in names:
        density_of(name)
    return names


def _rod_materials(material: Material | Sequence[Material] | None, core: Material | None) -> list[str]:
    if len(_names(material)) != 1:
        raise ValueError("expected the rod's one material, and any second one as its core; or the slabs' thicknesses")
    return _names(material) + _names(core)[:1]


def _senses(
    opened: OpenedScan, geometry: FanBeam | float | None, axis: float, reverse: bool, chosen: Any
) -> list[Lines]:
    """The rays as stated, and in a fan also for a stage that turned the other way."""
    _, views, _, columns = opened.scan.proj.shape
    if geometry is None:
        raise ValueError("the rod's size needs the geometry: pass the pixel size, and a fan's distances")
    if opened.scan.theta is None or not np.ptp(opened.scan.theta):
        raise ValueError("the rod's place needs the scan's angles: pass theta, or the thicknesses of slabs")
    theta = as_theta(within_a_turn(opened.scan.theta), views)[chosen] * (-1 if reverse else 1)
    if isinstance(geometry, FanBeam):
        return [Lines.of(own, geometry, axis, columns) for own in (theta, -theta)]
    return [Lines.of(theta, as_positive(geometry, "geometry"), axis, columns)]


def _slabs(
    material: Any, thicknesses: Any, geometry: FanBeam | float | None, shape: tuple[int, int], decimal: str | None
) -> Slabs:
    names = _names(material)
    if isinstance(thicknesses, str | os.PathLike):
        labels, thicknesses = read_thicknesses(thicknesses, names or None, decimal)
        names = _names(list(labels))
    cm = np.atleast_2d(as_finite(thicknesses, "thicknesses", nonnegative=True))
    if cm.shape != (len(names), shape[0]):
        raise ValueError(
            f"expected thicknesses of shape {(len(names), shape[0])}, for {len(names)} materials and the scan's "
            f"{shape[0]} frames, got {cm.shape}"
        )
    return Slabs(
        names, cm[..., None] * (slant(geometry, shape[1:]) if isinstance(geometry, FanBeam) else np.ones(shape[1]))
    )


def _measure(recording: Recording, views: Any, rows: slice) -> Measured:
    if recording.shifts is not None:
        raise ValueError("a fit cannot undo shifts between the bins: scan the rod without moving it")
    count, columns = rows.stop - rows.start, recording.proj.shape[3]
    band = Band(recording, rows)
    sums = []
    for view in views:
        own = slice(view, view + 1)
        signals, air = np.broadcast_arrays(
            band.signals(band.read(own), own, slice(None))[0], band.air(own, slice(None))
        )
        good = np.isfinite(signals) & (air > 0) & np.isfinite(air)
        sums.append(
            [
                np.where(good, part, 0).reshape(len(part), count, columns).sum(axis=1, dtype=float)
                for part in (signals, air)
            ]
        )
    signals, air = np.transpose(sums, (1, 2, 0, 3))
    return Measured(np.where(air > 0, signals, np.nan), np.where(air > 0, air, np.nan), _flat(recording), rows)


def _flat(recording: Recording) -> Floats:
    """`(M, y, x)`, and NaN at bad pixels."""
    band, first = Band(recording), slice(0, 1)
    signals = band.signals(band.read(first), first, slice(None))[0]
    air = band.air(first, slice(None))
    return np.where(np.isfinite(signals) & (air > 0), air, np.nan).astype(np.float64).reshape(len(air), *band.shape)
