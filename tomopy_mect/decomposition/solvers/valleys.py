"""For which rays the search from the guess ends in the valley that light matter leads to: by trial, not by proof."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from .audiences import LIGHT, likely_objects
from .folds import Folding, any_objects
from .nodes import edges
from .normalized import NormalizedSystem

# On random systems behind any matter, the two searches differ up to 15 counts. With a K-edge they can at any.
_ENOUGH_COUNTS = 100.0
# With up to so many bases, the bins may have those counts together. With one more, each must have them.
_FEW_BASES = 2
# The product of the cosines between an object's slopes and light matter's. At a fold it changes sign.
_ALIGNED = 0.3
# Light matter is all but at a fold if its slopes are so many times less independent than an object's. There the prior
# can hold a ray in a valley of its own.
_FLATTER = 10.0
# So many objects are enough to find the least.
_TRIED = 500
# A bin with less than this share of the counts still keeps the slopes independent.
_LEAST_SHARE = 1e-12


class Valleys(NamedTuple):
    """A ray has one valley if it has these counts."""

    total: float
    each_bin: float
    unflagged_twins: bool  # whether a light object can have a twin without a fold: the guess may lie at either

    @classmethod
    def of(cls, system: NormalizedSystem, folding: Folding) -> Valleys:
        """No counts will do if the model turns far between light matter and some other object, or all but folds."""
        if folding.possible:
            return cls(np.inf, np.inf, False)
        simple = system.bases <= _FEW_BASES + 1 and not edges(system.values)
        if not simple or not _are_alike(*_slopes(system, any_objects(system))):
            return cls(np.inf, np.inf, _least_alignment(*_slopes(system, likely_objects(system, LIGHT))) <= 0)
        return cls(_ENOUGH_COUNTS, 0.0 if system.bases <= _FEW_BASES else _ENOUGH_COUNTS, False)


def _slopes(system: NormalizedSystem, objects: Floats) -> tuple[Floats, Floats]:
    """`(S, M, N)`, in σ: those of the objects, and of light matter that lets as much through."""
    passed, slopes = system.transmission(objects[:, :: objects.shape[1] // _TRIED])
    counts = system.air * passed.T
    total = counts.sum(axis=1, keepdims=True)
    _, usual = system.transmission(system.light[:, None] * np.log(system.air.sum() / total.T))
    root = np.sqrt(counts / total + _LEAST_SHARE)[..., None]
    return slopes * root, usual * root


def _are_alike(slopes: Floats, usual: Floats) -> bool:
    flat = _independence(slopes) > _FLATTER * _independence(usual)
    return _least_alignment(slopes, usual) > _ALIGNED and not flat.any()


def _least_alignment(slopes: Floats, usual: Floats) -> float:
    return float(np.linalg.det(_frames(slopes).transpose(0, 2, 1) @ _frames(usual)).min())


def _independence(columns: Floats) -> Floats:
    """The volume that they span at unit length."""
    volume = np.abs(np.linalg.det(np.linalg.qr(columns, mode="r")))
    return volume / np.maximum(np.linalg.norm(columns, axis=1).prod(axis=1), np.finfo(float).tiny)


def _frames(columns: Floats) -> Floats:
    """Orthonormal columns `(S, M, N)` of the same span and orientation."""
    frames, triangles = np.linalg.qr(columns)
    return frames * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
