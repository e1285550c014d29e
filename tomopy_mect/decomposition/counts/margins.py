"""The air beside the object: what it says of the beam, and scaling each view by it."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from ..._checks import Floats
from ..._findings import Finding
from ...physics.basis import unit_suffix
from ...physics.bins import BinSpectra
from .band import Band
from .recording import Recording
from .sample import Sample

# The margin that is tested: this share of the width, within these numbers of columns.
_WIDTH = 1 / 20
_NARROWEST, _WIDEST = 4, 32
# The views are tested in this many stretches, so that a decay shows at its worst.
_STRETCHES = 3
_SIGMAS = 6
# An offset of −ln transmission matters from this size on, and from this share of the thickest ray's.
_LEAST_OFFSET = 0.002
_LEAST_SHARE = 0.003
# A margin is level if its two halves differ by less than this share of its offset.
_LEVEL = 0.25
# Level margins that attenuate as matter does are taken for the object beyond this, or beyond half of its own depth.
_THICKEST_SHEET = 0.25


def with_drift(recording: Recording, tiles: Iterable[tuple[slice, slice]]) -> Recording:
    """`recording` with each view's air scaled to its margins. `tiles` are views and rows, band by band."""
    if recording.margins is None:
        return recording
    left, right = recording.margins
    width = recording.proj.shape[3]
    columns = np.r_[:left, width - right : width]
    totals = np.zeros((2, recording.readout.bins, recording.proj.shape[1]))
    band = None
    for views, rows in tiles:
        band = band if band and band.rows == rows else Band(recording, rows)
        pixels = (width * np.arange(band.shape[0])[:, None] + columns).ravel()
        stored = recording.proj.read(views, rows)[..., columns]
        signals, _ = band.signals(stored.reshape(*stored.shape[:2], -1), views, pixels)
        air = band.air(views, pixels)
        both = np.where(np.isfinite(signals) & (air > 0) & np.isfinite(air), np.broadcast_arrays(signals, air), 0.0)
        by_row = both.astype(np.float64, order="C").reshape(*both.shape[:3], -1, len(columns)).sum(axis=-1)
        # Row after row, so that the sum does not depend on where the bands are cut.
        totals[..., views] = np.concatenate([totals[..., views, None], by_row], axis=-1).cumsum(axis=-1)[..., -1]
    with np.errstate(all="ignore"):
        return dataclasses.replace(recording, drift=totals[0] / totals[1])


def measure_air(spectra: BinSpectra, sample: Sample) -> Floats | None:
    """Each bin's −ln transmission in margins that are air and do not read 0, in the stretch where it is worst."""
    bins, views, _, columns = sample.depth.shape
    width = min(max(int(_WIDTH * columns), _NARROWEST), _WIDEST) // 2 * 2
    if columns < 4 * width:
        return None
    # (side, M, stretch, column from the edge), in transmission: the mean of a logarithm would be biased.
    edges = np.r_[:width, columns - 1 : columns - 1 - width : -1]
    starts = np.unique(np.arange(_STRETCHES) * views // _STRETCHES)
    signals, air = sample.signals[..., edges], sample.air[..., edges]
    both = np.where(np.isfinite(signals) & (air > 0), [signals, air], 0.0).sum(axis=3)
    seen, expected = np.moveaxis(np.add.reduceat(both, starts, axis=2).reshape(2, bins, -1, 2, width), 3, 1)
    with np.errstate(all="ignore"):
        halves = np.log(_halves(expected) / _halves(seen))
        thickest = np.fmax.reduce(sample.depth.reshape(bins, -1), axis=1)[:, None]
        harmless = np.maximum(_LEAST_OFFSET, _LEAST_SHARE * thickest)
        if not (np.abs(halves).min(axis=-1) > harmless).any():
            return None
        offset = halves.mean(axis=-1)
        # From neighbouring columns, so that the flat's own noise counts, and never below what the counts allow.
        steps = np.diff(seen / expected, axis=-1) * np.exp(offset)[..., None]
        scatter = np.nan_to_num(steps**2).mean(axis=(2, 3), keepdims=True)[..., 0] / 2 / width
        noise = np.sqrt(np.maximum(scatter, 1 / (spectra.counts_per_signal[:, None] * seen.sum(axis=-1))))
    # (side, stretch)
    wrong = (np.abs(halves).min(axis=-1) > np.maximum(_SIGMAS * noise, harmless)).any(axis=1)
    if not wrong.any():
        return None
    size = np.abs(offset).max(axis=1, keepdims=True)
    # A bin that is dark in a margin has an infinite offset, and is neither.
    with np.errstate(invalid="ignore"):
        level = (np.abs(np.diff(halves)[..., 0]) < _LEVEL * size + 4 * noise).all(axis=1)
        alike = (np.abs(offset[0] - offset[1]) < _LEVEL * size.min(axis=0) + 4 * noise.max(axis=0)).all(axis=0)
    air_like = wrong & level & (offset <= offset.min(axis=0) + _LEVEL * size + 4 * noise).all(axis=1)
    for side, stretch in sorted(np.argwhere(air_like).tolist(), key=lambda at: -size[at[0], 0, at[1]]):
        own = offset[side, :, stretch]
        if not _attenuates_as_matter(spectra, own):
            return own
        if alike[stretch] and own.max() < _THICKEST_SHEET and (own < thickest[:, 0] / 2).all():
            return own
    return None


def _halves(margin: Floats) -> Floats:
    return margin.reshape(*margin.shape[:-1], 2, -1).sum(axis=-1)


def _attenuates_as_matter(spectra: BinSpectra, depth: Floats) -> bool:
    """Whether `depth` may be an object's. It is none if it is negative, or clearly more even than light matter's."""
    light = np.abs(spectra.slopes[:, spectra.lightest])
    soft, hard = light.argmax(), light.argmin()
    # Scatter and hardening even out a thick object's, too.
    spread = np.sqrt(light[soft] / light[hard]) if depth.max() < 1 else 1
    return bool(depth.min() > 0 and (spread < 1.1 or depth[soft] > depth[hard] * spread))


def tell_of_air(recording: Recording, sample: Sample, offset: Floats) -> Finding:
    spectra, basis = recording.spectra, recording.basis
    added = spectra.misread(offset)
    worst = int(np.argmax(np.abs(added * spectra.slopes).max(axis=0)))
    unit = unit_suffix(basis, worst)
    reading = np.exp(-offset[np.abs(offset).argmax()])
    error, thickest = np.abs(offset).max(), np.nanmax(sample.depth - offset[:, None, None, None])
    size = (
        f"The air beside the object reads {reading:.3f} and not 1, which adds {added[worst]:.2g}{unit} of "
        f"{basis.names[worst]} to every ray"
    )
    size += f": {error / thickest:.0%} of the thickest ray's attenuation." if error < thickest else "."
    if recording.margins is not None:
        return Finding("air", size, "The object reaches into the margins.", "Give air_margin fewer columns.")
    cause = f"The beam was {'weaker' if reading < 1 else 'stronger'} than "
    cause += "the system says." if recording.source == "system" else "in the flat."
    return Finding("air", size, cause, "Pass air_margin=COLUMNS (--air-margin), or each view's exposure.")


def check_drift(recording: Recording, sample: Sample) -> Iterator[Finding]:
    """Margins that the user calls air, and that look like an object."""
    if recording.margins is None or recording.drift is None:
        return
    with np.errstate(all="ignore"):
        depth = -np.log(np.median(recording.drift[:, sample.views], axis=1))
    if depth.max() > _THICKEST_SHEET and _attenuates_as_matter(recording.spectra, depth):
        yield Finding(
            "air",
            f"The margins pass only {np.exp(-depth.max()):.0%} of the beam, and every ray loses that attenuation.",
            "Is the object wider than the detector?",
            "Then leave out air_margin, or give it as (left, right) with 0 for a side that has no air.",
        )
