"""The tests that `decompose` runs on a sample of its data, in the order in which one finding explains the next."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import Indices
from ..._findings import Finding
from ..._sampling import spread
from . import layout, margins, sanity, shares, shifts
from .band import Band
from .recording import Recording
from .sample import Sample, take

# The quick tests read so many lines in so many views, and more views if that makes fewer rays than this.
QUICK_VIEWS, _LINES = 12, 2
_FEWEST_RAYS = 1024
# A longer line is no detector's row, and is thinned.
_LONGEST_LINE = 16384
# A scan on disk is tested on so many rows about its middle.
_STORED_ROWS = 32


def mended(recording: Recording, given: ArrayLike | str | None, tiles: Iterable[tuple[slice, slice]]) -> Recording:
    """`recording` with what has to be measured first: its drift over these views and rows, and its shifts."""
    recording = margins.with_drift(recording, tiles)
    if given is None:
        return recording
    if isinstance(given, str) and given == "auto":
        given = shifts.measure(recording, layout.ALL, layout.ALL).values
    elif isinstance(given, str):
        raise ValueError(f"expected shifts as 'auto' or as numbers, got {given!r}")
    return dataclasses.replace(recording, shifts=shifts.as_shifts(given, recording))


def inspect_stored(recording: Recording, *, views: int = QUICK_VIEWS, thorough: bool = False) -> list[Finding]:
    """As `inspect`, for frames on disk, of which it reads a view at a time."""
    height = recording.proj.shape[2]
    start = max(0, height - _STORED_ROWS) // 2
    band = Band(recording, slice(start, min(height, start + _STORED_ROWS)))
    numbers = spread(recording.proj.shape[1], views)
    lines = _lines(band)
    frames = (band.read(slice(n, n + 1)) for n in numbers)
    stored = zip(*([frame[:, :, pixels] for pixels in lines] for frame in frames), strict=True)
    samples = [take(band, np.concatenate(own, 1), numbers, pixels) for own, pixels in zip(stored, lines, strict=True)]
    return _judge(recording, samples, layout.ALL, layout.ALL, thorough)


def inspect(band: Band, data: NDArray[Any], first_view: int) -> list[Finding]:
    """Test `data` `(channels, views, P)`. What cannot be counts is an error."""
    if not data.size:
        return []
    lines = _lines(band)
    wanted = max(QUICK_VIEWS, _FEWEST_RAYS // lines[0].size)
    chosen = spread(data.shape[1], wanted, evenly=wanted == QUICK_VIEWS)
    samples = [take(band, _gather(data, chosen, pixels), first_view + chosen, pixels) for pixels in lines]
    return _judge(band.recording, samples, slice(first_view, first_view + data.shape[1]), band.rows, False)


def _gather(data: NDArray[Any], views: Indices, pixels: Indices) -> NDArray[Any]:
    """In C order, which fancy indexing does not give, and in which the tests are faster."""
    return np.ascontiguousarray(data[:, views[:, None, None], pixels])


def _lines(band: Band) -> list[Indices]:
    """The pixels `(lines, length)` of some rows, and of some columns if there are enough rows to show a shift."""
    height, width = band.shape

    def inner(count: int) -> Indices:
        return np.unique(np.arange(1, _LINES + 1) * count // (_LINES + 1))

    rows = width * inner(height)[:, None] + spread(width, _LONGEST_LINE)
    columns = width * spread(height, _LONGEST_LINE) + inner(width)[:, None]
    return [rows, columns] if height >= _STORED_ROWS // 2 else [rows]


def _judge(recording: Recording, samples: list[Sample], views: slice, rows: slice, thorough: bool) -> list[Finding]:
    sample = samples[0]
    sanity.refuse_falling_thresholds(recording, sample)
    offset = margins.measure_air(recording.spectra, sample)
    counted = shares.check_shares(recording, sample, offset)
    found = list(sanity.check_scale(recording, sample, in_order=counted.in_order))
    if counted.finding:
        # Without a flat, wrong shares show as wrong air too.
        found = [counted.finding, *(finding for finding in found if finding.name == "scale" and offset is None)]
    if offset is not None and not (found and (found[-1].name == "scale" or recording.source == "system")):
        found.append(margins.tell_of_air(recording, sample, offset))
    found += [*margins.check_drift(recording, sample), *sanity.check_dead_time(recording)]
    suspect = recording.shifts is None and any(shifts.look_shifted(own.depth) for own in samples)
    if thorough or (suspect and shifts.still_look_shifted(recording, views, rows)):
        found += shifts.check_shifts(recording, shifts.measure(recording, views, rows))
    return found
