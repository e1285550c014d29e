"""L-BFGS on a slice. A step costs one projection and one back-projection, since its line search needs neither."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..._checks import Singles
from .prior import Prior

_MEMORY = 8
# A line search ends when the slope is below this share of its first value, or after so many trials.
_LEVEL, _TRIALS = 0.5, 20
_GROWTH = 2.5


class Data(NamedTuple):
    project: Callable[[Singles], Singles]
    back_project: Callable[[Singles], Singles]
    gradient: Callable[[Singles], Singles]
    """Of −ln L, by the projections."""


class _Pair(NamedTuple):
    step: Singles
    change: Singles
    """Of the gradient."""
    curvature: float


def descend(data: Data, prior: Prior, images: Singles) -> Iterator[Singles]:
    """Yields better and better images. It uses slopes alone: in float32, the objective's changes would be lost."""
    sino = data.project(images)
    gradient = (data.back_project(data.gradient(sino)) + prior.gradient(images)) * prior.support
    pairs: deque[_Pair] = deque(maxlen=_MEMORY)
    while True:
        direction = _direction(prior, images, gradient, pairs)
        projected = data.project(direction)
        search = _line_search(dot(gradient, direction))
        length = next(search)
        while True:
            moved, moved_sino = images + length * direction, sino + length * projected
            of_data, of_prior = data.gradient(moved_sino), prior.gradient(moved)
            try:
                length = search.send(dot(of_data, projected) + dot(of_prior, direction))
            except StopIteration:
                break
        new = (data.back_project(of_data) + of_prior) * prior.support
        step, change = moved - images, new - gradient
        # The prior is not convex.
        if (curvature := dot(step, change)) > 0:
            pairs.append(_Pair(step, change, curvature))
        images, sino, gradient = moved, moved_sino, new
        yield images


def dot(a: Singles, b: Singles) -> float:
    """Without BLAS, whose sums depend on its threads."""
    return float(np.einsum("...x,...x->...", a, b).sum(dtype=np.float64))


def _direction(prior: Prior, images: Singles, gradient: Singles, pairs: deque[_Pair]) -> Singles:
    shares, direction, parts = prior.shares(images), -gradient, []
    for pair in reversed(pairs):
        parts.append(dot(pair.step, direction) / pair.curvature)
        direction -= parts[-1] * pair.change
    direction = prior.precondition(shares, direction)
    for pair, part in zip(pairs, reversed(parts), strict=True):
        direction += (part - dot(pair.change, direction) / pair.curvature) * pair.step
    return direction


def _line_search(first_slope: float) -> Generator[float, float, None]:
    """Yields lengths to try, and is sent the slope at each. The last is the one to take."""
    short, short_slope, long, long_slope, length = 0.0, first_slope, np.inf, np.inf, 1.0
    for _ in range(_TRIALS):
        slope = yield length
        if abs(slope) <= _LEVEL * abs(first_slope):
            return
        if slope < 0:
            short, short_slope = length, slope
        else:
            long, long_slope = length, slope if np.isfinite(slope) else np.inf
        share = min(max(short_slope / (short_slope - long_slope), 0.1), 0.9)
        length = _GROWTH * length if long == np.inf else short + share * (long - short)
    yield short
