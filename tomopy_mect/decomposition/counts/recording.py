"""A scan with all that it takes to turn any part of it into counts, checked against its shape."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import Bools, Floats, Indices, as_finite, as_real, brief
from ...physics import Basis, ForwardModel
from ...physics.bins import BinSpectra
from ...physics.model import Pixels
from . import layout
from .acquisition import Acquisition
from .layout import Frames
from .readout import Readout


class Flats(NamedTuple):
    """The flat's frames, in G groups that were each taken at one time."""

    frames: Frames
    groups: list[Indices]
    at: Floats  # (G,), rising, in views
    exposure: Floats  # (channels, G)


@dataclass(frozen=True, eq=False)
class Recording:
    """Its frames may still be on disk. A field has 1 along any axis that it does not depend on."""

    proj: Frames
    rays: tuple[int, ...]
    """The shape in which the user has the rays."""
    basis: Basis
    spectra: BinSpectra
    pixels: Pixels
    readout: Readout
    source: str
    """Of the air signals: "flat", "air_counts" or "system"."""
    flats: Flats | None
    """The flat, or else the air counts, if either was given."""
    dark: Frames | None
    mask: Bools | None
    exposure: Floats
    """`(channels, views)`."""
    system_exposure: Floats
    """`(channels, 1)`: that for which the system states its air."""
    margins: tuple[int, int] | None
    drift: Floats | None = None
    """`(M, views)`: the air that the margins or a monitor show, over that of the flat."""
    shifts: Floats | None = None
    """`(M, 2)`, in rows and columns."""

    @property
    def steady(self) -> bool:
        """Whether every view has the same air."""
        return self.drift is None and self.exposure.shape[1] == 1 and (self.flats is None or len(self.flats.at) == 1)


def record_array(proj: Any, given: Acquisition, system: ForwardModel) -> Recording:
    """Of an array in any shape. A Dask array stays lazy."""
    readout = Readout.of(system.spectra, given)
    array = proj if hasattr(proj, "__dask_graph__") else as_real(proj, "proj")
    axis = layout.find_bin_axis(array.shape, given.bin_axis, readout)
    data = np.moveaxis(array, axis, 0)
    rays = data.shape[1:]
    if not layout.fits(system.air.shape[1:], rays):
        raise ValueError(f"the system is for pixels {system.air.shape[1:]}, but proj has rays {rays}")
    fields = {
        name: layout.as_field(field, name, data.shape, axis)
        for name in ("flat", "dark", "air_counts")
        if (field := getattr(given, name)) is not None
    }
    # The last axes are pixels as far as any field reaches, and the last two if one is left for the views.
    pixel_axes = max(system.air.ndim - 1, min(len(rays) - 1, 2), *(field.ndim - 2 for field in fields.values()))
    split = len(rays) - pixel_axes
    data = data.reshape(len(data), math.prod(rays[:split]), *layout.as_detector(rays[split:]))
    frames = {
        name: layout.held(f.reshape(*f.shape[:2], *layout.as_detector(f.shape[2:]))) for name, f in fields.items()
    }
    masks = [given.mask, given.implied.mask, np.ma.getmaskarray(proj) if np.ma.is_masked(proj) else None]
    arranged = [layout.as_mask(mask, array.shape, axis, pixel_axes) for mask in masks if mask is not None]
    return _record(layout.held(data), rays, given, system, readout, dict(frames), arranged)


def record_frames(proj: Frames, given: Acquisition, system: ForwardModel) -> Recording:
    """Of a scan on disk, whose flat and dark are there too."""
    readout = Readout.of(system.spectra, given)
    channels, _, *detector = proj.shape
    if not readout.accepts(channels):
        raise ValueError(
            f"the scan has {channels} bins, with shape {proj.shape} as (bin, theta, y, x), "
            f"but the system has {readout.bins}"
        )
    if not layout.fits(system.air.shape[1:], tuple(detector)):
        raise ValueError(f"the system has shape {system.air.shape}, but the scan's frames have {tuple(detector)}")
    fields = {name: field for name in ("flat", "dark") if (field := getattr(given, name)) is not None}
    if given.air_counts is not None:
        counts = layout.as_field(given.air_counts, "air_counts", proj.shape, 0)
        fields["air_counts"] = layout.held(counts.reshape(*counts.shape[:2], *layout.as_detector(counts.shape[2:])))
    masks = [layout.as_mask(mask, proj.shape, 0, 2) for mask in (given.mask, given.implied.mask) if mask is not None]
    return _record(proj, proj.shape[1:], given, system, readout, fields, masks)


def _record(
    proj: Frames,
    rays: tuple[int, ...],
    given: Acquisition,
    system: ForwardModel,
    readout: Readout,
    fields: dict[str, Frames],
    masks: list[Bools],
) -> Recording:
    channels, views, _, columns = proj.shape
    exposure = layout.as_table(given.exposure, "exposure", channels, views, "views")
    source = next((name for name in ("flat", "air_counts") if name in fields), "system")
    count = fields[source].shape[1] if source in fields else 1
    if given.flat_exposure is not None:
        flat_exposure = layout.as_table(given.flat_exposure, "flat_exposure", channels, count, "frames of the flat")
    elif exposure.shape[1] == 1:
        flat_exposure = exposure
    else:
        raise ValueError("exposure differs from view to view: pass flat_exposure too, that of the air counts")
    flats = _grouped(fields[source], given.flat_at, flat_exposure, views) if source in fields else None
    monitors = given.implied.monitors if given.air_margin is None else None
    return Recording(
        proj=proj,
        rays=rays,
        basis=system.basis,
        spectra=system.spectra,
        pixels=system.rows(),
        readout=readout,
        source=source,
        flats=flats,
        dark=fields.get("dark"),
        mask=functools.reduce(np.logical_or, masks) if masks else None,
        exposure=exposure,
        system_exposure=flat_exposure[:, :1],
        margins=None if given.air_margin is None else _as_margins(given.air_margin, columns),
        drift=None if monitors is None else _monitored(*monitors, flats, readout.bins),
    )


def _monitored(monitor: Floats, flat_monitor: Floats, flats: Flats | None, bins: int) -> Floats | None:
    """The beam of each view, over that of the flat at its time."""
    if flats is not None and flat_monitor.shape[1] > 1:
        means = np.transpose([flat_monitor[:, own].mean(axis=1) for own in flats.groups])
        flat_monitor = np.array([np.interp(np.arange(monitor.shape[1]), flats.at, row) for row in means])
    drift = (monitor / flat_monitor)[:bins]
    return None if np.allclose(drift, 1, rtol=1e-6) else drift


def _grouped(frames: Frames, flat_at: ArrayLike | str | None, exposure: Floats, views: int) -> Flats:
    count = frames.shape[1]
    at, group = np.unique(_as_times(flat_at, count, views), return_inverse=True)
    groups = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    if exposure.shape[1] > 1:
        exposure = np.transpose([exposure[:, own].mean(axis=1) for own in groups])
    return Flats(frames, groups, at, np.broadcast_to(exposure, (len(exposure), len(at))))


def _as_times(flat_at: ArrayLike | str | None, count: int, views: int) -> NDArray[Any]:
    """The view at which each frame of the flat was taken."""
    if flat_at is None:
        return np.zeros(count)
    if not isinstance(flat_at, str):
        times = as_finite(flat_at, "flat_at")
        if times.shape != (count,):
            raise ValueError(f"expected a view in flat_at for each of the flat's {count} frames, got {brief(times)}")
        return times
    if flat_at == "ends" and count % 2 == 0:
        return np.repeat([0, views - 1], count // 2)
    if flat_at == "each" and count == views:
        return np.arange(views)
    raise ValueError(
        f"expected flat_at as the view of each flat frame, 'ends' for two equal halves, or 'each' for one frame a "
        f"view. Got {flat_at!r}, with {count} frames and {views} views."
    )


def _as_margins(air_margin: Any, columns: int) -> tuple[int, int] | None:
    widths = as_real(air_margin, "air_margin").ravel()
    if widths.dtype.kind == "f" or widths.size not in (1, 2) or widths.min() < 0 or widths[[0, -1]].sum() >= columns:
        raise ValueError(
            f"expected air_margin as a number of columns at each side, or (left, right), that leaves some of the "
            f"{columns} for the object, got {brief(air_margin)}"
        )
    return (int(widths[0]), int(widths[-1])) if widths.any() else None
