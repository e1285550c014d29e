"""Search a domain for two distinct objects that give the same signals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from .domain import Domain

_SAMPLES = 6000
_ATTEMPTS = 24
# In −ln signal: equal signals differ by less, and distinct objects by more at some energy.
_EQUAL, _DISTINCT = 1e-12, 1e-2
# An unbounded domain is searched down to this −ln signal, which no source outshines.
_DARKEST = 25.0
# Beyond this condition number, rounding decides the sign of det J.
_SINGULAR = 1e12


class Evidence(NamedTuple):
    witness: tuple[Floats, Floats] | None
    """The shares of two objects in the domain."""
    samples: int
    flipped: int
    """Samples at which det J has the minority sign."""
    worst_condition: float


@dataclass(frozen=True, eq=False)
class _Map:
    """From a domain's shares to −ln signal. Shares and coefficients are in units that attenuate alike."""

    axes: Floats
    values: Floats
    log_weights: Floats

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """−ln signal `(S, M)` and its slopes by the coefficients `(S, M, N)`, without overflow."""
        logs, slopes = [], []
        depth = points @ self.axes @ self.values
        for row in self.log_weights:
            power = row - depth
            top = power.max(axis=1, keepdims=True)
            passed = np.exp(power - top)
            total = passed.sum(axis=1, keepdims=True)
            logs.append(-(top + np.log(total))[:, 0])
            slopes.append(passed @ self.values.T / total)
        return np.stack(logs, axis=1), np.stack(slopes, axis=1)


def find_witness(values: Floats, weights: Floats, domain: Domain) -> Evidence:
    """Look where det J changes sign, and then where J is closest to singular."""
    spectrum = weights.sum(axis=0) / weights.sum()
    unit, size = (np.maximum(np.abs(own) @ spectrum, 1e-300) for own in (values, domain.axes @ values))
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights / weights.sum(axis=1, keepdims=True))
    signals = _Map(domain.axes * unit / size[:, None], values / unit[:, None], log_weights)
    lower, upper = domain.lower, domain.upper
    low, high = lower * size, upper * size
    points = _sample(low, high, max(200, min(_SAMPLES, 20_000_000 // weights.size)))
    logs, slopes = signals(points)
    # The thinnest objects first: a fold among them matters most.
    order = np.argsort(np.abs(logs).max(axis=1))
    if not np.isfinite([low, high]).all():
        order = order[: max(20, np.count_nonzero(logs.min(axis=1) < _DARKEST))]
    points, slopes = points[order], slopes[order]
    singular = np.linalg.svd(slopes, compute_uv=False)
    condition = singular[:, 0] / np.maximum(singular[:, -1], 1e-300)

    signs = np.zeros(len(points))
    if len(weights) == len(values):
        signs = np.where(condition < _SINGULAR, np.sign(np.linalg.det(slopes)), 0.0)
    flipped = int(min((signs > 0).sum(), (signs < 0).sum()))
    witness = None
    for start in _starts(signals, points, signs, condition):
        if (pair := _pair_near(signals, start, low, high)) is not None:
            witness = np.clip(pair[0] / size, lower, upper), np.clip(pair[1] / size, lower, upper)
            break
    return Evidence(witness, len(points), flipped, float(condition.max()))


def _sample(low: Floats, high: Floats, count: int) -> Floats:
    """Points all over the box, thin objects and nearly pure ones among them."""
    rng = np.random.default_rng(0)
    low = np.where(np.isfinite(low), low, np.minimum(high, 0) - 30)
    high = np.where(np.isfinite(high), high, np.maximum(low, 0) + 100)
    origin = np.clip(0, low, high)
    uniform = rng.uniform(low, high, (count, len(low)))
    shrink = 10 ** -rng.uniform(0, 2, (count, 1)) * 10 ** -rng.exponential(0.5, uniform.shape)
    near_corner = np.where(rng.uniform(size=uniform.shape) < 0.5, low, high) * 0.98 + 0.02 * uniform
    kind = rng.uniform(size=(count, 1))
    return np.where(kind < 0.6, origin + (uniform - origin) * shrink, np.where(kind < 0.95, uniform, near_corner))


def _starts(signals: _Map, points: Floats, signs: Floats, condition: Floats) -> Iterator[Floats]:
    certain = np.flatnonzero(signs)
    if certain.size:
        same, other = (points[signs == sign * signs[certain[0]]] for sign in (1, -1))
        for far in other[np.unique(np.geomspace(1, len(other), _ATTEMPTS).astype(int) - 1)] if len(other) else ():
            near = same[np.argmin(np.linalg.norm(same - far, axis=1))]
            for _ in range(30):
                middle = (near + far) / 2
                if np.sign(np.linalg.det(signals(middle[None])[1][0])) == signs[certain[0]]:
                    near = middle
                else:
                    far = middle
            yield near
    # Not where bins are equal to rounding only because the object is absurdly thick.
    thin = len(points) // 2
    yield from points[np.argsort(-np.minimum(condition[:thin], _SINGULAR), kind="stable")[: _ATTEMPTS // 3]]
    yield from points[np.linspace(thin // 4, thin, _ATTEMPTS // 3).astype(int)]


def _pair_near(signals: _Map, start: Floats, low: Floats, high: Floats) -> Floats | None:
    """Gauss-Newton on both objects, held a fixed distance apart along J's weakest direction."""
    direction = np.linalg.svd(signals(start[None])[1][0])[2][-1]
    along, across = np.linalg.pinv(signals.axes).T @ direction, signals.axes @ direction
    # In a small domain all objects are much alike.
    extent = min(1.0, (high - low).max())
    room = np.min((high - low)[along != 0] / np.abs(along[along != 0]))
    distances = np.array([0.3, 0.08, 0.02, 0.004]) * max(extent, np.abs(start).max() / 2)
    for distance in (*distances, *[room / 3] * bool(0 < room < 3 * distances[-1])):
        pair = np.clip(start + np.outer([0.5, -0.5], distance * along), low, high)
        for _ in range(25):
            logs, slopes = signals(pair)
            misfit = np.append(logs[0] - logs[1], (pair[0] - pair[1]) @ across - distance)
            if np.abs(misfit).max() < _EQUAL:
                apart = np.abs((pair[0] - pair[1]) @ signals.axes @ signals.values).max()
                return pair if apart > _DISTINCT * extent else None
            slopes = slopes @ signals.axes.T
            jacobian = np.vstack([np.hstack([slopes[0], -slopes[1]]), np.append(across, -across)])
            step = np.linalg.lstsq(jacobian, -misfit, rcond=1e-13)[0].reshape(2, -1)
            if (stuck := ((pair <= low) & (step < 0)) | ((pair >= high) & (step > 0))).any():
                step = np.linalg.lstsq(jacobian * ~stuck.ravel(), -misfit, rcond=1e-13)[0].reshape(2, -1)
            pair = np.clip(pair + step / max(1, np.abs(step).max() / (5 * distance)), low, high)
    return None
