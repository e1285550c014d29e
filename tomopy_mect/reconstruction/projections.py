"""Sinograms as a reconstruction reads them: a part at a time, without their stripes, and upright."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from .._checks import Floats, Singles
from .._sampling import cubic_taps
from ..decomposition.counts.layout import Frames
from .angles import ray_weights
from .backprojection import check_finite
from .edges import MEDIAN_SIZE
from .noise import definite, noise_covariance

# A mean over the views reads so many bytes at a time.
_READ_BYTES = 8e6
# In σ of the stripes, the trend's third differences in each round; and how much those of the last round add (Student).
_BENDS, _HEAVY_TAIL = (1, 0.3, 0.1, 0.03, 0.01, 0.01), 2.0


class Tilt(NamedTuple):
    """The axis meets this column in this row, and moves by tan(angle) columns with each row."""

    angle: float
    center: float
    center_row: float


@dataclass(frozen=True, eq=False)
class Projections:
    source: Frames
    stripes: Singles | None = None  # (N, y, x)
    tilt: Tilt | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def bytes_for(self, rows: slice) -> float:
        """To read one view."""
        own = self._stored_rows(rows)
        return (own.stop - own.start) * self.shape[3] * self.shape[0] * (12 if self.tilt is None else 24)

    def read(self, frames: slice, rows: slice) -> Singles:
        own = self._stored_rows(rows)
        stack = np.asarray(self.source.read(frames, own), np.float32)
        if self.stripes is not None:
            stack = stack - self.stripes[:, None, own]
        return stack if self.tilt is None else _upright(stack, self.tilt, rows, own.start)

    def read_rows(self, rows: slice) -> Singles:
        """All views of a few rows. Turned, those draw on many more, so the views come a few at a time."""
        if self.tilt is None:
            return self.read(slice(None), rows)
        step = max(1, int(_READ_BYTES // self.bytes_for(rows)))
        return np.hstack([self.read(slice(i, i + step), rows) for i in range(0, self.shape[1], step)])

    def _stored_rows(self, rows: slice) -> slice:
        if self.tilt is None:
            return rows
        needed = _source_rows(self.tilt, np.array([rows.start, rows.stop - 1]), self.shape[3])
        last = self.shape[2] - 1
        return slice(int(np.clip(needed.min() - 2, 0, last)), int(np.clip(needed.max() + 3, 0, last)) + 1)


def _source_rows(tilt: Tilt, rows: NDArray[Any], columns: int) -> Floats:
    down, across = rows[:, None] - tilt.center_row, np.arange(columns) - tilt.center
    return tilt.center_row + down / np.cos(tilt.angle) - across * np.tan(tilt.angle)


def _upright(frames: Singles, tilt: Tilt, rows: slice, first: int) -> Singles:
    """These `rows` of `(..., y, x)`, which start at row `first`, turned in two passes. Its edges are continued."""
    wanted, columns = np.arange(rows.start, rows.stop), np.arange(frames.shape[-1])
    taps = cubic_taps(_source_rows(tilt, wanted, len(columns)), frames.shape[-2], first)
    sheared = np.asarray(sum(weights * frames[..., index, columns] for index, weights in taps))
    down = wanted[:, None] - tilt.center_row
    across = tilt.center + (columns - tilt.center) * np.cos(tilt.angle) + down * np.sin(tilt.angle)
    taps = cubic_taps(across, len(columns))
    return np.asarray(sum(weights * sheared[..., wanted[:, None] - rows.start, index] for index, weights in taps))


def mean_view(source: Frames, theta: Floats) -> Floats:
    """`(N, y, x)`, with each view weighted by its share of the turn."""
    # An axis at the edge makes those the shares of a full turn, where there is one.
    shares = ray_weights(theta, 0, source.shape[3])[0]
    return summed_views(source, np.outer(shares / shares.sum(), np.ones(source.shape[3])))


def summed_views(source: Frames, weights: Floats) -> Floats:
    """`(N, y, x)`, by `weights` `(theta, x)`."""
    bases, views, rows, columns = source.shape
    total, step = np.zeros((bases, rows, columns)), max(1, int(_READ_BYTES // (4 * bases * rows * columns)))
    for own in (slice(start, start + step) for start in range(0, views, step)):
        if weights[own].any():
            total += np.einsum("ntyx,tx->nyx", source.read(own, slice(0, rows)), weights[own])
    check_finite(total)
    return total


def find_stripes(source: Frames, theta: Floats) -> Singles:
    """`(N, y, x)`: what each pixel adds to every view, as far as its neighbours in the row do not."""
    middle = source.shape[2] // 2
    covariance = definite(noise_covariance(source.read(slice(None), slice(middle, middle + 1))))
    # The filter is not linear, and would leave noise that the bases share as an error in each.
    mixing, mean = np.linalg.cholesky(covariance), mean_view(source, theta)
    white = np.linalg.solve(mixing, mean.reshape(len(mean), -1))
    mixing = mixing @ np.linalg.eigh(white @ white.T)[1]
    stripes = [_stripes(np.tensordot(weights, mean, 1)) for weights in np.linalg.inv(mixing)]
    return np.tensordot(mixing.astype(np.float32), stripes, 1)


def _stripes(image: Floats) -> Singles:
    """What each row has beside a trend whose third differences are small, but for a few at the object's edges."""
    found = np.zeros(image.shape, np.float32)
    taps, columns = np.array([-1.0, 3, -3, 1]), image.shape[1]
    for row, stripes in zip(image, found, strict=True):
        # Independent stripes of one σ have fourth differences of √70.
        sigma = np.median(np.abs(np.diff(row, 4))) / MEDIAN_SIZE / np.sqrt(70)
        for allowed in _BENDS if sigma > 0 else ():
            bends = np.diff(row - stripes, 3) / sigma
            weights, bands = 1 / (allowed**2 + bends**2 / _HEAVY_TAIL), np.zeros((4, columns))
            bands[0] = 1
            for i, j in itertools.combinations_with_replacement(range(4), 2):
                bands[j - i, i : i + columns - 3] += weights * taps[i] * taps[j]
            stripes[:] = row - scipy.linalg.solveh_banded(bands, row, lower=True)
    return found
