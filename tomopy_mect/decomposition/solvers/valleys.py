"""For which rays the search from the guess ends in the valley that light matter leads to: by trial, not by proof."""

import numpy as np

from ..._checks import Floats
from .folds import Folding, any_objects
from .nodes import edges
from .normalized import NormalizedSystem

# Up to so many bases, a ray's counts are those of all its bins together. With one more, they are its weakest bin's.
FEW_BASES = 2
# On random systems behind any matter, the two searches differ up to 15 counts, or 230 with a K-edge.
_ENOUGH_COUNTS, _WITH_EDGE = 100.0, 1000.0
# The product of the cosines between an object's slopes and light matter's. At a fold it changes sign.
_ALIGNED = 0.3
# Every so many objects are enough to find the least.
_THINNING = 6
# A bin with less than this share of the counts still keeps the slopes independent.
_LEAST_SHARE = 1e-12


def counts_for_one_valley(system: NormalizedSystem, folding: Folding) -> float:
    """From how many counts on. No number will do if the model turns far between light matter and some other object."""
    if system.bases > FEW_BASES + 1 or folding.possible or _alignment(system).min() <= _ALIGNED:
        return np.inf
    return _WITH_EDGE if edges(system.values) else _ENOUGH_COUNTS


def _alignment(system: NormalizedSystem) -> Floats:
    """For objects of any kind: how far their signals respond to the bases as those of light matter do, in σ."""
    passed, slopes = system.transmission(any_objects(system)[:, ::_THINNING])
    counts = system.air * passed.T
    total = counts.sum(axis=1, keepdims=True)
    _, usual = system.transmission(system.light[:, None] * np.log(system.air.sum() / total.T))
    root = np.sqrt(counts / total + _LEAST_SHARE)[..., None]
    return np.linalg.det(_frames(slopes * root).transpose(0, 2, 1) @ _frames(usual * root))


def _frames(columns: Floats) -> Floats:
    """Orthonormal columns `(S, M, N)` of the same span and orientation."""
    frames, triangles = np.linalg.qr(columns)
    return frames * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
