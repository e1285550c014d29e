"""The edges of a sinogram: whether they are air, and what lies beyond them if not."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats, Singles
from .._sampling import spread
from .angles import is_one_sided

# A guide is found from so many views.
VIEWS = 24
# No combination counts as quieter than this share of the largest basis, or a basis that holds nothing but the
# model's smooth error would be the best.
_NOISE_FLOOR = 0.03
# The median of |x| over σ, for Gaussian x.
MEDIAN_SIZE = 0.6745
# An edge is open if it is this many σ, and this share of the sinogram's peak, from zero.
_SIGMAS = 6
_OPEN = 0.02
# An object is continued up to this many times the detector's reach, by a fit to this share of each side.
_FARTHEST = 4
_FITTED = 0.4


def guide_weights(sinograms: NDArray[Any]) -> Floats:
    """For `(N, theta, x)`: a combination with little noise and a positive mean. It is a rough `quiet_weights`."""
    lines = sinograms[:, spread(sinograms.shape[1], VIEWS)].astype(np.float64)
    values = lines.reshape(len(lines), -1)
    if len(values) == 1 or not values.any():
        return np.full(len(values), -1.0 if values.sum() < 0 else 1.0)
    bends = (lines[..., :-4] - 2 * lines[..., 2:-2] + lines[..., 4:]).reshape(len(lines), -1)
    noise = bends @ bends.T / (6 * max(bends.shape[1], 1))
    power = values @ values.T / values.shape[1]
    floor = _NOISE_FLOOR**2 * max(np.diag(power - noise).max(), 1e-6 * power.max())
    whiten = np.linalg.inv(np.linalg.cholesky(noise + floor * np.eye(len(noise))))
    weights = np.linalg.eigh(whiten @ power @ whiten.T)[1][:, -1] @ whiten
    return weights if weights @ values.sum(axis=1) >= 0 else -weights


class Profile(NamedTuple):
    """A sinogram's mean over its views."""

    values: Floats
    noise: float
    """Of one column. A flat's noise is the same in every view, and is part of it."""

    @classmethod
    def of(cls, sinogram: Floats) -> "Profile":
        values = sinogram.mean(axis=0)
        bends = np.sort(np.abs(values[:-4] - 2 * values[2:-2] + values[4:]))
        return cls(values, float(bends[len(bends) // 2] / MEDIAN_SIZE / np.sqrt(6)))

    @property
    def open_edges(self) -> NDArray[np.bool_]:
        """Whether the first and the last column are clearly not air."""
        return self.values[[0, -1]] > max(_SIGMAS * self.noise, _OPEN * self.values.max())

    def air_level(self) -> float | None:
        """What both margins read if they are level, as air is and an object is not."""
        width = max(2, len(self.values) // 40)
        margins = np.reshape([self.values[: 2 * width], self.values[: -2 * width - 1 : -1]], (4, width)).mean(axis=1)
        level, peak = margins.mean(), self.values.max()
        is_level = np.ptp(margins) < _SIGMAS * self.noise / np.sqrt(width) + 0.05 * abs(level) + 1e-6 * abs(peak)
        return float(level) if is_level and level < peak / 2 else None


def sides_that_count(theta: Floats, center: float, columns: int) -> NDArray[np.bool_]:
    """Over a full turn, an off-centre detector's long side sees all that its short side misses."""
    if not is_one_sided(theta, center, columns):
        return np.array([True, True])
    return np.array([2 * center > columns - 1, 2 * center < columns - 1])


def measured(sinogram: NDArray[Any]) -> slice:
    """The columns that are no mere copies of their inner neighbour, as those beyond a rebinned fan are."""
    differs = np.flatnonzero((sinogram[:, 1:] != sinogram[:, :-1]).any(axis=0))
    return slice(differs[0], differs[-1] + 2) if differs.size else slice(0, sinogram.shape[1])


def continuation(side: Floats, reach: float, length: int, radius: float | None = None) -> Floats:
    """How each view goes on for `length` columns beyond its edge, as a share of the edge's value.

    `side` is `(theta, x)` and ends at that edge, `reach` columns from the axis. The object is taken as a cylinder,
    whose chords squared are a parabola: around the axis if its `radius` is given, and otherwise as each view has it.
    """
    beyond = reach + np.arange(1, length + 1)
    if radius is not None:
        return np.sqrt(np.maximum(radius**2 - beyond**2, 0) / max(radius**2 - reach**2, 1e-9))[None]
    count = min(max(3, int(_FITTED * reach)), side.shape[1])
    s = reach - np.arange(count)[::-1]
    squares = np.maximum(side[:, -count:], 0) ** 2
    mean = squares.mean(axis=0)
    # One curvature for all views, which is the square of the object's attenuation.
    curvature = max(-np.polyfit(s**2, mean, 1)[0], mean[-1] / ((_FARTHEST**2 - 1) * reach**2), 1e-300)
    slope, height = np.polyfit(s - reach, (squares + curvature * (s - reach) ** 2).T, 1)
    past = beyond - reach
    chords = height[:, None] + np.minimum(slope, 0)[:, None] * past - curvature * past**2
    return np.sqrt(np.maximum(chords, 0) / np.maximum(height, 1e-300)[:, None])


class Padding(NamedTuple):
    """Continues the sinograms of an object that is wider than the detector."""

    theta: Floats
    radius: float | None
    """The object's, in columns, if the user knows it."""

    def __call__(self, sinograms: NDArray[Any], center: float) -> tuple[Singles, float]:
        """`(N, theta, x)` on more columns, and the column of their axis."""
        columns = sinograms.shape[2]
        reaches = np.array([center, columns - 1 - center])
        farthest = _FARTHEST * reaches.max() if self.radius is None else self.radius
        more = max(int(farthest - reaches.min()) + 1, 0) * sides_that_count(self.theta, center, columns)
        wide = np.pad(sinograms.astype(np.float32), ((0, 0), (0, 0), (more[0], more[1])))
        guide = np.tensordot(guide_weights(sinograms), sinograms, 1)
        own = measured(guide)
        # Each side in turn as the right-hand one.
        for step, kept, reach, count in (
            (-1, columns - own.start, center - own.start, more[0]),
            (1, own.stop, own.stop - 1 - center, more[1]),
        ):
            if count and reach > 1:
                target = wide[..., ::step][..., -(count + columns - kept) :]
                shape = continuation(guide[:, ::step][:, :kept], reach, target.shape[2], self.radius)
                target[:] = sinograms[..., ::step][..., kept - 1, None] * shape
        return wide, center + more[0]
