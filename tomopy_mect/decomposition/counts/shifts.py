"""Bins whose images are shifted against each other: finding the shifts, and undoing them.

A bin's shift is how far its image of the object lies from the first bin's, towards higher rows and columns.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from ..._checks import Floats, as_finite, brief
from ..._findings import Finding
from ..._sampling import cubic_weights, spread
from ...physics.basis import unit_suffix
from ..status import Status, flag
from .band import Band
from .beam import Beam, Rays
from .recording import Recording
from .sample import take

# Shifts are measured in so many views, of so many rows about the middle, and up to this share of either side.
_VIEWS, _ROWS = 12, 64
_REACH = 0.45
# An axis with fewer pixels than this has no measurable shift.
_SHORTEST = 16
# The search ends after so many steps, or with one that is shorter than this in pixels.
_STEPS, _SETTLED = 5, 0.01
# In pixels, the σ that edges are smoothed with, and the blocks whose residuals count as independent.
_SMOOTHING = 1.2
_BLOCK = 8
# In pixels: a shift that is worth a closer look, one that is worth a warning, and an error beyond which it is unknown.
_SUSPECT = 0.1
_HARMFUL = 0.15
_UNKNOWN = 0.2
_SIGMAS = 5
# How the noise of a sum of products grows with the quick test's filter, and with each axis that is smoothed.
_FILTERED, _SMOOTHED = 1.5, 1.9
# The least correlation of a match at a distance. A flat's noise is the same in all views, and can pass for one.
_ALIKE = 0.3


class Shifts(NamedTuple):
    """Each is `(M, 2)`, in rows and columns, but for `steepest`."""

    values: Floats
    errors: Floats
    """Infinite where the object has no edge across that axis, and the value is 0."""
    steepest: Floats
    """`(2,)`: how much −ln transmission changes in one pixel, at an edge."""


def as_shifts(shifts: ArrayLike, recording: Recording) -> Floats | None:
    bins = recording.readout.bins
    values = as_finite(shifts, "shifts")
    if values.shape != (bins, 2) or (np.abs(values) > np.maximum(np.array(recording.proj.shape[2:]) - 1, 0)).any():
        raise ValueError(
            f"expected shifts as 'auto', or as (rows, columns) for each of the {bins} bins and within the detector's "
            f"{recording.proj.shape[2:]}, got {brief(values)}"
        )
    if recording.readout.cumulative and (values != values[recording.readout.lowest(bins)]).any():
        raise ValueError("cumulative counters are subtracted pixel by pixel, so they cannot have different shifts")
    return values if values.any() else None


def halo(shifts: Floats | None) -> int:
    """The rows beyond a band that undoing these shifts draws on."""
    return 0 if shifts is None or not shifts[:, 0].any() else int(np.abs(shifts[:, 0]).max()) + 3


def with_halo(recording: Recording, start: int, stop: int) -> slice:
    """These rows and their halo, as far as the detector reaches."""
    spare = halo(recording.shifts)
    return slice(max(start - spare, 0), min(stop + spare, recording.proj.shape[2]))


def undo(rays: Rays, shifts: Floats, detector: tuple[int, int]) -> Rays:
    """For whole frames. The object has moved and the pixels have not, so it is the transmission that is moved."""
    counts: Any = rays.counts.reshape(len(shifts), -1, *detector).astype(np.float32)
    lit = rays.beam.lit_air
    air = lit.reshape(len(lit), -1, *(detector if lit.shape[1] > 1 else (1, 1))).astype(np.float32)
    for m in np.flatnonzero(shifts.any(axis=1)):
        counts[m] = _moved_back(counts[m] / np.where(air[m] > 0, air[m], np.nan), shifts[m]) * air[m]
    counts = counts.reshape(rays.counts.shape)
    # A bad pixel's flag moves with its gap. Where the ray had none, the gap is told as a mask.
    lacking = np.asarray(np.isnan(counts).any(axis=0))
    own = np.zeros(lacking.shape, np.uint16) if rays.flags is None else rays.flags
    return rays._replace(counts=counts, flags=np.where(own != 0, own * lacking, flag(lacking, Status.MASKED)))


def as_poisson(rays: Rays, shifts: Floats) -> Rays:
    """`undo` averages some noise away. This scales each bin and its air to the counts that would have as little."""
    variances = np.square(np.array(cubic_weights(shifts % 1))).sum(axis=0).prod(axis=1)
    beam = rays.beam
    # Scaled, signals in a unit of their own might pass for counts.
    factor = np.where(beam.faint & (not rays.integers), 1, 1 / variances[:, None]).astype(np.float32)
    counts = rays.counts.reshape(len(shifts), -1, factor.shape[1]) * factor[:, None]
    scaled = Beam(beam.air * factor, beam.lit_air * factor, beam.filter_cm)
    return rays._replace(counts=counts.reshape(rays.counts.shape), beam=scaled)


def _moved_back(frames: NDArray[Any], shift: Floats) -> NDArray[Any]:
    """Cubic interpolation. Beside a NaN it takes the nearest value, so that a bad pixel stays one pixel."""
    for axis in (-2, -1):
        if not shift[axis]:
            continue
        whole, t = divmod(float(shift[axis]), 1)
        places = np.arange(frames.shape[axis]) + int(whole)
        taps = [frames.take(places + i, axis=axis, mode="clip") for i in (-1, 0, 1, 2)]
        nearest = taps[1 + round(t)]
        terms = (w * np.where(np.isfinite(tap), tap, nearest) for w, tap in zip(cubic_weights(t), taps, strict=True))
        frames = sum(terms, np.zeros_like(nearest))
    return frames


def look_shifted(depth: Floats) -> bool:
    """The quick test, along the last axis of `(M, ...)`: the start of `measure` and one step, with a cheaper filter."""
    if len(depth) < 2 or depth.shape[-1] < _SHORTEST:
        return False
    lines = depth.reshape(len(depth), -1, depth.shape[-1]).astype(np.float32)
    pairs = lines[..., 1:] + lines[..., :-1]
    edges = pairs[..., 3:] - pairs[..., :-3]
    if np.isnan(edges.sum()):
        edges = np.nan_to_num(edges)
    return _look_skewed(edges) or _look_apart(edges)


def _look_skewed(edges: Floats) -> bool:
    """Whether the edges `(M, lines, length)` of any bin overlap the first one's more on one side."""
    first, others = edges[0], edges[1:]
    skew = np.einsum("mlx,lx->ml", others[..., 2:], first[:, :-2]) - np.einsum(
        "mlx,lx->ml", others[..., :-2], first[:, 2:]
    )
    bends = np.diff(edges)
    curvature = 4 * np.einsum("mlx,lx->m", bends[1:], bends[0])
    total = np.abs(skew.sum(axis=1))
    # Among many bins, some stand out by chance.
    noise = (_SIGMAS + np.log(len(others))) / 2 * skew.std(axis=1) * np.sqrt(len(first))
    return bool(((total > _SUSPECT * curvature) & (total > noise)).any())


def _look_apart(edges: Floats) -> bool:
    """Whether they match better at a distance, over which they need not overlap at all."""
    length = scipy.fft.next_fast_len(edges.shape[-1], real=True)
    spectra = scipy.fft.rfft(edges, length)
    scores = scipy.fft.irfft((spectra[1:] * spectra[0].conj()).sum(axis=1), length)
    # That of a difference of two scores, as if each line were all noise.
    power = np.einsum("mlx,mlx->ml", edges, edges)
    noise = _FILTERED * np.sqrt(2 * power[1:] @ power[0] / edges.shape[-1])
    best, most = scores.max(axis=1), np.sqrt(power[1:].sum(axis=1) * power[0].sum())
    return bool(((best - scores[:, 0] > _SIGMAS * noise) & (best > _ALIKE * most)).any())


def still_look_shifted(recording: Recording, views: slice, rows: slice) -> bool:
    """The quick test on all that `measure` reads, at a fraction of its cost. Noise seldom passes twice."""
    depth = _depths(recording, views, rows)
    return look_shifted(depth) or look_shifted(depth.swapaxes(2, 3))


def _depths(recording: Recording, views: slice, rows: slice) -> Floats:
    """`(M, views, rows, columns)`, of some of these."""
    own = range(recording.proj.shape[2])[rows]
    start = own.start + max(0, len(own) - _ROWS) // 2
    band = Band(recording, slice(start, min(start + _ROWS, own.stop)))
    pixels = np.arange(band.shape[0] * band.shape[1]).reshape(band.shape)
    numbers = np.arange(recording.proj.shape[1])[views]
    numbers = numbers[spread(len(numbers), _VIEWS)]
    each = (take(band, recording.proj.read(slice(n, n + 1), band.rows), np.array([n]), pixels) for n in numbers)
    return np.concatenate([sample.depth.astype(np.float32) for sample in each], axis=1)


def measure(recording: Recording, views: slice, rows: slice) -> Shifts:
    """From some of these views and rows, by where the edges of each bin's image match those of the brightest."""
    depth = _depths(recording, views, rows)
    axes = [axis for axis in (0, 1) if depth.shape[2 + axis] >= _SHORTEST]
    values, errors = np.zeros((len(depth), 2)), np.full((len(depth), 2), np.inf)
    steepest = np.zeros(2)
    if not axes:
        return Shifts(values, errors, steepest)
    brightest = int(np.argmax(recording.spectra.air * np.exp(-np.nan_to_num(depth).mean(axis=(1, 2, 3)))))
    reference = _edges(depth[brightest], axes)
    steepest[axes] = np.quantile(np.abs(np.nan_to_num(reference)), 0.999, axis=(1, 2, 3))
    errors[brightest] = 0
    for m in np.flatnonzero(np.arange(len(depth)) != brightest):
        values[m, axes], errors[m, axes] = _match(_edges(depth[m], axes), reference, axes)
    errors = np.hypot(errors, errors[0])
    errors[0] = 0
    known = errors < _UNKNOWN
    return Shifts(np.where(known, values - values[0], 0.0), np.where(known, errors, np.inf), steepest)


def _edges(frames: Floats, axes: list[int]) -> Floats:
    """`(axes, views, rows, columns)`: smoothed slopes, which are NaN near the border and near a bad pixel."""
    sigma = [0.0, *(_SMOOTHING if axis in axes else 0.0 for axis in (0, 1))]
    smooth = scipy.ndimage.gaussian_filter(frames, sigma, mode="constant", cval=np.nan, truncate=2.5)
    return np.array([np.gradient(smooth, axis=1 + axis) for axis in axes])


def _match(edges: Floats, reference: Floats, axes: list[int]) -> tuple[Floats, Floats]:
    """The shift of `edges` along these axes, and its error.

    At the right shift, Σ (a ∇b − b ∇a) is zero whatever the two images' contrasts are. Products of one image
    with the other carry no bias from their noise.
    """
    shift = np.zeros(2)
    shift[axes] = _nearest_pixel(edges, reference, axes)
    slopes = np.array([np.gradient(reference, axis=2 + axis) for axis in axes])
    for _ in range(_STEPS):
        moved = _moved_back(edges, shift)
        own = np.array([np.gradient(moved, axis=2 + axis) for axis in axes])
        skew = np.nan_to_num(own * reference - slopes * moved).sum(axis=(1, 2)) / 2
        curvature = np.nan_to_num(own * slopes).sum(axis=(1, 2, 3, 4), dtype=np.float64)
        # Each axis on its own: an object that is alike in all rows then spoils nothing.
        sharp = curvature > 1e-3 * max(curvature.max(), 0)
        step = np.divide(skew.sum(axis=(1, 2)), curvature, out=np.zeros(len(axes)), where=sharp)
        shift[axes] = np.where(sharp, shift[axes] + np.clip(step, -1, 1), 0.0)
        if np.abs(step).max() < _SETTLED:
            break
    for axis in (1, 2):
        skew = np.add.reduceat(skew, np.arange(0, skew.shape[axis], _BLOCK), axis=axis)
    error = np.hypot(np.linalg.norm(skew, axis=(1, 2)) / np.where(sharp, curvature, 1), step)
    # Where the images have nothing in common, the best match is that of their noise.
    products = np.nan_to_num(moved * reference)
    noise = np.linalg.norm(products) * _SMOOTHED ** len(axes)
    common = products.sum() > _SIGMAS * noise or _correlation(moved, reference) > 0.9
    return shift[axes], np.where(sharp & common, error, np.inf)


def _correlation(a: Floats, b: Floats) -> float:
    return float(np.nansum(a * b) / np.sqrt(np.nansum(a * a) * np.nansum(b * b) + 1e-30))


def _nearest_pixel(edges: Floats, reference: Floats, axes: list[int]) -> list[int]:
    """Where the two correlate best. Of equal peaks, as along an object that is alike in all rows, the nearest."""
    a, b = (scipy.fft.rfftn(np.nan_to_num(image), axes=[2 + axis for axis in axes]) for image in (edges, reference))
    lengths = [edges.shape[2 + axis] for axis in axes]
    spectrum = (a * b.conj()).sum(axis=(0, 1))
    score = scipy.fft.irfftn(spectrum, lengths, axes=axes).sum(axis=tuple({0, 1} - set(axes)))
    lags = np.meshgrid(*(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in lengths), indexing="ij")
    near = np.logical_and.reduce([np.abs(lag) <= _REACH * n for lag, n in zip(lags, lengths, strict=True)])
    best = np.argmax(np.where(near, score, -np.inf))
    return [int(lag.flat[best]) for lag in lags]


def check_shifts(recording: Recording, found: Shifts) -> Iterator[Finding]:
    left = found.values - (0 if recording.shifts is None else recording.shifts - recording.shifts[0])
    left = np.where(np.abs(left) > np.maximum(_HARMFUL, _SIGMAS * found.errors), left, 0.0)
    if not left.any():
        return
    m, axis = np.unravel_index(np.abs(left).argmax(), left.shape)
    spectra, basis = recording.spectra, recording.basis
    added = spectra.misread(left[:, axis] * found.steepest[axis])
    # The basis that is hardest to see is the one that shows it.
    worst = int(np.argmax(np.abs(spectra.slopes).max(axis=0)))
    unit = unit_suffix(basis, worst)
    yield Finding(
        "shifts",
        f"Bin {m} is shifted by {left[m, axis]:.2f} {('rows', 'columns')[axis]} against bin 0, which puts about "
        f"±{abs(added[worst]):.2g}{unit} of false {basis.names[worst]} along sharp edges.",
        "The object or the beam moved between the exposures.",
        "Pass shifts='auto' (--shifts auto), or what find_shifts gives.",
    )
