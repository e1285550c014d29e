"""Bins and fields from several sources as one scan, with what each states held against the others."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._checks import brief
from ..._findings import warn
from ...decomposition.scan import LENGTHS, PER_BIN, SAME_ENERGY
from ...reconstruction.angles import SAME_ANGLE, is_full_turn
from ...reconstruction.geometry import view_taps
from ..volumes import Bins, Picked, Resampled, Summed, Volume
from .contents import StoredScan

_SAME_THRESHOLD_KEV = 0.05
_SAME_LENGTH = 0.01


def _dealt(volume: Volume, count: int, what: str) -> list[Volume]:
    if count < 1 or volume.shape[1] % count:
        raise ValueError(f"{volume.shape[1]} {what} do not divide among {count} interleaved spectra")
    return [Picked(volume, slice(first, None, count)) for first in range(count)]


def deinterleave(part: StoredScan, count: int) -> list[StoredScan]:
    """The one threshold and energy that a file states cannot be those of all its spectra."""
    projections = _dealt(part.proj, count, "projections")
    flats = [None] * count if part.flat is None else _dealt(part.flat, count, "flat frames")
    single: dict[str, Any] = {"thresholds": None, "cumulative": False} if part.proj.shape[0] == 1 < count else {}
    return [
        dataclasses.replace(
            part,
            proj=proj,
            flat=flat,
            theta=None if part.theta is None else part.theta[i::count],
            flat_at=None if part.flat_at is None else part.flat_at[i::count] / count,
            energy=None,
            **single,
            **part.per_frame(slice(i, None, count), slice(i, None, count)),
        )
        for i, (proj, flat) in enumerate(zip(projections, flats, strict=True))
    ]


def aligned(parts: list[StoredScan]) -> list[StoredScan]:
    """All on the first one's angles, as far as every bin reaches."""
    angles = [part.theta for part in parts if part.theta is not None]
    if len(angles) < len(parts):
        raise ValueError("angles cannot be aligned without any: pass theta")
    theta = angles[0]
    if all(own.shape == theta.shape and np.abs(own - theta).max() <= SAME_ANGLE for own in angles):
        return parts
    if not all(map(is_full_turn, angles)):
        theta = theta[(theta >= max(map(min, angles)) - SAME_ANGLE) & (theta <= min(map(max, angles)) + SAME_ANGLE)]
    if not theta.size:
        raise ValueError("the bins have no range of angles in common")
    moved = []
    for part, own in zip(parts, angles, strict=True):
        taps, weights, _ = view_taps(own, theta)
        tables = {name: getattr(part, name) for name, along in PER_BIN.items() if along == "proj"}
        mixed = {name: (table[:, taps] * weights).sum(axis=1) for name, table in tables.items() if table is not None}
        proj = Resampled(part.proj, taps, weights, part.saturation)
        moved.append(dataclasses.replace(part, theta=theta, proj=proj, **mixed))
    return moved


def join(parts: list[StoredScan]) -> StoredScan:
    first = parts[0]
    if len(parts) == 1:
        return first
    joined: dict[str, Any] = {"proj": Bins([part.proj for part in parts], "projections")}
    for name in ("flat", "dark", "thresholds", "theta"):
        lacking = [i for i, part in enumerate(parts) if getattr(part, name) is None]
        if 0 < len(lacking) < len(parts) and not (name == "theta" and first.theta is not None):
            raise ValueError(f"bin {lacking[0]} has no {name}, but other bins have")
        if not lacking and name in ("flat", "dark"):
            joined[name] = Bins([getattr(part, name) for part in parts], f"{name} fields")
    for i, part in enumerate(parts):
        gap = 0 if part.theta is None or first.theta is None else np.abs(part.theta - first.theta).max()
        if gap > SAME_ANGLE:
            raise ValueError(
                f"the angles of bin {i} differ from those of bin 0 by up to {np.degrees(gap):.3g}°: "
                "pass align_angles to interpolate them"
            )
    joined |= {name: _concatenated(parts, name) for name in PER_BIN} | {name: _common(parts, name) for name in LENGTHS}
    if any(part.mask is not None for part in parts):
        blank = [np.zeros((part.proj.shape[0], *part.proj.shape[2:]), bool) for part in parts]
        joined["mask"] = np.concatenate([b if p.mask is None else p.mask for p, b in zip(parts, blank, strict=True)])
    # One list of times serves all bins, so they must agree to within a view.
    times = [part.flat_at for part in parts]
    if any(own is None for own in times) or np.ptp(np.array(times), axis=0).max() > 1:
        joined["flat_at"] = None
    whole = dataclasses.replace(first, **joined)
    # One threshold in each of several beams is no ladder of thresholds.
    one_each = whole.ladders is not None and whole.ladders[-1] == len(whole.ladders) - 1
    return dataclasses.replace(whole, cumulative=False) if one_each else whole


def join_unaligned(parts: list[StoredScan]) -> StoredScan:
    """As `join`, and where the bins' angles differ, they are in `own_theta`."""
    angles = [part.theta for part in parts for _ in range(part.proj.shape[0]) if part.theta is not None]
    if any(part.theta is None or part.theta.shape != angles[0].shape for part in parts):
        return join(parts)
    whole = join([dataclasses.replace(part, theta=angles[0]) for part in parts])
    return (
        dataclasses.replace(whole, own_theta=np.array(angles)) if np.ptp(angles, axis=0).max() > SAME_ANGLE else whole
    )


def _concatenated(parts: list[StoredScan], name: str) -> Any:
    """What only some bins state is dropped, but for a saturation, and a flat's exposure where its scan has one."""
    own = [getattr(part, name) for part in parts]
    if all(values is None for values in own):
        return None
    for i, part in ((i, part) for i, part in enumerate(parts) if own[i] is None):
        if name == "saturation":
            own[i] = np.full(part.proj.shape[0], np.finfo(np.float32).max)
        elif part.flat and (scans := getattr(part, name.removeprefix("flat_"))) is not None:
            own[i] = np.median(scans, axis=1, keepdims=True).repeat(part.flat.shape[1], axis=1)
        else:
            if PER_BIN[name] == "proj" and any(_varies(other, name) for other in parts):
                warn([f"Bin {i} states no {name}, so the others' is not applied, although it varies: pass exposure."])
            return None
    return np.concatenate(own)


def _varies(part: StoredScan, name: str) -> bool:
    tables = [table for table in (getattr(part, name), getattr(part, f"flat_{name}")) if table is not None]
    return bool(tables and np.ptp(np.hstack(tables), axis=1).any())


def _common(parts: list[StoredScan], name: str) -> float | None:
    known = [cm for part in parts if (cm := getattr(part, name)) is not None]
    if known and np.ptp(known) > _SAME_LENGTH * known[0]:
        warn([f"The bins state different {name}: {brief(known)} cm. If so, their rays do not match: resample them."])
        return None
    return known[0] if known else None


def with_field(scan: StoredScan, name: str, other: StoredScan, *, stacked: bool, interleaved: int | None) -> StoredScan:
    """With the projections of `other` as its "flat" or "dark". `stacked`: one frame for each bin may be meant."""
    bins = scan.proj.shape[0]
    channels, frames = other.proj.shape[:2]
    if interleaved and channels * interleaved == bins:
        other = join(deinterleave(other, interleaved))
    elif channels == 1 < bins and name == "dark" and frames != bins:
        return dataclasses.replace(scan, dark=Picked(other.proj, channels=[0] * bins))
    elif channels == 1 < bins and stacked and frames == bins:
        other = join(deinterleave(other, bins))
    if name == "dark":
        return dataclasses.replace(scan, dark=other.proj)
    stated: dict[str, Any] = {"flat_at": None, "flat_exposure": other.exposure, "flat_monitor": other.monitor}
    whole = dataclasses.replace(scan, flat=other.proj, **stated)
    for what, limits in (("thresholds", (0, _SAME_THRESHOLD_KEV)), ("energy", (SAME_ENERGY, 0))):
        own, theirs = getattr(scan, what), getattr(other, what)
        if own is not None and theirs is not None and not np.allclose(theirs, own, *limits):
            raise ValueError(
                f"the flat was taken at {what} {brief(theirs)} keV, and the scan at {brief(own)} keV: "
                "pass the flat of each bin, in the bins' order"
            )
    return (
        whole
        if other.mask is None
        else dataclasses.replace(whole, mask=other.mask | (False if scan.mask is None else scan.mask))
    )


def summed(scan: StoredScan, channels: Sequence[tuple[int, int]]) -> StoredScan:
    if scan.cumulative:
        raise ValueError("the channels are cumulative thresholds, which must not be summed")
    parts: dict[str, Any] = {name: Summed(volume, channels, scan.saturation) for name, volume in scan.volumes.items()}
    for name, table in scan.per_frame().items():
        parts[name] = None if table is None else np.array([table[a:b].mean(axis=0) for a, b in channels])
    mask = None if scan.mask is None else np.array([scan.mask[a:b].any(axis=0) for a, b in channels])
    return dataclasses.replace(scan, thresholds=None, energy=None, saturation=None, mask=mask, **parts)
